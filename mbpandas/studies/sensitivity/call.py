"""``res.sensitivity``: its arguments, and the steps from them to its results."""

from __future__ import annotations

from collections.abc import Iterable

from mbpandas.base.estimates import FitResults
from mbpandas.fitting.cautions.record import warn_of
from mbpandas.studies.sensitivity.cautions import unplaced_benchmarks
from mbpandas.studies.sensitivity.fit import sensitivity_analysis
from mbpandas.studies.sensitivity.results import SensitivityResults


class SensitivityCall(FitResults):
    """The part of `BalancingResults` that leads to `SensitivityResults`."""

    _list_arguments = ("benchmark",)

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        *,
        benchmark: str | Iterable[str | Iterable[str]] | None = None,
    ) -> SensitivityResults:
        """Bound the bias from a hidden confounder, and find how strong it would have to be.

        Parameters
        ----------
        cf_y : float, default 0.03
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float, default 0.03
            The share of the correct weights' second moment that is lost by omitting it.
        rho : float, default 1
            The correlation between the errors that omitting it causes in the outcome
            model and in the weights. 1 is the worst case.
        benchmark : str or list, optional
            Variables of the formula, whose strength is found by fitting without each. An
            inner list is left out together.

        Returns
        -------
        SensitivityResults

        Examples
        --------
        >>> from mbpandas.datasets import load_lalonde
        >>> df = load_lalonde()
        >>> res = df.mbal.fit("treat ~ age + educ + re74", outcome="re78", estimand="ATT")
        >>> [round(float(bound)) for bound in res.sensitivity(cf_y=0.03, cf_d=0.03).bounds]
        [308, 1264]
        """
        fit = self._fit.require_in_memory("sensitivity()")
        analysis = sensitivity_analysis(fit, cf_y, cf_d, rho, benchmark)
        warn_of([unplaced_benchmarks(analysis)])
        return SensitivityResults(analysis)
