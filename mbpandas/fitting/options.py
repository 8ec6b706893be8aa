"""The arguments of a fit, checked against each other and against the design."""

from __future__ import annotations

import inspect
import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.design import Design
from mbpandas.design.roles import NO_COVARIATES
from mbpandas.errors import BalancingError, check_choice, check_count, check_flag, listing
from mbpandas.fitting.learner_adapter import fresh_copy
from mbpandas.inference.variance.means import COV_TYPES
from mbpandas.inference.variance.sandwich import POWERS
from mbpandas.utils.sample import Array
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.outcome_lasso import require_scikit_learn
from mbpandas.weighting.problem import DEFAULT_DELTA, Settings
from mbpandas.weighting.solver.losses import LOSSES

ESTIMANDS = ("ATE", "ATT", "ATC", "ATO")
# Each of these arguments sets how closely the arms are balanced.
NEARNESS = ("delta", "max_gmim", "min_ess")
# Below this, the weights' sum would underflow where the target is outside the arm's
# convex hull.
LEAST_DELTA = 1e-200


@dataclass(frozen=True, eq=False)
class Options:
    """What to estimate, and how."""

    estimand: str
    focal: int | None  # the arm that is the target, as the treated are for the ATT
    settings: Settings
    augment: bool
    cov_type: str
    search: bool = False
    learner: Any = None  # an unfitted copy of the learner given as augment=
    given: tuple[str, ...] = ()  # the names of the method's arguments that the call set

    @property
    def plain_sandwich(self) -> bool:
        """Whether intervals lack the default's allowances for small samples and for bias."""
        return self.cov_type in POWERS

    def rivals_of(self, argument: str) -> list[str]:
        """Return the call's other argument for how closely to balance, if it has one."""
        return [name for name in NEARNESS if name != argument and name in self.given]


def check_options(
    design: Design,
    *,
    estimand: Any = "ATE",
    method: Any = "mb",
    metric: Any = "diagonal",
    loss: Any = "entropy",
    delta: Any = None,
    max_gmim: Any = None,
    min_ess: Any = None,
    max_weight: Any = None,
    n_columns: Any = None,
    n_landmarks: Any = None,
    tolerance: Any = None,
    augment: Any = False,
    cov_type: Any = "auto",
    search: Any = False,
) -> Options:
    """Return the checked options. An argument that does not apply is an error."""
    estimand = check_choice("estimand", estimand, ESTIMANDS)
    method = check_choice("method", method, METHODS)
    loss = check_choice("loss", loss, LOSSES)
    metric = _check_metric(metric, design.names)
    search = check_flag("search", search)
    is_set = {
        "search": search,
        "metric": not isinstance(metric, str) or metric != "diagonal",
        "loss": loss != "entropy",
        "delta": delta is not None,
        "max_gmim": max_gmim is not None,
        "min_ess": min_ess is not None,
        "max_weight": max_weight is not None,
        "base_weight": design.sample.base_weight is not None,
        "n_columns": n_columns is not None,
        "n_landmarks": n_landmarks is not None,
        "tolerance": tolerance is not None,
    }
    for name in is_set:
        if is_set[name] and name not in METHODS[method].options:
            accepting = [other for other in METHODS if name in METHODS[other].options]
            raise BalancingError(
                f"{name}= does not apply to method={method!r}. It goes with "
                f"{listing(accepting, len(METHODS))}."
            )
    if search and not isinstance(metric, str):
        raise BalancingError(
            "A matrix as metric= has no entries for the terms that search=True adds."
        )
    rivals = [name for name in NEARNESS if is_set[name]]
    if len(rivals) > 1:
        raise BalancingError(
            f"Give {rivals[0]}= or {rivals[1]}=, not both: each sets how closely to balance."
        )
    if is_set["max_weight"] and is_set["loss"]:
        raise BalancingError(f"max_weight= goes with loss='entropy', not {loss!r}.")
    if is_set["n_columns"] and check_count("n_columns", n_columns) > len(design.names):
        raise BalancingError(f"n_columns={n_columns}, but the basis has {len(design.names)}.")
    augment, learner = check_augment(augment)
    if METHODS[method].lasso and design.sample.outcome is not None:
        require_scikit_learn()
    if augment and design.sample.outcome is None:
        raise BalancingError("augment=True corrects an outcome's mean, so it needs outcome=.")
    if augment:
        design.require_covariates("outcome model for augment=")
    if reason := refusal(design, method, estimand):
        raise BalancingError(reason)
    for name, used in {"by": design.strata, "augment": augment, "search": search}.items():
        if used and estimand == "ATO":
            raise BalancingError(
                f"{name}= does not go with estimand='ATO', whose population is defined by a "
                "single propensity score."
            )
    arm_count = len(design.sample.arms)
    settings = Settings(
        method,
        metric,
        loss,
        (DEFAULT_DELTA,) if delta is None else check_deltas("delta", delta),
        None if max_gmim is None else _check_number("max_gmim", max_gmim),
        n_columns,
        None if n_landmarks is None else check_count("n_landmarks", n_landmarks, 2),
        None if tolerance is None else _check_number("tolerance", tolerance, allow_zero=False),
        overlap=estimand == "ATO",
        min_ess=None if min_ess is None else (_check_min_ess(min_ess),) * arm_count,
        max_weight=None if max_weight is None else _check_max_weight(max_weight),
    )
    cov_type = check_choice("cov_type", cov_type, COV_TYPES)
    focal = focal_arm(design, estimand)
    return Options(
        estimand,
        None if design.estimand_picks_target else focal,  # Then every arm is reweighted.
        settings,
        augment or search or METHODS[method].augments,
        cov_type,
        search,
        learner,
        tuple(name for name in is_set if is_set[name]),
    )


def check_augment(augment: Any) -> tuple[bool, Any]:
    """Return whether to augment, and a copy of the learner to do it with, if one was given."""
    if isinstance(augment, bool | np.bool_):
        return bool(augment), None
    # A stack of learners hides predict() until it is fitted, so its class is asked too.
    predicts = hasattr(augment, "predict") or hasattr(type(augment), "predict")
    if inspect.isclass(augment) or not (hasattr(augment, "fit") and predicts):
        hint = f" Write {augment.__name__}()." if inspect.isclass(augment) else ""
        raise BalancingError(
            "augment= must be True or False, or a learner with fit() and predict() as in "
            f"scikit-learn, not {augment!r}.{hint}"
        )
    return True, fresh_copy(augment)


def focal_arm(design: Design, estimand: str) -> int | None:
    """Return the arm that is the target population: that of the ATT or ATC, or else None."""
    arms = design.arms
    several = len(arms.labels) > 2
    if several and arms.treated is not None and estimand != "ATT":
        raise BalancingError(
            f"With several arms, treated= names the ATT's focal arm, and does not apply to the "
            f"{estimand}. Use reference= to choose what the contrasts are against."
        )
    if estimand == "ATE":
        return None
    if design.has_target and not design.estimand_picks_target:
        raise BalancingError(
            f"estimand={estimand!r} and target= each name a population. Give only one of them."
        )
    if estimand == "ATO":
        return None
    if estimand == "ATT":
        role, focal = "treated", arms.treated
    else:
        role, focal = "reference", arms.reference
    if focal is None:
        raise BalancingError(
            f"With several arms the {estimand} needs {role}=, one of "
            f"{listing(arms.labels, 10)}."
        )
    return focal


def refusal(design: Design, method: str, estimand: str) -> str | None:
    """Return the reason why a method does not support this design and estimand, or None."""
    if METHODS[method].adjusts and not design.has_covariates:
        return f"{NO_COVARIATES} For a crude comparison, use method='unadjusted'."
    if design.estimand_picks_target and estimand == "ATO":
        return (
            "attrition=True does not go with estimand='ATO', whose population is defined by "
            "the weights of the observed rows. Use another estimand, with method='mb'."
        )
    if design.estimand_picks_target and METHODS[method].propensity:
        return (
            f"method={method!r} models the odds between arms, so it cannot balance them to the "
            "rows that attrition=True keeps. Use method='mb' or 'ebal'."
        )
    if estimand == "ATO" and design.has_target:
        return "estimand='ATO' and target= each name a population. Give only one of them."
    if estimand == "ATO" and method != "ipw":
        return (
            "estimand='ATO' is defined by a propensity score, so it needs method='ipw', not "
            f"{method!r}."
        )
    if METHODS[method].propensity and design.has_target:
        return (
            f"method={method!r} models the odds between arms, so it takes no target=. Use "
            "method='mb' or 'ebal'."
        )
    if METHODS[method].reads_outcome and design.sample.outcome is None:
        return (
            f"method={method!r} needs outcome=: {METHODS[method].reads_outcome}. To fix the "
            "weights before the outcome is seen, use method='rcal' or 'hd'."
        )
    target = design.sample.external
    if METHODS[method].needs_rows and target and target.means_only:
        return (
            f"method={method!r} needs the target's rows, and a mapping of means has none. Give "
            "target= as a DataFrame, or use method='mb'."
        )
    if METHODS[method].pairs_only and len(design.arms.labels) > 2:
        return (
            f"method={method!r} models the odds between two arms only. Use method='mb' or "
            "'ipw'."
        )
    return None


def with_overlap_target(design: Design, estimand: str, weights: Array | None) -> Design:
    """Return the design with `Sample.tilt` set from the weights for the ATO, or else unset."""
    sample = design.sample
    if estimand != "ATO":
        if sample.tilt is None:
            return design
        return replace(design, sample=replace(sample, tilt=None))
    if weights is None:
        raise BalancingError("The ATO's population is defined by its weights. Give weights=.")
    shares = np.concatenate(
        [weights[rows] / (weights[rows].sum() or 1) for rows in sample.arms]
    )
    return replace(design, sample=replace(sample, tilt=shares / sample.sample_weight))


def _check_number(name: str, value: Any, allow_zero: bool = True) -> float:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and math.isfinite(value) and (value > 0 or (allow_zero and value == 0))):
        least = "of at least 0" if allow_zero else "above 0"
        raise BalancingError(f"{name}= must be a finite number {least}, not {value!r}.")
    return float(value)


def _check_min_ess(value: Any) -> float:
    rows = _check_number("min_ess", value, allow_zero=False)
    if rows < 1:
        raise BalancingError(
            "min_ess= is a number of rows, not a share of them, so it must be at least 1, "
            f"not {value!r}."
        )
    return rows


def _check_max_weight(value: Any) -> float:
    share = _check_number("max_weight", value, allow_zero=False)
    if share > 1:
        raise BalancingError(
            f"max_weight= is a share of the arm, so it is at most 1. For {value!r} times the "
            f"average weight, give {value!r} divided by the number of rows in the arm."
        )
    return share


def check_deltas(name: str, value: Any) -> tuple[float, ...]:
    """Return one δ or a grid of them, largest first."""
    is_grid = np.iterable(value) and not isinstance(value, str)
    values = value if is_grid else [value]
    deltas = sorted({_check_number(name, delta) for delta in values}, reverse=True)
    if not deltas:
        raise BalancingError(f"{name}= is an empty grid. Give at least one value.")
    if any(0 < delta < LEAST_DELTA for delta in deltas):
        raise BalancingError(
            f"{name}= must be 0, for exact balance, or at least {LEAST_DELTA}."
        )
    return tuple(deltas)


def _check_metric(metric: Any, names: tuple[str, ...]) -> str | Array:
    if isinstance(metric, str):
        return check_choice("metric", metric, ("diagonal", "full"))
    wanted = (
        f"metric= must be 'diagonal', 'full', or a {len(names)} by {len(names)} matrix over "
        f"the basis columns {listing(names, 20)}"
    )
    if isinstance(metric, pd.DataFrame) and not isinstance(metric.columns, pd.RangeIndex):
        if not set(names) <= set(metric.index) & set(metric.columns):
            raise BalancingError(f"{wanted}, but its labels are {listing(metric.columns, 20)}.")
        metric = metric.loc[list(names), list(names)]
    try:
        matrix = np.array(metric, dtype=float)
    except (TypeError, ValueError):
        raise BalancingError(f"{wanted}.") from None
    if matrix.shape != (len(names),) * 2:
        raise BalancingError(f"{wanted}, but its shape is {matrix.shape}.")
    faulty = BalancingError("The matrix given as metric= must be symmetric positive definite.")
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        raise faulty
    units = np.sqrt(np.diag(matrix))
    scaled = matrix / units / units[:, None]
    if np.abs(scaled - scaled.T).max() > 1e-7 or np.linalg.eigvalsh(scaled)[0] < 1e-13:
        raise faulty
    return (matrix + matrix.T) / 2


FIT_ARGUMENTS = [*inspect.signature(check_options).parameters][1:]
