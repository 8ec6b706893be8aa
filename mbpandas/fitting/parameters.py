"""The reported parameters, as named combinations of the arms' means."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.design.treatment import Arms
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Parameters:
    """The parameters' names and coefficients: contrasts between arms, then the arms' means."""

    names: tuple[str, ...]
    matrix: Array  # (parameters, arms)
    contrasts: int  # how many of the parameters are contrasts
    # These name the arms of each contrast, as in "b vs a". With only two arms, the name is "".
    comparisons: tuple[str, ...] = ()

    @property
    def suffixes(self) -> list[str]:
        """What follows the name of each contrast, such as "[b vs a]"."""
        return [f"[{comparison}]" if comparison else "" for comparison in self.comparisons]

    @property
    def headline(self) -> range:
        """The positions of the contrasts, or of the mean when there is no treatment."""
        return range(max(self.contrasts, 1))


def parameters_of(arms: Arms, estimand: str) -> Parameters:
    """Name the parameters as ``statsmodels.treatment`` does."""
    labels = arms.labels
    means = np.eye(len(labels))
    if len(labels) == 1:
        return Parameters(("mean",), means, 0)
    if len(labels) == 2:
        return Parameters((estimand, "POM0", "POM1"), np.vstack([[-1, 1], means]), 1, ("",))
    reference = arms.baseline
    others = [arm for arm in range(len(labels)) if arm != reference]
    comparisons = tuple(f"{labels[arm]} vs {labels[reference]}" for arm in others)
    names = [f"{estimand}[{comparison}]" for comparison in comparisons]
    names += [f"POM[{label}]" for label in labels]
    matrix = np.vstack([means[others] - means[reference], means])
    return Parameters(tuple(names), matrix, len(others), comparisons)


def arm_suffixes(arms: Arms) -> list[str]:
    """Return each arm's suffix for column names, as in ess0 and ess1, or ess[label]."""
    if len(arms.labels) > 2:
        return [f"[{label}]" for label in arms.labels]
    return ["0", "1"] if len(arms.labels) == 2 else [""]
