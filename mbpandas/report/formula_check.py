"""What the check of a formula found: as a table, and as a note of the summary."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError, listing
from mbpandas.fitting.fit import Fit
from mbpandas.number_format import least_unit, scaled
from mbpandas.report.cautions import caution
from mbpandas.report.formats.table import Field, Layout, Table, laid_out


def check_table(fit: Fit) -> Table:
    """Tabulate the terms, those that bias the answer most first."""
    if (check := fit.check).obstacle:
        raise BalancingError(f"The formula cannot be checked: {check.obstacle}.")
    shown = list(fit.parameters.headline)
    names, errors = fit.parameters.names, fit.estimates.errors
    cells, fields = {"gap": check.gaps}, [Field("gap", "Gap")]
    for j in shown:
        suffix = names[j][names[j].index("[") :] if len(shown) > 1 else ""
        cells[f"bias{suffix}"] = check.biases[:, j]
        cells[f"bias_in_se{suffix}"] = check.biases[:, j] / (errors[j] or np.nan)
        fields += [
            Field(f"bias{suffix}", f"Bias{suffix}", "general"),
            Field(f"bias_in_se{suffix}", "In SEs"),
        ]
    frame = pd.DataFrame(cells, pd.Index(check.names, name="term"))
    frame = frame.iloc[np.argsort(-np.abs(check.biases).max(axis=1), kind="stable")]
    legend = (
        "Gap is the largest distance among the weighted arms and the target, in the term's "
        "standard deviations. Bias is the term's slope times its gap, net of the basis."
    )
    title = f"Terms that predict {fit.design.roles['outcome']} and are not balanced"
    return laid_out(frame, Layout(title, (("Term", tuple(fields)),), (check_note(fit), legend)))


def check_note(fit: Fit) -> str:
    """Give the total bias, and name the worst terms if it matters."""
    if (check := fit.check).obstacle:
        return f"Other terms, such as squares and products, were not checked: {check.obstacle}."
    if not check.names:
        return "A check of squares, steps and products found none that predicts the outcome."
    errors, totals = (
        fit.estimates.errors[list(fit.parameters.headline)],
        check.biases.sum(axis=0),
    )
    sizes, matters = (
        np.abs(totals) / np.where(errors > 0, errors, np.inf),
        check.matters(errors),
    )
    j = int(np.lexsort((sizes, matters))[-1])
    note = (
        f"Terms that the formula lacks are estimated to bias the {fit.parameters.names[j]} by "
        f"{scaled(totals[j], least_unit(errors))} ({sizes[j]:.2f} standard errors)"
    )
    if not matters[j]:
        return f"{note}, which the interval allows for."
    shares = check.biases[:, j] / totals[j]
    order = np.argsort(-shares, kind="stable")[: np.clip(np.sum(shares > 0.1), 1, 3)]
    worst = listing((check.names[k] for k in order), quote=False)
    external = fit.design.sample.external
    searchable = not fit.design.found and not (external and external.means_only)
    remedy = "Fit with search=True" if searchable else "Add them to the formula"
    return caution(f"{note}, most of all {worst}. {remedy}; check_formula() lists them.")
