"""Named estimates with their covariance, and the tests and intervals that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from mbpandas.errors import BalancingError, listing
from mbpandas.inference import intervals
from mbpandas.sample import Array


@dataclass(frozen=True, eq=False)
class Estimates:
    """What every kind of result reports."""

    names: tuple[str, ...]
    values: Array  # (P,)
    cov: Array  # (P, P)

    @property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @property
    def statistics(self) -> Array:
        return intervals.z_values(self.values, self.errors)

    @property
    def pvalues(self) -> Array:
        return intervals.p_values(self.statistics)

    def limits(self, alpha: float) -> Array:
        """Return (P, 2) limits of level ``1 - alpha``."""
        return intervals.normal_limits(self.values, self.errors, alpha)

    def test(self, kind: str, hypothesis: Any, options: dict[str, Any]) -> Any:
        """Run statsmodels' ``t_test`` or ``wald_test`` on these estimates."""
        from statsmodels.base.model import LikelihoodModelResults

        names = list(self.names)
        data = SimpleNamespace(cov_names=names, param_names=names, xnames=names)
        model = SimpleNamespace(data=data)
        tester = LikelihoodModelResults(model, self.values, self.cov, use_t=False)
        tester.df_resid = np.inf
        try:
            return getattr(tester, kind)(hypothesis, **options)
        except Exception as error:  # patsy and statsmodels raise errors of their own kinds.
            raise BalancingError(
                f"The hypothesis cannot be tested. The parameters are "
                f"{listing(names, 12)}.\n{error}"
            ) from error
