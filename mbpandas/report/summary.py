"""The summaries of a fit and of its bootstrap."""

from __future__ import annotations

from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from mbpandas.errors import listing
from mbpandas.inference import intervals
from mbpandas.report import advice, names
from mbpandas.report.formats.cells import Cell, fixed, general, least_unit, scaled, whole
from mbpandas.report.formats.document import Grid, Summary
from mbpandas.sample import Array
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.methods.mb import gmim

if TYPE_CHECKING:
    from mbpandas.results.balancing import BalancingResults
    from mbpandas.results.bootstrap import BootstrapResults

Facts = list[tuple[str, Cell]]


def one_line(results: BalancingResults) -> str:
    """Return the results' repr."""
    parts = [f"method {results.method}", f"{results.nobs:,} rows"]
    if results.model.endog_names is not None:
        name, value, error = results.params.index[0], results._values[0], results._errors[0]
        parts.insert(0, f"{name} {scaled(value, error)} (SE {scaled(error, error)})")
    parts.append("balanced" if results.balanced else "NOT balanced")
    return f"<BalancingResults: {', '.join(parts)}; see .summary()>"


def summarize(results: BalancingResults, alpha: float) -> Summary:
    """Lay out what was estimated, on which rows, and whether to trust it."""
    design, options = results._design, results._options
    grids = [_facts(_subject(results), _evidence(results))]
    notes = [
        message for _, message in advice.concerns(design, results._weighting, options.augment)
    ]
    if design.sample.outcome is not None:
        limits = intervals.normal_limits(results._values, results._errors, alpha)
        grids.append(_coefficients(results, results._errors, limits, alpha, tests=True))
        notes += [*_bias_notes(results), *advice.few_clusters(design)]
    grids.append(_arms(results))
    if design.strata:
        grids.append(_strata(results))
    notes += [*design.notes, *_method_notes(results), _glossary(results)]
    return Summary(f"{METHODS[results.method].title}: results", grids, notes)


def summarize_bootstrap(bootstrap: BootstrapResults, alpha: float, method: str) -> Summary:
    """Lay out the estimates with the bootstrap's standard errors and intervals."""
    results = bootstrap.results
    design, errors = results._design, bootstrap.bse.to_numpy()
    facts: Facts = [
        ("Bootstrap", bootstrap.kind),
        (
            "Resampled",
            f"clusters of {design.roles['cluster']}" if "cluster" in design.roles else "rows",
        ),
        ("Replicates", whole(bootstrap.reps)),
        ("Failed", whole(bootstrap.n_failed)),
        ("Intervals", "BCa" if method == "bca" else method),
        ("Balance", _verdict(results)),
    ]
    table = _coefficients(
        results, errors, bootstrap._limits(alpha, method), alpha, method == "normal"
    )
    notes = [advice.failed_replicates(bootstrap.n_failed, bootstrap.reps)] * bool(
        bootstrap.n_failed
    )
    notes += filter(None, [bootstrap._shift_note(), *advice.few_clusters(design)])
    notes.append("The weights were refitted in each replicate, on the same basis and metric.")
    title = f"{METHODS[results.method].title}: bootstrap"
    return Summary(title, [_facts(_subject(results), facts), table], notes)


def _facts(left: Facts, right: Facts) -> Grid:
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Grid(None, [[a and f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in pairs])


def _subject(results: BalancingResults) -> Facts:
    design, settings = results._design, results._options.settings
    roles, labels = design.roles, design.arms.labels
    facts: Facts = [("Outcome", roles.get("outcome", "none"))]
    if len(labels) > 1:
        facts += [("Estimand", results.estimand), ("Treatment", roles["treatment"])]
    if len(labels) == 2:
        facts.append(("Treated / control", f"{labels[1]} / {labels[0]}"))
    facts.append(("Target", names.target_title(design, results._options.focal)))
    titles = {"sample_weight": "Sampling weights", "by": "Strata", "stratum": "Stratum"}
    facts += [(title, roles[role]) for role, title in titles.items() if role in roles]
    if "loss" in METHODS[settings.method].options:
        metric = settings.metric if isinstance(settings.metric, str) else "given"
        facts.append(("Metric, loss", f"{metric}, {settings.loss.replace('_', ' ')}"))
    if "outcome" in roles:
        facts.append(("Augmented", "yes" if results._options.augment else "no"))
    return facts


def _verdict(results: BalancingResults) -> str:
    return "reached" if results.balanced else "NOT reached"


def _evidence(results: BalancingResults) -> Facts:
    design = results._design
    facts: Facts = [("Rows", whole(results.nobs))]
    facts += [("Rows dropped", whole(design.dropped))] * bool(design.dropped)
    facts += [
        ("Effective rows", fixed(results.arms["ess"].sum(), 1)),
        ("Basis columns", whole(len(design.names))),
        ("Balance", _verdict(results)),
        ("GMIM", general(results.gmim)),
        ("MD (before)", general(results.md)),
        ("MIM (after)", general(results.mim)),
    ]
    if design.sample.outcome is not None:
        facts.append(("Covariance", results.cov_type))
        if design.sample.cluster is not None:
            facts.append(
                (
                    f"Clusters ({design.roles['cluster']})",
                    whole(design.sample.cluster.max() + 1),
                )
            )
    return facts


def _coefficients(
    results: BalancingResults, errors: Array, limits: Array, alpha: float, tests: bool
) -> Grid:
    values, unit = results._values, least_unit(errors)
    z = intervals.z_values(values, errors)
    rows: list[list[Cell]] = []
    for j, (name, p) in enumerate(
        zip(results._parameters.names, intervals.p_values(z), strict=True)
    ):
        cells = [scaled(value, unit) for value in (values[j], errors[j], *limits[j])]
        rows.append([name, *cells[:2], *[fixed(z[j]), fixed(p)] * tests, *cells[2:]])
    bounds = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Grid(["", "coef", "std err", *["z", "P>|z|"] * tests, *bounds], rows)


def _arms(results: BalancingResults) -> Grid:
    gaps, arms = np.abs(results._weighting.imbalance.gaps).max(axis=1), results.arms
    rows: list[list[Cell]] = [
        [
            title,
            whole(arm.nobs),
            fixed(arm.ess, 1),
            general(arm.max_weight),
            general(arm.gmim),
            fixed(gap),
            general(arm.delta),
        ]
        for title, arm, gap in zip(
            names.arm_titles(results._design), arms.itertuples(), gaps, strict=True
        )
    ]
    header = ["Arm", "rows", "effective", "max weight", "GMIM", "max gap", "delta"]
    width = len(header) - bool(arms["delta"].isna().all())
    return Grid(header[:width], [row[:width] for row in rows])


def _strata(results: BalancingResults) -> Grid:
    design = results._design
    shown = results._parameters.headline if design.sample.outcome is not None else ()
    header = ["Stratum", "rows", "effective", "share"]
    header += [text for j in shown for text in (results._parameters.names[j], "std err")]
    rows: list[list[Cell]] = []
    for name, part, own in zip(
        design.sample.stratum_names,
        results._weighting.strata,
        results.strata.values(),
        strict=True,
    ):
        figures = [
            scaled(v[j], least_unit(results._errors))
            for j in shown
            for v in (own._values, own._errors)
        ]
        sizes = [whole(own.nobs), fixed(own.arms["ess"].sum(), 1), fixed(part.share)]
        rows.append([name, *sizes, *figures, _verdict(own)])
    return Grid([*header, "balance"], rows)


def _bias_notes(results: BalancingResults) -> list[str]:
    shown = list(results._parameters.headline)
    bias, errors = results._bias[shown], results._errors[shown]
    sizes = np.abs(bias) / np.where(errors > 0, errors, np.inf)
    j = int(sizes.argmax())
    amount = f"{scaled(bias[j], least_unit(errors))} ({sizes[j]:.2f} standard errors)"
    name = results._parameters.names[j]
    if results._options.augment:
        return [f"Augmentation took an estimated bias of {amount} off the {name}."]
    note = f"Estimated bias of the {name} from remaining imbalance: {amount}."
    if sizes[j] > advice.LARGE_BIAS:
        note += " That is large beside the standard error: use augment=True to correct it."
    return [note]


def _method_notes(results: BalancingResults) -> list[str]:
    weighting, titles = results._weighting, names.arm_titles(results._design)
    notes = []
    for arm, solution in enumerate(weighting.solution):
        if solution.selected is not None:
            chosen = [results._design.names[j] for j in solution.selected]
            notes.append(
                f"Balanced {len(chosen):,} of {len(results._design.names):,} columns for "
                f"{titles[arm]}: {listing(chosen)}."
            )
        if not np.isnan(solution.tolerance):
            notes.append(
                f"Tolerance for {titles[arm]}: {solution.tolerance:g} standard deviations."
            )
    if METHODS[results.method].expand and weighting.solution:
        problem = weighting.problem
        total = sum(
            gmim(problem.points(a), weighting.solution[a].weights) for a in problem.reweighted
        )
        notes.append(
            f"GMIM on the {len(problem.scale):,} {results.method} columns is {total:.3g}. The "
            "figures above are for the formula's columns."
        )
    return notes


def _glossary(results: BalancingResults) -> str:
    between = "the arms" if results._parameters.contrasts else "the sample and the target"
    note = (
        "GMIM is the squared distance of the weighted means from the target's; the limit for "
        f"balance is {results._weighting.imbalance.limit:.3g}. MD and MIM are squared "
        f"Mahalanobis distances between {between}. Gaps are in pooled standard deviations."
    )
    if results._design.sample.outcome is None or not results._parameters.contrasts:
        return note
    which = "POM0 and POM1 are the mean outcomes under control and treatment"
    if results._parameters.contrasts > 1:
        which = "POM is the mean outcome under an arm"
    return f"{which}. {note}"
