"""What every result has: a report, and if it rests on weights, their balance."""

from __future__ import annotations

import datetime
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, cast

from mbpandas.errors import BalancingError, allowing_underflow
from mbpandas.fitting.fit import Fit
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Table, document_of
from mbpandas.report.balance import Denominator, balance_of
from mbpandas.report.document import page, sections
from mbpandas.report.document.methods import Methods, methods_section
from mbpandas.report.document.reproduction import optional_packages, reproduction
from mbpandas.report.plots.balance import plot_balance
from mbpandas.report.summary import ARMS_TOPIC
from mbpandas.utils.steps import Traced

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SectionMaker: TypeAlias = Callable[[Fit], page.Section | None]


@allowing_underflow
class Reportable(Traced, ABC):
    """A result that has a `summary` and `cautions`, and so a report."""

    @property
    @abstractmethod
    def _methods(self) -> Methods:
        """What the report says was done."""

    @property
    def _packages(self) -> set[str]:
        """The optional packages that the numbers rest on, other than a learner's."""
        return set()

    def _reported_summary(self) -> Summary:
        summary = cast(Any, self).summary()
        return document_of(summary) if isinstance(summary, Table) else summary

    def _sections(self) -> Iterator[page.Section]:
        """Yield the sections that follow the estimates."""
        yield methods_section(None, self._methods)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the whole analysis as one HTML file, which holds no row of the data.

        It has the cautions, the estimates, the rows used, and where they apply balance,
        weights, overlap and further checks. A paragraph on the methods, the calls and the
        versions end it. An existing file is replaced only by a complete one, and never if it
        is read-only.

        Parameters
        ----------
        path : str or Path
            A name that ends in ``.html``.

        Returns
        -------
        Path
            The file that was written.
        """
        path = page.checked_path(path)
        summary = self._reported_summary()
        estimates = page.tables(summary)
        if plot := getattr(self, "plot", None):
            estimates.append(page.picture(plot, summary.title))
        parts = [
            sections.cautions(cast(Any, self).cautions),
            page.Section("Estimates", estimates),
            *self._sections(),
            reproduction(self._steps, self._packages),
        ]
        text = page.page(summary.title, f"Written on {datetime.date.today()}.", parts)
        page.write_whole(path, text)
        return path


@allowing_underflow
class OnWeights(Reportable):
    """A result that rests on the weights of a fit, or of one for each imputation."""

    @property
    @abstractmethod
    def _fits(self) -> list[Fit]: ...

    @property
    def balanced(self) -> bool:
        """Whether the weights pass `BalancingResults.balanced`, in every imputation."""
        return all(fit.balanced for fit in self._fits)

    @property
    def gmim(self) -> float:
        """The weights' squared distance from the target; the largest of any imputation."""
        return max(fit.gmim for fit in self._fits)

    def balance_table(self, *, sd: Denominator = "pooled") -> Table:
        """Tabulate the balance of the weights that these results rest on.

        Parameters
        ----------
        sd : str, default "pooled"
            As in `BalancingResults.balance_table`.

        Returns
        -------
        Table
            That table. A numeric treatment has ``corr_before``, ``corr_after``, and the
            ``shift`` in each column's mean. Pooled results have the mean over the
            imputations, and ranges such as ``smd_after_min`` and ``smd_after_max``.
        """
        return self._joined_balance([balance_of(fit, sd) for fit in self._fits])

    def _joined_balance(self, tables: list[Table]) -> Table:
        return tables[0]

    def plot_balance(
        self,
        *,
        ax: Axes | None = None,
        stat: Literal["smd", "tasmd", "ks"] = "smd",
        threshold: float | Iterable[float] | None = 0.1,
        absolute: bool = True,
        top: int | None = None,
        sd: Denominator = "pooled",
    ) -> Figure:
        """Draw a Love plot of `balance_table`, with bars for the range over any imputations.

        Parameters
        ----------
        ax, stat, threshold, absolute, top, sd : optional
            As in `BalancingResults.plot_balance`. A numeric treatment shows correlations.

        Returns
        -------
        matplotlib Figure
        """
        statistic: str = self._fits[0].balance_statistic
        if statistic == "smd":
            statistic = stat
        return plot_balance(self.balance_table(sd=sd), ax, statistic, threshold, absolute, top)

    @property
    def _packages(self) -> set[str]:
        return optional_packages(self._fits[0])

    def _reported_summary(self) -> Summary:
        """Leave out the notes on the data and the arms' weights, which have sections."""
        summary = super()._reported_summary()
        data_notes = self._fits[0].design.notes
        notes = [note for note in summary.notes if note not in data_notes]
        grids = [grid for grid in summary.grids if grid.topic != ARMS_TOPIC]
        return replace(summary, grids=grids, notes=notes)

    def _further_sections(self) -> dict[str, SectionMaker]:
        """Return the sections that only this kind of result has, under their titles."""
        return {}

    def _sections(self) -> Iterator[page.Section]:
        fit = self._fits[0]
        makers: dict[str, SectionMaker] = {
            "Rows": sections.rows,
            "Balance": self._balance_section,
            "Weights": sections.weights,
            "Overlap": sections.overlap,
        }
        for title, make in (makers | self._further_sections()).items():
            try:
                section = make(fit)
            except BalancingError as error:
                section = page.Section(title, [page.paragraph(str(error))])
            if section is None:
                continue
            if len(self._fits) > 1 and make != self._balance_section:
                section = replace(section, title=f"{section.title}, in the first imputation")
            yield section
        yield methods_section(fit, self._methods)

    def _balance_section(self, fit: Fit) -> page.Section | None:
        if not fit.weighting.plain.scale.any():
            return None
        return sections.balance(self.balance_table(), fit)
