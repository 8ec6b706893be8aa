"""What was asked of a Dask frame, checked before any of its rows is read."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.dask.reading.row_wise import CENTRINGS, require_row_wise
from mbpandas.dask.reading.snapshot import frozen
from mbpandas.design.arguments import DATA_ARGUMENTS, DataArguments
from mbpandas.design.columns.lookup import Frame
from mbpandas.design.formulas.functions import SUPPLIED
from mbpandas.design.formulas.scope import formula_names
from mbpandas.design.inputs import check_expansion
from mbpandas.design.missing.rows import MISSING
from mbpandas.design.roles import Roles, resolve
from mbpandas.design.targets.published_table import with_published
from mbpandas.design.targets.target import Target
from mbpandas.errors import BalancingError, check_choice
from mbpandas.fitting.options import ESTIMANDS, FIT_ARGUMENTS
from mbpandas.inference.variance.means import COV_TYPES
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.solver.losses import LOSSES

# Any other argument is refused, unless it has its default.
SUPPORTED = {
    *("formula", "treatment", "covariates", "outcome", "treated", "reference", "target"),
    *("degree", "interactions", "sample_weight", "cluster", "eval_env", "missing"),
    *("estimand", "method", "metric", "loss", "delta", "augment", "cov_type"),
}


def unsupported(what: str) -> BalancingError:
    """Return the error for something that needs all rows in one place."""
    return BalancingError(
        f"{what} is not available on a Dask DataFrame. Use pandas, on ddf.compute() or on a "
        "sample of the rows."
    )


@dataclass(frozen=True, eq=False)
class Request:
    """The data arguments, resolved against the frame's columns, and the fit's as given."""

    roles: Roles
    target: Target
    columns: list[Hashable]  # those in use
    has_unused_columns: bool
    degree: int
    interactions: bool
    strict: bool  # missing values are an error
    treated: Any
    reference: Any
    notes: tuple[str, ...]
    arguments: dict[str, Any]


def read_request(
    meta: pd.DataFrame, caller: Mapping[str, Any], arguments: dict[str, Any], one_sample: bool
) -> Request:
    """Read the arguments. ``meta`` has the frame's columns, and none of its rows."""
    _refuse(arguments, one_sample)
    args = DataArguments(
        **{name: arguments[name] for name in DATA_ARGUMENTS if name in arguments}
    )
    frame = Frame(meta)
    target = Target(means=None if args.target is None else dict(args.target.items()))
    degree, interactions = check_expansion(args.degree, args.interactions, target, None)
    role_names = ("formula", "treatment", "covariates", "outcome", "sample_weight")
    roles = resolve(
        frame,
        formula_names(caller, args.eval_env),
        **{name: getattr(args, name) for name in role_names},
        groups={"cluster": args.cluster},
        reserved=(),
        one_sample=one_sample,
    )
    if len(roles.groups.get("cluster", ())) > 1:
        raise unsupported("cluster= with two columns")
    if target.means is not None:
        roles, target = with_published(roles, target, frame)
    if target.bounded:
        raise unsupported("A quartile that equals the median, or the other quartile,")
    centrings = [SUPPLIED[name] for name in CENTRINGS]
    for factor in filter(None, [roles.treatment, roles.outcome, *roles.factors]):
        for name, value in factor.namespace.items():
            learns = hasattr(value, "__patsy_stateful_transform__")
            if learns and not (name in CENTRINGS and value in centrings):
                raise unsupported(f"{name}(), which learns from all rows,")
        require_row_wise(factor)
    roles = roles.with_factors(frozen)
    used = {
        *roles.response_columns,
        *roles.covariate_columns,
        roles.weight,
        *roles.groups.get("cluster", ()),
    }
    return Request(
        roles,
        target,
        [label for label in frame.counts if label in used],
        not used.issuperset(frame.counts),
        degree,
        interactions,
        check_choice("missing", args.missing, MISSING) == "raise",
        args.treated,
        args.reference,
        tuple(frame.notes),
        {name: arguments[name] for name in FIT_ARGUMENTS if name in arguments},
    )


def _refuse(arguments: dict[str, Any], one_sample: bool) -> None:
    for name, value in arguments.items():
        is_default = (
            value is None or value is False or (name == "lonely_psu" and value == "error")
        )
        if name not in SUPPORTED and not is_default:
            raise unsupported(f"{name}=")
    for name, choices, refused in (
        ("method", METHODS, set(METHODS) - {"mb", "ebal"}),
        ("estimand", ESTIMANDS, {"ATO"}),
        ("missing", MISSING, {"indicator"}),
        ("loss", LOSSES, set[str]()),
        ("cov_type", COV_TYPES, set[str]()),
    ):
        if name in arguments and check_choice(name, arguments[name], choices) in refused:
            raise unsupported(f"{name}={arguments[name]!r}")
    for name in "treatment", "covariates", "outcome", "sample_weight", "cluster":
        given = arguments.get(name)
        entries = given if isinstance(given, list | tuple) else [given]
        if name == "covariates" and entries is not given:
            continue  # An Index or an array may list their names.
        if any(getattr(entry, "ndim", 0) for entry in entries):
            raise unsupported(f"{name}= as values, and not a column's name,")
    if hasattr(arguments.get("augment"), "fit"):
        raise unsupported("A learner as augment=")
    if np.ndim(arguments.get("delta", 0)):
        raise unsupported("A grid as delta=")
    target = arguments.get("target")
    is_means = isinstance(target, Mapping) or (
        isinstance(target, pd.Series) and target.dtype != bool
    )
    if not is_means and (one_sample or target is not None):
        raise unsupported("target= other than a mapping of means")
