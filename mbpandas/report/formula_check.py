"""What the check of a formula found: as a table, and as a note of the summary."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError
from mbpandas.fitting.cautions.omitted_terms import omitted_bias, omitted_terms
from mbpandas.fitting.cautions.outcome import largest_bias
from mbpandas.fitting.fit import Fit
from mbpandas.formats.table import Field, Layout, Table, laid_out
from mbpandas.utils.notes import Note


def check_table(fit: Fit) -> Table:
    """Tabulate the terms, in order of the bias that they cause."""
    fit.design.require_covariates("term to check")
    check = fit.check
    if check.obstacle:
        raise BalancingError(f"The formula cannot be checked: {check.obstacle}.")
    headline = list(fit.parameters.headline)
    errors = fit.estimates.errors
    columns = {"gap": check.gaps}
    fields = [Field("gap", "Gap")]
    for j in headline:
        suffix = fit.parameters.suffixes[j] if len(headline) > 1 else ""
        columns[f"bias{suffix}"] = check.biases[:, j]
        columns[f"bias_in_se{suffix}"] = check.biases[:, j] / (errors[j] or np.nan)
        fields += [
            Field(f"bias{suffix}", f"Bias{suffix}", "general"),
            Field(f"bias_in_se{suffix}", "In SEs"),
        ]
    frame = pd.DataFrame(columns, pd.Index(check.names, name="term"))
    largest_biases = np.abs(check.biases).max(axis=1)
    frame = frame.iloc[np.argsort(-largest_biases, kind="stable")]
    legend = (
        "Gap is the largest distance among the weighted arms and the target, in the term's "
        "standard deviations. Bias is the term's slope times its gap, after adjusting for the "
        "formula's columns."
    )
    title = f"Terms that predict {fit.design.roles['outcome']} and are not balanced"
    panel = ("Term", tuple(fields))
    return laid_out(frame, Layout(title, (panel,), (check_note(fit), legend)))


def check_note(fit: Fit) -> str:
    """Say what the check found, whether or not it calls for a caution."""
    if caution := omitted_terms(fit):
        return Note(f"Caution: {caution}", is_caution=True)
    check = fit.check
    if check.obstacle:
        return f"Other terms, such as squares and products, were not checked: {check.obstacle}."
    if not check.names:
        return "A check of squares, steps and products found none that predicts the outcome."
    errors = fit.estimates.errors[list(fit.parameters.headline)]
    bias = largest_bias(fit.parameters.names, check.biases.sum(axis=0), errors)
    beyond_chance = check.matters(np.zeros(len(errors)))
    if beyond_chance.any():
        return f"{omitted_bias(check, bias)}. The interval does not allow for that."
    return f"{omitted_bias(check, bias)}, which is no more than chance would give."
