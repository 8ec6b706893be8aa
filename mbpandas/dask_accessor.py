"""``ddf.mbal``. It appears when Dask's DataFrame is imported, which this package never does."""

from __future__ import annotations

import importlib.util
import inspect
import sys
from collections.abc import Hashable, Iterable
from importlib.machinery import ModuleSpec
from typing import Any, NoReturn

from mbpandas.accessor import BalancingAccessor
from mbpandas.base.calls import warn_of_fit
from mbpandas.design.arguments import DATA_ARGUMENTS, TREATMENT_ARGUMENTS
from mbpandas.design.formulas.scope import caller_names
from mbpandas.errors import allowing_underflow, check_keywords
from mbpandas.fitting.options import FIT_ARGUMENTS
from mbpandas.results.balancing import BalancingResults
from mbpandas.utils.steps import Traced


@allowing_underflow
class DaskAccessor(Traced):
    """Mahalanobis balancing on a Dask DataFrame. Its rows stay on the workers."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def fit(self, formula: str | None = None, **options: Any) -> BalancingResults:
        """Weight the arms to balance the covariates, and estimate the treatment's effect.

        Parameters
        ----------
        formula : str, optional
            ``"treatment ~ covariates"``.
        **options
            As in `BalancingAccessor.fit`. Options that need all rows in memory raise a
            `BalancingError`.

        Returns
        -------
        BalancingResults
        """
        check_keywords(options, DATA_ARGUMENTS + FIT_ARGUMENTS)
        return self._results(options | {"formula": formula}, one_sample=False)

    def reweight(
        self, covariates: str | Iterable[Hashable], *, target: Any = None, **options: Any
    ) -> BalancingResults:
        """Weight one sample to given means, as `BalancingAccessor.reweight` does.

        Parameters
        ----------
        covariates : str or list
            A formula's right side, or column names.
        target : mapping
            The population's means of the basis columns.
        **options
            As in `fit`, apart from those that concern a treatment.

        Returns
        -------
        BalancingResults
        """
        arguments = DATA_ARGUMENTS + FIT_ARGUMENTS
        check_keywords(options, [name for name in arguments if name not in TREATMENT_ARGUMENTS])
        options |= {"covariates": covariates, "target": target}
        return self._results(options, one_sample=True)

    def compare(self, *args: Any, **options: Any) -> NoReturn:
        """Not available on Dask, since most methods need the rows in memory.

        Raises
        ------
        BalancingError
            Always, whatever the arguments.
        """
        from mbpandas.dask.arguments import unsupported

        raise unsupported("compare()")

    def balance_table(self, *args: Any, **options: Any) -> NoReturn:
        """Not available on Dask. A fit's ``balance_table()`` has the unweighted balance too.

        Raises
        ------
        BalancingError
            Always, whatever the arguments.
        """
        from mbpandas.dask.arguments import unsupported

        raise unsupported("ddf.mbal.balance_table(), unlike that of a fit,")

    def did(self, *args: Any, **options: Any) -> NoReturn:
        """Not available on Dask. It raises a `BalancingError`."""
        from mbpandas.dask.arguments import unsupported

        raise unsupported("did()")

    def dose(self, *args: Any, **options: Any) -> NoReturn:
        """Not available on Dask. It raises a `BalancingError`."""
        from mbpandas.dask.arguments import unsupported

        raise unsupported("dose()")

    def _results(self, options: dict[str, Any], one_sample: bool) -> BalancingResults:
        from mbpandas.dask.fit import fit_partitions

        fit = fit_partitions(self._frame, caller_names(), options, one_sample)
        warn_of_fit(fit)
        return BalancingResults(fit)


# Editors then show the same arguments as for pandas.
vars(DaskAccessor.fit)["__signature__"] = inspect.signature(BalancingAccessor.fit)


def _register() -> None:
    from dask.dataframe import DataFrame
    from dask.dataframe.extensions import register_dataframe_accessor

    if not hasattr(DataFrame, "mbal"):
        register_dataframe_accessor("mbal")(DaskAccessor)


class _AfterDask:
    """An import hook that lets ``dask.dataframe`` load as usual, and then registers."""

    searching = False  # The search for Dask's own spec calls this hook again.

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "dask.dataframe" or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            load = spec.loader.exec_module

            def exec_module(module: Any) -> None:
                load(module)
                if module.__name__ == name:
                    _register()

            spec.loader.exec_module = exec_module
        return spec


def register_when_imported() -> None:
    """Register now if Dask's DataFrame is there, and otherwise as soon as it is."""
    if "dask.dataframe" in sys.modules:
        _register()
    else:
        sys.meta_path.insert(0, _AfterDask())
