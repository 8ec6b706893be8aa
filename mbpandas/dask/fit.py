"""A `Fit` whose figures come from sums over a Dask frame's partitions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from mbpandas.dask.arguments import Request, read_request, unsupported
from mbpandas.dask.balance import described
from mbpandas.dask.choices import choose
from mbpandas.dask.coordinates import Coordinates
from mbpandas.dask.corrections import corrections
from mbpandas.dask.passes import Passes
from mbpandas.dask.reading.basis import BasisBuilder
from mbpandas.dask.reading.expressions import Reader, with_centres
from mbpandas.dask.reading.levels import count_levels
from mbpandas.dask.reading.moments import sum_moments
from mbpandas.dask.ridge import model_of
from mbpandas.dask.solver import frame_problem, solve_arms, summed_root
from mbpandas.dask.variance import summed_estimates
from mbpandas.dask.weights import WeightedFrame, partition_weights, weigh
from mbpandas.fitting.fit import ArmSize, Fit
from mbpandas.fitting.options import check_options
from mbpandas.fitting.search.formula_check import FormulaCheck
from mbpandas.inference.balance.statistics import Description
from mbpandas.inference.diagnostics.exact_fit import determining_columns
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.parallel import progress_bar
from mbpandas.sample import Array
from mbpandas.weighting.imbalance import farthest, gap_contrasts, measure
from mbpandas.weighting.metric import metric_root
from mbpandas.weighting.strata import Weighting


@dataclass(frozen=True, eq=False)
class DaskFit(Fit):
    """Its design and weighting hold a sample of the rows, and the whole frame's solution."""

    weighted: WeightedFrame = field(kw_only=True)
    biases: dict[int, float] = field(default_factory=dict)  # those that the estimates found

    in_memory: ClassVar[bool] = False

    @cached_property
    def sizes(self) -> list[ArmSize]:
        return [self.weighted.size(arm) for arm in range(len(self.weighted.solution))]

    @property
    def nobs(self) -> int:
        return self.weighted.coordinates.builder.counts.rows

    def frame_weights(self) -> Any:
        """Return the weights as a lazy Series on the frame's partitions."""
        frame, weights = (
            self.weighted.passes.frame,
            partial(partition_weights, self.weighted.coordinates),
        )
        return frame.map_partitions(
            weights, meta=pd.Series([], make_meta(frame).index, float, "weights")
        )

    def with_rows(self, use: str) -> Fit:
        raise unsupported(use)

    @cached_property
    def determined_by(self) -> list[str]:
        if not self.has_outcome or self.constant is not None:
            return []
        plain, whole = (
            self.weighting.plain,
            reduce(add, (a.scatter for a in self.weighted.moments.arms)),
        )
        scale = np.append(plain.scale, 1)
        fitted = model_of(
            0,
            "base",
            replace(whole, products=whole.products * scale * scale[:, None]),
            plain.scale,
        ).fitted
        if fitted.moments**2 @ (1 / fitted.eigenvalues) < (1 - 1e-8) * whole.cov[-1, -1]:
            return []
        return [
            self.design.names[j] for j in determining_columns(plain.all_points(), self.outcome)
        ]

    def arm_estimates(self, effective: Array | None) -> Estimates:
        cov_type = self.options.cov_type
        choices = choose(self.weighted, cov_type, self.options.augment, self.response.risk)
        self.biases.update(
            {
                arm: self.weighted.mean(arm) - choice.estimate.mean + choice.bias
                for arm, choice in choices.items()
                if self.options.augment or choice.bias
            }
        )
        return summed_estimates(self.weighted, choices, cov_type == "auto", effective)

    def arm_biases(self) -> Array:
        weighted, known = self.weighted, self.biases
        rest = corrections(
            weighted, [a for a in weighted.reweighted if a not in known], self.response.risk
        )
        known = known | {arm: weighted.mean(arm) - found.mean for arm, found in rest.items()}
        return np.array([known.get(arm, 0.0) for arm in range(len(weighted.solution))])

    @cached_property
    def check(self) -> FormulaCheck:
        count = len(self.parameters.headline)
        obstacle = "that needs the rows in memory, so do it on a sample of them"
        return FormulaCheck([], np.empty(0), np.empty((0, count)), np.zeros(count), obstacle)

    def described(self, ks: bool, extra: Array | None = None) -> Description:
        return described(self.weighted, ks)

    @cached_property
    def distances(self) -> tuple[float, float]:
        plain, moments = self.weighting.plain, self.weighted.moments
        before = (
            np.array([arm.scatter.means[:-1] for arm in moments.arms]) - plain.target
        ) * plain.scale
        gaps = [gap_contrasts(each) for each in (before, self.weighting.imbalance.gaps)]
        return farthest(plain, gaps, summed_root(moments, plain.scale))


def fit_partitions(
    frame: Any, caller: Mapping[str, Any], given: dict[str, Any], one_sample: bool
) -> DaskFit:
    """Check the arguments, and make all the passes that the estimates take."""
    request = read_request(make_meta(frame), caller, given, one_sample)
    passes = Passes(frame[request.columns])
    with progress_bar("Passes over the frame", unit=" passes") as passes.bar:
        fit = _fit(request, passes)
        if fit.has_outcome:
            _ = fit.estimates
    passes.bar = None
    return fit


def _fit(request: Request, passes: Passes) -> DaskFit:
    reader = with_centres(Reader(request.roles, request.has_others), passes)
    moments = sum_moments(
        request, BasisBuilder(reader, count_levels(request, reader, passes)), passes
    )
    options = check_options(moments.design, **request.arguments)
    (plain, constant), settings = frame_problem(moments, options.focal), options.settings
    unit_free = isinstance(settings.metric, str)
    root = metric_root(settings.metric, lambda: summed_root(moments, plain.scale))
    coordinates = Coordinates(moments.builder, plain.target, plain.scale, root, settings.loss)
    coordinates, solution = solve_arms(moments, plain, coordinates, settings, passes)
    weighted = weigh(moments, coordinates, passes, solution, options.focal)
    means = np.array([weighted.basis_moments(arm)[0] for arm in range(len(solution))])
    imbalance = measure(plain, (means - plain.target) * plain.scale, constant, root, unit_free)
    weights = np.concatenate([arm.weights for arm in solution])
    weighting = Weighting(settings, plain, plain, root, solution, weights, imbalance)
    return DaskFit(moments.design, options, weighting, weighted=weighted)
