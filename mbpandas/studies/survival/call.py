"""``res.survival``: its arguments, and the steps from them to its results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd

from mbpandas.base.estimates import FitResults
from mbpandas.design.formulas.scope import caller_names, formula_names
from mbpandas.errors import BalancingError, check_choice
from mbpandas.studies.survival.data.censoring import read_censoring
from mbpandas.studies.survival.data.follow_up import named_values, read_follow_up
from mbpandas.studies.survival.fit.analysis import SurvivalAnalysis
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.studies.survival.fit.cox import TIES
from mbpandas.studies.survival.results.curves import SurvivalResults
from mbpandas.utils.pointers import offer

offer("offset", "cox()")


class SurvivalCall(FitResults):
    """The part of `BalancingResults` that leads to `SurvivalResults`."""

    _list_arguments = ("censoring",)

    def survival(
        self,
        time: Any,
        event: Any,
        *,
        cause: Any = None,
        entry: Any = None,
        censoring: Any = None,
        data: pd.DataFrame | None = None,
        ties: Literal["breslow", "efron"] = "breslow",
        eval_env: Mapping[str, Any] | None = None,
    ) -> SurvivalResults:
        """Compare the weighted arms' times to an event.

        Parameters
        ----------
        time : Series, array or column name
            When each row's follow-up ended: numbers of at least 0, or timedeltas.
        event : Series, array or column name
            1 if it ended in the event, and 0 if it was censored. With ``cause``, a code or a
            label for each cause, and 0 or ``"censored"``.
        cause : label, optional
            The cause of interest. The others compete with it.
        entry : Series, array or column name, optional
            When each row came under observation. It is at risk on (entry, time].
        censoring : formula or list, optional
            Covariates that predict dropout, for inverse probability of censoring weights.
            A left side, as in ``"lost ~ age + hgb"``, marks the censored rows that dropped
            out. Without one, all have that are censored before their arm's last time.
        data : DataFrame, optional
            The frame, for column names, and for covariates that are not in the basis.
        ties : {"breslow", "efron"}, default "breslow"
            For the Cox model. Efron's rule is better when times are coarse.
        eval_env : mapping, optional
            The names that ``censoring`` may use. By default, those on the calling line.

        Returns
        -------
        SurvivalResults

        Examples
        --------
        >>> from mbpandas.datasets import load_lalonde
        >>> df = load_lalonde().assign(months=lambda d: 1 + d.index % 24)  # made-up times
        >>> res = df.mbal.fit("treat ~ age + educ + re74", estimand="ATT")
        >>> round(float(res.survival(df["months"], df["re78"] > 0).rmst(12).effect), 2)
        -0.33
        """
        ties = check_choice("ties", ties, TIES)
        design = self._fit.require_in_memory("survival()").design
        names_a_column = any(isinstance(value, str) for value in (time, event, entry))
        if data is not None and censoring is None and not names_a_column:
            raise BalancingError(
                "data= is for column names and censoring=, but this call uses neither."
            )
        time, event, entry = named_values(design, data, time, event, entry)
        follow_up = read_follow_up(design, time, event, cause, entry)
        if censoring is not None:
            caller = formula_names(caller_names(), eval_env)
            censoring = read_censoring(design, follow_up, censoring, data, caller)
        cohort = Cohort(self._fit, follow_up, ties, censoring)
        return SurvivalResults(SurvivalAnalysis(cohort))
