"""The arguments of a fit that describe its data. `BalancingAccessor.fit` documents them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import pandas as pd

from mbpandas.utils.sample import Array

# A column's name, or its values.
ColumnArgument: TypeAlias = Hashable | pd.Series | Array


@dataclass(frozen=True, eq=False)
class DataArguments:
    """The arguments as the user gave them, before any check."""

    formula: Any = None
    treatment: Any = None
    covariates: Any = None
    outcome: Any = None
    treated: Any = None
    reference: Any = None
    target: Any = None
    degree: Any = 1
    interactions: Any = False
    sample_weight: Any = None
    freq_weight: Any = None
    base_weight: Any = None
    target_weight: Any = None
    exact_target: Any = False
    eval_env: Any = None
    cluster: Any = None
    by: Any = None
    design_strata: Any = None
    fpc: Any = None
    lonely_psu: Any = "error"
    missing: Any = "drop"
    attrition: Any = False


DATA_ARGUMENTS = [argument.name for argument in fields(DataArguments)]
# `reweight` has no treatment, so it does not take these arguments.
TREATMENT_ARGUMENTS = ("formula", "treatment", "treated", "reference", "estimand")
