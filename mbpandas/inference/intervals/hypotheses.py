"""statsmodels' ``t_test`` and ``wald_test``, with the p-values and limits of `Estimates`.

statsmodels is slow to import, so this module is imported on first use.
"""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from mbpandas.errors import BalancingError, listing
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.utils.sample import Array

# This replaces infinite degrees of freedom, which SciPy's F distribution does not accept.
LARGE_DF = 1e10


class Contrasts(ContrastResults):
    """The result of a t test, in which each row has degrees of freedom of its own."""

    def __init__(self, result: ContrastResults, tested: Estimates, null: Array) -> None:
        self.__dict__.update(vars(result))
        self.tested = tested
        self.df_denom = tested.df.squeeze()[()]
        self.dist_args = (self.df_denom,)
        self.pvalue = tested.pvalues(null).squeeze()

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self.tested.limits(alpha)


def t_test(estimates: Estimates, hypothesis: Any, options: dict[str, Any]) -> Any:
    """Test linear hypotheses one by one."""
    result, tested, null = _run(estimates, "t_test", hypothesis, options)
    if tested.dof and result.distribution == "t":
        return Contrasts(result, tested, null)
    return result


def wald_test(estimates: Estimates, hypothesis: Any, options: dict[str, Any]) -> Any:
    """Test linear hypotheses jointly."""
    from scipy.special import fdtrc

    result, tested, null = _run(estimates, "wald_test", hypothesis, {"scalar": True} | options)
    if tested.dof is None or result.distribution != "F":
        return result
    result.df_denom = min(tested.df.min(), LARGE_DF)
    result.dist_args = (result.df_num, result.df_denom)
    result.pvalue = np.squeeze(fdtrc(*result.dist_args, result.statistic))[()]
    if tested.risks is not None and len(null) == 1:
        result.pvalue = tested.pvalues(null)[0]
    elif tested.risks is not None and tested.risks.trust < 0.95:
        # Few events inflate Wald's statistic, so the p-value is at least Bonferroni's.
        bonferroni = min(len(null) * tested.pvalues(null).min(), 1.0)
        result.pvalue = max(result.pvalue, bonferroni)
    return result


def _run(
    estimates: Estimates, kind: str, hypothesis: Any, options: dict[str, Any]
) -> tuple[Any, Estimates, Array]:
    """Return statsmodels' result, the combinations that it tested, and their null values."""
    names = list(estimates.names)
    model = SimpleNamespace(
        data=SimpleNamespace(cov_names=names, param_names=names, xnames=names)
    )

    def tester(values: Array, cov: Array) -> LikelihoodModelResults:
        results = LikelihoodModelResults(model, values, cov, use_t=estimates.dof is not None)
        results.df_resid = LARGE_DF
        return results

    try:
        result = getattr(tester(estimates.values, estimates.cov), kind)(hypothesis, **options)
        # statsmodels does not return the parsed constraints, but testing unit vectors recovers
        # them.
        identity = np.eye(len(names))
        probes = [tester(unit, identity).t_test(hypothesis) for unit in identity]
    except Exception as error:  # patsy and statsmodels raise errors of their own kinds.
        raise BalancingError(
            "The hypothesis cannot be tested. The parameters are "
            f"{listing(names, 12)}.\n{error}"
        ) from error
    rows = np.column_stack([np.ravel(probe.effect) for probe in probes])
    null = np.ravel(probes[0].effect) - np.ravel(probes[0].tvalue) * np.ravel(probes[0].sd)
    tested = estimates.mapped((), rows)
    if options.get("cov_p") is not None:
        tested = replace(tested, cov=rows @ np.asarray(options["cov_p"]) @ rows.T, risks=None)
    return result, tested, np.where(np.abs(null) < 1e-14, 0.0, null)
