"""`report`, which every kind of result has."""

from __future__ import annotations

import datetime
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from mbpandas.errors import BalancingError, allowing_underflow
from mbpandas.fitting.fit import Fit
from mbpandas.formats.table import Table, document_of
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.any_balance import balance_of
from mbpandas.report.document import methods, page, sections
from mbpandas.report.document.reproduction import reproduction
from mbpandas.utils.steps import Traced


@allowing_underflow
class Reportable(Traced):
    """A result that has a `summary` and `cautions`, and so a report."""

    @property
    def _reported_fit(self) -> Fit | None:
        """The fit whose weights these results rest on."""
        return None

    @property
    def _has_fits_estimates(self) -> bool:
        """Whether these are the estimates for the fit's own outcome."""
        return False

    @property
    def _reported_estimates(self) -> Estimates | None:
        """The table of estimates, if these results have one."""
        try:
            return getattr(self, "_estimates", None)
        except BalancingError:  # A fit may have no outcome.
            return None

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the whole analysis as one HTML file, which holds no row of the data.

        It has the cautions, the estimates, the rows used, and where they apply balance,
        weights, overlap, the formula check and sensitivity. A paragraph on the methods, the
        calls and the versions end it. An existing file is replaced only by a complete one.

        Parameters
        ----------
        path : str or Path
            A name that ends in ``.html``.

        Returns
        -------
        Path
            The file that was written.
        """
        path, own, fit = page.checked_path(path), cast(Any, self), self._reported_fit
        summary = own.summary()
        summary = document_of(summary) if isinstance(summary, Table) else summary
        if fit:  # What was left out, and the arms' weights, have sections of their own.
            notes = [note for note in summary.notes if note not in fit.design.notes]
            grids = [g for g in summary.grids if "max weight" not in (g.header or ())]
            summary = replace(summary, grids=grids, notes=notes)
        plots = [page.picture(own.plot, summary.title)] if hasattr(own, "plot") else []
        found = [
            sections.cautions(own.cautions),
            page.Section("Estimates", [*page.tables(summary), *plots]),
            *(self._of_the_fit(fit) if fit else ()),
            methods.methods(fit, self._steps, page.facts(summary), self._reported_estimates),
            reproduction(self._steps),
        ]
        text = page.page(summary.title, f"Written on {datetime.date.today()}.", found)
        page.write_whole(path, text)
        return path

    def _of_the_fit(self, fit: Fit) -> Iterator[page.Section]:
        def balance(fit: Fit) -> page.Section | None:
            own = getattr(self, "balance_table", lambda: balance_of(fit))
            return sections.balance(own(), fit) if fit.weighting.plain.scale.any() else None

        makers: list[Callable[[Fit], page.Section | None]] = [
            sections.rows,
            balance,
            sections.weights,
            sections.overlap,
        ]
        makers += [sections.formula_check, sections.sensitivity] * self._has_fits_estimates
        for make in makers:
            try:
                section = make(fit)
            except BalancingError as error:
                title = make.__name__.replace("_", " ").capitalize()
                section = page.Section(title, [page.paragraph(str(error))])
            if section and len(getattr(self, "_fits", ())) > 1 and make is not balance:
                section = replace(section, title=f"{section.title}, in the first imputation")
            if section:
                yield section
