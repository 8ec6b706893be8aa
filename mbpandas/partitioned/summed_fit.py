"""A `Fit` whose figures come from sums over a Dask frame's partitions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from mbpandas.fitting.fit import ArmSize, Fit
from mbpandas.fitting.options import check_options
from mbpandas.fitting.search.formula_check import FormulaCheck
from mbpandas.inference.balance_statistics import Description
from mbpandas.inference.determined import determining_columns
from mbpandas.inference.estimates import Estimates
from mbpandas.parallel import progress_bar
from mbpandas.partitioned.blocks import Recipe
from mbpandas.partitioned.census import take_census
from mbpandas.partitioned.choices import choose
from mbpandas.partitioned.corrections import corrections
from mbpandas.partitioned.description import described
from mbpandas.partitioned.layout import lay_out
from mbpandas.partitioned.passes import Passes
from mbpandas.partitioned.reading import Reader, with_centres
from mbpandas.partitioned.request import Request, read_request, unsupported
from mbpandas.partitioned.ridge_sums import model_of
from mbpandas.partitioned.solving import posed, solve_arms, summed_root
from mbpandas.partitioned.space import Space
from mbpandas.partitioned.variances import summed_estimates
from mbpandas.partitioned.weighed import Weighed, partition_weights, weigh
from mbpandas.sample import Array
from mbpandas.weighting.imbalance import farthest, gap_contrasts, measure
from mbpandas.weighting.metric import metric_root
from mbpandas.weighting.whole_sample import Weighting


@dataclass(frozen=True, eq=False)
class SummedFit(Fit):
    """Its design and weighting hold a sample of the rows, and the whole frame's solution."""

    weighed: Weighed = field(kw_only=True)
    biases: dict[int, float] = field(default_factory=dict)  # those that the estimates found

    in_memory: ClassVar[bool] = False

    @cached_property
    def sizes(self) -> list[ArmSize]:
        return [self.weighed.size(arm) for arm in range(len(self.weighed.solution))]

    @property
    def nobs(self) -> int:
        return self.weighed.space.recipe.census.rows

    def frame_weights(self) -> Any:
        """Return the weights as a lazy Series on the frame's partitions."""
        frame, weights = (
            self.weighed.passes.frame,
            partial(partition_weights, self.weighed.space),
        )
        return frame.map_partitions(
            weights, meta=pd.Series([], make_meta(frame).index, float, "weights")
        )

    def with_rows(self, use: str) -> Fit:
        raise unsupported(use)

    @cached_property
    def determined_by(self) -> list[str]:
        if not self.has_outcome or self.constant is not None:
            return []
        plain, whole = (
            self.weighting.plain,
            reduce(add, (a.scatter for a in self.weighed.layout.arms)),
        )
        scale = np.append(plain.scale, 1)
        fitted = model_of(
            0,
            "base",
            replace(whole, products=whole.products * scale * scale[:, None]),
            plain.scale,
        ).fitted
        if fitted.moments**2 @ (1 / fitted.eigenvalues) < (1 - 1e-8) * whole.cov[-1, -1]:
            return []
        return [
            self.design.names[j] for j in determining_columns(plain.all_points(), self.outcome)
        ]

    def arm_estimates(self, effective: Array | None) -> Estimates:
        cov_type = self.options.cov_type
        choices = choose(self.weighed, cov_type, self.options.augment, self.response.risk)
        self.biases.update(
            {
                arm: self.weighed.mean(arm) - choice.estimate.mean + choice.bias
                for arm, choice in choices.items()
                if self.options.augment or choice.bias
            }
        )
        return summed_estimates(self.weighed, choices, cov_type == "auto", effective)

    def arm_biases(self) -> Array:
        weighed, known = self.weighed, self.biases
        rest = corrections(
            weighed, [a for a in weighed.reweighted if a not in known], self.response.risk
        )
        known = known | {arm: weighed.mean(arm) - found.mean for arm, found in rest.items()}
        return np.array([known.get(arm, 0.0) for arm in range(len(weighed.solution))])

    @cached_property
    def check(self) -> FormulaCheck:
        count = len(self.parameters.headline)
        obstacle = "that needs the rows in memory, so do it on a sample of them"
        return FormulaCheck([], np.empty(0), np.empty((0, count)), np.zeros(count), obstacle)

    def described(self, ks: bool, extra: Array | None = None) -> Description:
        return described(self.weighed, ks)

    @cached_property
    def distances(self) -> tuple[float, float]:
        plain, layout = self.weighting.plain, self.weighed.layout
        before = (
            np.array([arm.scatter.means[:-1] for arm in layout.arms]) - plain.target
        ) * plain.scale
        gaps = [gap_contrasts(each) for each in (before, self.weighting.imbalance.gaps)]
        return farthest(plain, gaps, summed_root(layout, plain.scale))


def fit_partitions(
    frame: Any, caller: Mapping[str, Any], given: dict[str, Any], one_sample: bool
) -> SummedFit:
    """Check the arguments, and make all the passes that the estimates take."""
    request = read_request(make_meta(frame), caller, given, one_sample)
    passes = Passes(frame[request.columns])
    with progress_bar("Passes over the frame", unit=" passes") as passes.bar:
        fit = _fit(request, passes)
        if fit.has_outcome:
            _ = fit.estimates
    passes.bar = None
    return fit


def _fit(request: Request, passes: Passes) -> SummedFit:
    reader = with_centres(Reader(request.roles, request.has_others), passes)
    layout = lay_out(request, Recipe(reader, take_census(request, reader, passes)), passes)
    options = check_options(layout.design, **request.arguments)
    (plain, constant), settings = posed(layout, options.focal), options.settings
    unit_free = isinstance(settings.metric, str)
    root = metric_root(settings.metric, lambda: summed_root(layout, plain.scale))
    space = Space(layout.recipe, plain.target, plain.scale, root, settings.loss)
    space, solution = solve_arms(layout, plain, space, settings, passes)
    weighed = weigh(layout, space, passes, solution, options.focal)
    means = np.array([weighed.basis_moments(arm)[0] for arm in range(len(solution))])
    imbalance = measure(plain, (means - plain.target) * plain.scale, constant, root, unit_free)
    weights = np.concatenate([arm.weights for arm in solution])
    weighting = Weighting(settings, plain, plain, root, solution, weights, imbalance)
    return SummedFit(layout.design, options, weighting, weighed=weighed)
