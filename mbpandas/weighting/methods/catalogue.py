"""The table of weighting methods, with the options and features that each supports."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mbpandas.utils.sample import Array
from mbpandas.weighting.methods import (
    arb,
    cbps,
    ebal,
    energy,
    hd,
    hdcbps,
    ipw,
    kernel,
    mb,
    mdabw,
    rcal,
    rkhs,
)
from mbpandas.weighting.problem import ArmWeights, Problem, Settings, Solution

Weigh = Callable[[Problem, Settings, Solution | None], Solution]
WeighArm = Callable[[Problem, int, Settings, Array | None], ArmWeights]


@dataclass(frozen=True)
class Method:
    """A weighting method, and what it can be combined with."""

    title: str
    weigh: Weigh
    options: tuple[str, ...] = ()  # the arguments of fit() that apply
    expand: Callable[[Problem, Settings], Problem] | None = None  # makes its own basis
    plain_dual: bool = False  # solves one dual on all columns, so the bootstrap can batch it
    propensity: bool = False  # fits a propensity score, so it does not accept target=
    pairs_only: bool = False
    coded: bool = False  # works on a factor's codes, and needs no dummies
    adjusts: bool = True  # aims at balance, so that remaining imbalance counts as bias
    needs_rows: bool = False  # needs the target's rows, and not only its means
    lasso: bool = False  # has a lasso as its outcome model
    reads_outcome: str = ""  # if it needs an outcome, says how it uses that
    augments: bool = False  # its estimate is always augmented


def _arm_by_arm(weigh_arm: WeighArm) -> Weigh:
    def weigh(problem: Problem, settings: Settings, start: Solution | None) -> Solution:
        solution = []
        for arm in range(len(problem.arms)):
            if arm == problem.focal:
                solution.append(ArmWeights(problem.shares(arm)))
            else:
                theta = start[arm].theta if start else None
                solution.append(weigh_arm(problem, arm, settings, theta))
        return tuple(solution)

    return weigh


def _unadjusted(
    problem: Problem, arm: int, settings: Settings, start: Array | None
) -> ArmWeights:
    weights = problem.start_weights(arm)
    return ArmWeights(weights / weights.sum())


_SEARCH = ("search",)
_DUAL = (*_SEARCH, "max_weight", "base_weight")
_PATH = (*_DUAL, "loss", "delta", "max_gmim", "min_ess")
_BALANCE = _arm_by_arm(mb.weigh_arm)

METHODS = {
    "mb": Method(
        "Mahalanobis balancing", _BALANCE, ("metric", *_PATH), plain_dual=True, coded=True
    ),
    "kernel": Method(
        "Kernel Mahalanobis balancing",
        _BALANCE,
        ("n_landmarks", *_PATH),
        expand=kernel.expand,
        plain_dual=True,
    ),
    "hd": Method(
        "High-dimensional Mahalanobis balancing",
        _arm_by_arm(hd.weigh_arm),
        ("n_columns", *_PATH),
    ),
    "ebal": Method(
        "Entropy balancing", _arm_by_arm(ebal.weigh_arm), _DUAL, plain_dual=True, coded=True
    ),
    "mdabw": Method(
        "Minimal-dispersion balancing", _arm_by_arm(mdabw.weigh_arm), (*_SEARCH, "tolerance")
    ),
    "energy": Method(
        "Energy balancing",
        _arm_by_arm(energy.weigh_arm),
        ("n_landmarks", *_SEARCH),
        expand=energy.expand,
        needs_rows=True,
    ),
    "rkhs": Method(
        "Sobolev kernel balancing",
        _arm_by_arm(rkhs.weigh_arm),
        ("n_landmarks", *_SEARCH),
        expand=rkhs.expand,
        needs_rows=True,
    ),
    "rcal": Method("Regularised calibration", _arm_by_arm(rcal.weigh_arm), _SEARCH, lasso=True),
    "arb": Method(
        "Approximate residual balancing",
        _arm_by_arm(arb.weigh_arm),
        lasso=True,
        reads_outcome="its weights apply to the residuals of an elastic net",
        augments=True,
    ),
    "hdcbps": Method(
        "High-dimensional balancing propensity score",
        _arm_by_arm(hdcbps.weigh_arm),
        needs_rows=True,
        lasso=True,
        reads_outcome="its weights balance the columns that a lasso of the outcome keeps",
        augments=True,
    ),
    "cbps": Method(
        "Covariate balancing propensity score",
        cbps.weigh,
        _SEARCH,
        propensity=True,
        pairs_only=True,
    ),
    "ipw": Method("Inverse probability weighting", ipw.weigh, _SEARCH, propensity=True),
    "unadjusted": Method(
        "Unadjusted comparison",
        _arm_by_arm(_unadjusted),
        ("base_weight",),
        adjusts=False,
        coded=True,
    ),
}
