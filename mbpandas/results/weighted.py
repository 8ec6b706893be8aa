"""The results of any statistic of the weights, and of one that compares the arms."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd

from mbpandas.errors import check_alpha
from mbpandas.fitting.derived import Derived
from mbpandas.fitting.effects import ratios_of, single_effect
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.resampled import resample_fit
from mbpandas.inference.estimates import Estimates
from mbpandas.report import cautions
from mbpandas.report.analyses import summarize_derived
from mbpandas.report.formats.document import Summary
from mbpandas.results.base import NamedEstimates
from mbpandas.results.bootstrap import BootstrapResults


class WeightedResults(NamedEstimates):
    """Estimates made on a fit's weights. Their errors allow for those being estimated."""

    def __init__(self, derived: Derived) -> None:
        self._derived = derived

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._derived.title}; see .summary()>"

    @property
    def _estimates(self) -> Estimates:
        return self._derived.estimates

    @property
    def _analysis(self) -> tuple[Fit, Derived | None]:
        return self._derived.fit, self._derived

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates, with any caution on the weights."""
        return summarize_derived(self._derived, check_alpha(alpha))

    def bootstrap(
        self,
        reps: int = 1000,
        *,
        kind: Literal["pairs", "fractional"] = "pairs",
        seed: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Refit the weights and these estimates, as `BalancingResults.bootstrap` does."""
        derived = self._derived
        resampled = resample_fit(derived.fit, reps, kind, seed, n_jobs, progress, derived)
        cautions.report_failures(resampled)
        return BootstrapResults(resampled, self)


class EffectResults(WeightedResults):
    """Contrasts between the arms, and then each arm's own value, as in a fit's `params`."""

    @property
    def effect(self) -> float:
        """The estimated effect of a treatment with two arms."""
        return single_effect(self._derived.fit.parameters, self._estimates)

    def contrast(
        self, kind: Literal["risk_ratio", "odds_ratio"], alpha: float = 0.05
    ) -> pd.DataFrame:
        """Compare the arms as a ratio, as `BalancingResults.contrast` does."""
        derived = self._derived
        return ratios_of(
            self._estimates, derived.fit.parameters, derived.outcome, derived.span, kind, alpha
        )
