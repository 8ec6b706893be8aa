"""A `Fit` whose figures come from sums over a Dask frame's partitions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add, attrgetter
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from mbpandas.dask.arguments import Request, read_request, unsupported
from mbpandas.dask.arm import over_arms
from mbpandas.dask.balance import described
from mbpandas.dask.coordinates import Coordinates, PartitionRows
from mbpandas.dask.passes import Passes
from mbpandas.dask.reading.basis import BasisBuilder
from mbpandas.dask.reading.expressions import Reader, with_centres
from mbpandas.dask.reading.levels import count_levels
from mbpandas.dask.reading.moments import sum_moments
from mbpandas.dask.ridge import summed_regression
from mbpandas.dask.shared_passes import SharedPasses
from mbpandas.dask.solver import frame_problem, solve_arms, summed_root
from mbpandas.dask.variance import summed_estimates
from mbpandas.dask.weights import WeightedFrame, partition_weights, weigh
from mbpandas.design.columns.lookup import Frame
from mbpandas.errors import DataWarning, warn
from mbpandas.fitting.fit import ArmSize, Fit
from mbpandas.fitting.options import check_options
from mbpandas.inference.augmentation.correction import remaining_bias
from mbpandas.inference.balance import Description
from mbpandas.inference.diagnostics import determining_columns
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.variance.default_interval import estimate_arm, given_covariates
from mbpandas.search.formula_check import FormulaCheck
from mbpandas.utils.memo import cached_property
from mbpandas.utils.parallel import progress_bar
from mbpandas.utils.sample import Array, Matrix
from mbpandas.weighting.imbalance import farthest, gap_contrasts, measure
from mbpandas.weighting.metric import metric_root
from mbpandas.weighting.strata import Weighting


@dataclass(frozen=True, eq=False)
class DaskFit(Fit):
    """Its design and weighting hold a sample of the rows, and the whole frame's solution."""

    weighted: WeightedFrame = field(kw_only=True)
    biases: dict[int, float] = field(default_factory=dict)  # by arm, as the estimates give them

    in_memory: ClassVar[bool] = False

    @cached_property
    def sizes(self) -> list[ArmSize]:
        return [self.weighted.size(arm) for arm in range(len(self.weighted.solution))]

    @property
    def nobs(self) -> int:
        return self.weighted.coordinates.builder.counts.rows

    def arm_clusters(self) -> list[int]:
        if self.design.sample.cluster is None:
            return []
        return [int(np.count_nonzero(arm.clusters)) for arm in self.weighted.moments.arms]

    def with_plain_sandwich(self) -> Self:
        return replace(super().with_plain_sandwich(), biases={})

    def frame_weights(self) -> Any:
        """Return the weights as a lazy Series on the frame's partitions."""
        if self.weighted.coordinates.builder.counts.index_repeats:
            warn(
                "This frame's index repeats, so ddf.assign(w=res.weights) can put weights on "
                "the wrong rows. Use res.assign_weights(ddf).",
                DataWarning,
            )
        frame = self.weighted.passes.frame
        weights = partial(partition_weights, self.weighted.coordinates)
        return frame.map_partitions(
            weights, meta=pd.Series([], make_meta(frame).index, float, "weights")
        )

    def assign_weights(self, data: Any, name: str) -> Any:
        """Work out each partition's weights from its own rows, so that no index is needed."""
        columns = list(self.weighted.passes.frame.columns)
        coordinates = self.weighted.coordinates
        assign = partial(_with_weights, coordinates, columns, name)
        frame = Frame(data if isinstance(data, pd.DataFrame) else make_meta(data))
        for label in columns:
            frame.series(label)  # This raises if the column is absent.
        if isinstance(data, pd.DataFrame):
            return assign(data)
        return data.map_partitions(assign, meta=frame.data.assign(**{name: 0.0}))

    def require_in_memory(self, use: str) -> Fit:
        raise unsupported(use)

    @cached_property
    def determined_by(self) -> list[str]:
        if not self.has_outcome or self.constant is not None:
            return []
        plain = self.weighting.plain
        whole = reduce(add, (a.scatter for a in self.weighted.moments.arms))
        scale = np.append(plain.scale, 1)
        scatter = replace(whole, products=whole.products * scale * scale[:, None])
        fitted = summed_regression(scatter, plain.all_points(), attrgetter("sample_weight"))
        explained = fitted.moments**2 @ (1 / fitted.eigenvalues)
        if explained < (1 - 1e-8) * whole.cov[-1, -1]:
            return []
        return [
            self.design.names[j] for j in determining_columns(plain.all_points(), self.outcome)
        ]

    def arm_estimates(self, effective: Array | None) -> Estimates:
        weighted = self.weighted
        options = self.options
        estimate = partial(
            estimate_arm,
            cov_type=options.cov_type if options.plain_sandwich else "auto",
            augment=options.augment,
            risk=self.response.risk,
        )
        estimates = over_arms(weighted, weighted.reweighted, estimate)
        for arm, arm_estimate in estimates.items():
            if options.augment or arm_estimate.bias:
                self.biases[arm] = weighted.mean(arm) - arm_estimate.mean + arm_estimate.bias
        if options.cov_type == "conditional":
            focal = [arm for arm in range(len(self.sizes)) if arm not in estimates]
            estimates |= over_arms(weighted, focal, given_covariates)
        return summed_estimates(weighted, estimates, options.cov_type, effective)

    def arm_biases(self) -> Array:
        pending = [arm for arm in self.weighted.reweighted if arm not in self.biases]
        self.biases.update(
            over_arms(self.weighted, pending, partial(remaining_bias, risk=self.response.risk))
        )
        return np.array([self.biases.get(arm, 0.0) for arm in range(len(self.sizes))])

    def _check(self) -> FormulaCheck:
        rows = len(self.design.rows)
        return replace(super()._check(), sampled=rows if rows < self.nobs else 0)

    def heaviest_row(self, arm: int) -> Array:
        return self.weighted.sums[arm]["largest"].row

    def arm_total(self, arm: int, function: Callable[[Matrix, Array], Array]) -> Array:
        shared = SharedPasses(self.weighted.passes, self.weighted.coordinates)
        return shared.run([partial(shared.total, [arm], partial(_on_basis, function))])[0]

    def described(self, ks: bool, extra: Array | None = None) -> Description:
        return described(self.weighted, ks)

    @cached_property
    def distances(self) -> tuple[float, float]:
        plain = self.weighting.plain
        moments = self.weighted.moments
        means = np.array([arm.scatter.means[:-1] for arm in moments.arms])
        before = (means - plain.target) * plain.scale
        gaps = [gap_contrasts(before), gap_contrasts(self.weighting.imbalance.gaps)]
        return farthest(plain, gaps, summed_root(moments, plain.scale))


def _with_weights(
    coordinates: Coordinates, columns: list[Any], name: str, part: pd.DataFrame
) -> pd.DataFrame:
    return part.assign(**{name: partition_weights(coordinates, part[columns]).to_numpy()})


def _on_basis(function: Callable[[Matrix, Array], Array], rows: PartitionRows) -> Array:
    return function(rows.x, rows.weights)


def fit_partitions(
    frame: Any, caller: Mapping[str, Any], arguments: dict[str, Any], one_sample: bool
) -> DaskFit:
    """Check the arguments, and make all the passes that the estimates take."""
    request = read_request(make_meta(frame), caller, arguments, one_sample)
    passes = Passes(frame[request.columns])
    with progress_bar("Passes over the frame", unit=" passes") as passes.bar:
        fit = _fit(request, passes)
        if fit.has_outcome:
            _ = fit.estimates
    passes.bar = None
    return fit


def _fit(request: Request, passes: Passes) -> DaskFit:
    reader = with_centres(Reader(request.roles, request.has_unused_columns), passes)
    builder = BasisBuilder(reader, count_levels(request, reader, passes))
    moments = sum_moments(request, builder, passes)
    options = check_options(moments.design, **request.arguments)
    plain, constant = frame_problem(moments, options.focal)
    settings = options.settings
    unit_free = isinstance(settings.metric, str)
    root = metric_root(settings.metric, lambda: summed_root(moments, plain.scale))
    masses = [arm.scatter.mass for arm in moments.arms]
    coordinates = Coordinates(
        moments.builder, plain.target, plain.scale, root, settings.loss, masses
    )
    coordinates, solution = solve_arms(moments, plain, coordinates, settings, passes)
    weighted = weigh(moments, coordinates, passes, plain, solution)
    means = np.array([weighted.basis_moments(arm)[0] for arm in range(len(solution))])
    imbalance = measure(plain, (means - plain.target) * plain.scale, constant, root, unit_free)
    weights = np.concatenate([arm.weights for arm in solution])
    weighting = Weighting(settings, plain, plain, root, solution, weights, imbalance)
    return DaskFit(moments.design, options, weighting, weighted=weighted)
