"""What the calls of ``df.mbal`` that a study adds have in common."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mbpandas.design.arguments import DATA_ARGUMENTS
from mbpandas.errors import BalancingError, DataWarning, check_keywords, warn
from mbpandas.fitting.cautions.inheritance import immediate_cautions
from mbpandas.fitting.cautions.record import warn_of
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.options import FIT_ARGUMENTS
from mbpandas.utils.steps import Traced


class FrameCalls(Traced):
    """The base of ``df.mbal``. A study that starts from a frame adds its call in a subclass."""

    _frame: pd.DataFrame


def data_and_fit_options(
    options: Mapping[str, Any], accepted: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options that describe the data, and those that describe the fit."""
    check_keywords(options, accepted)
    data_options = {name: options[name] for name in options if name in DATA_ARGUMENTS}
    fit_options = {name: options[name] for name in options if name in FIT_ARGUMENTS}
    return data_options, fit_options


def split_options(
    call: str, options: Mapping[str, Any], accepted: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split a study's options, with their defaults. Refuse the other arguments of ``fit``."""
    for name in options:
        if name in DATA_ARGUMENTS + FIT_ARGUMENTS and name not in accepted:
            raise BalancingError(f"{name}= does not apply to {call}().")
    data_options, fit_options = data_and_fit_options(options, accepted)
    return data_options, {"method": "mb", "augment": False} | fit_options


def warn_of_fit(fit: Fit) -> None:
    """Warn of the notes on the data, and of the cautions that need no further computing."""
    for note in fit.design.notes:
        warn(note, DataWarning)
    warn_of(immediate_cautions(fit))
