"""The summaries of a fit and of its bootstrap."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import zip_longest

import numpy as np

from mbpandas.design.design import arm_titles
from mbpandas.errors import listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.bootstrap import Bootstrap
from mbpandas.fitting.cautions.inheritance import bootstrap_cautions, fit_cautions
from mbpandas.fitting.diagnostics import arm_figures
from mbpandas.fitting.fit import Fit
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.variance.sandwich import POWERS
from mbpandas.report import names
from mbpandas.report.notes import (
    attrition_notes,
    bias_notes,
    caution_notes,
    inherited_notes,
    outcome_use_notes,
)
from mbpandas.utils.notes import Fact
from mbpandas.utils.number_format import fixed, general, least_unit, scaled, whole
from mbpandas.utils.sample import Array
from mbpandas.weighting.imbalance import MAX_GAP
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.methods.mb import gmim

Facts = list[tuple[str, Cell]]
ARMS_TOPIC = "arms"


def one_line(fit: Fit) -> str:
    """Return the results' repr."""
    parts = [f"method {fit.options.settings.method}", f"{fit.nobs:,} rows"]
    if fit.has_outcome:
        name, value, error = (
            fit.estimates.names[0],
            fit.estimates.values[0],
            fit.estimates.errors[0],
        )
        parts.insert(0, f"{name} {scaled(value, error)} (SE {scaled(error, error)})")
    parts.append("balanced" if fit.balanced else "NOT balanced")
    return f"<BalancingResults: {', '.join(parts)}; see .summary()>"


def summarize(fit: Fit, alpha: float) -> Summary:
    """Lay out what was estimated, on which rows, and whether to trust it."""
    design = fit.design
    grids = [fact_grid(subject(fit), _evidence(fit))]
    if fit.has_outcome:
        limits = fit.estimates.limits(alpha)
        grids.append(coefficient_grid(fit.estimates, limits, alpha, tests=True))
    notes = [*caution_notes(fit_cautions(fit)), *bias_notes(fit)]
    grids.append(arm_grid(fit))
    if design.strata:
        grids.append(_strata(fit))
    notes += [*design.notes, *attrition_notes(design), *_method_notes(fit), _glossary(fit)]
    return Summary(f"{METHODS[fit.options.settings.method].title}: results", grids, notes)


def summarize_bootstrap(bootstrap: Bootstrap, alpha: float, method: str) -> Summary:
    """Lay out the estimates with the bootstrap's standard errors and intervals."""
    fit, roles = bootstrap.fit, bootstrap.fit.design.roles
    facts: Facts = [
        ("Bootstrap", bootstrap.kind),
        (
            "Resampled",
            f"clusters of {names.cluster_title(fit.design)}" if "cluster" in roles else "rows",
        ),
        ("Replicates", whole(bootstrap.reps)),
        ("Failed", whole(bootstrap.failed)),
        ("Intervals", "BCa" if method == "bca" else method),
        ("Balance", verdict(fit)),
    ]
    limits = bootstrap.limits(alpha, method)
    table = coefficient_grid(bootstrap.estimates, limits, alpha, tests=method == "normal")
    analysis, cautions = bootstrap.analysis, bootstrap_cautions(bootstrap)
    notes = (
        inherited_notes(fit, cautions, analysis.outcome)
        if analysis
        else caution_notes(cautions)
    )
    notes.append("The weights were refitted in each replicate, on the same basis and metric.")
    if fit.options.cov_type == "conditional":
        notes.append(
            "Resampling the rows gives intervals for the population, not conditional ones."
        )
    notes += ["The terms that the search found were held fixed."] * bool(fit.design.found)
    notes += ["The learner's predictions were held fixed."] * (fit.options.learner is not None)
    title = f"{(analysis or METHODS[fit.options.settings.method]).title}: bootstrap"
    left = subject_of(fit, analysis)
    return Summary(title, [fact_grid(left, facts), table], notes)


def fact_grid(left: Facts, right: Facts) -> Grid:
    """Set two lists of facts side by side."""
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Grid(None, [[a and f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in pairs])


def subject(fit: Fit, outcome: str | None = None) -> Facts:
    """Say what was estimated: of the fit's own outcome, or on its weights of another."""
    design, settings = fit.design, fit.options.settings
    roles, labels = design.roles, design.arms.labels
    facts: Facts = [("Outcome", outcome or roles.get("outcome", "none"))]
    facts += [("Outcome is 1 for", roles["event"])] if "event" in roles and not outcome else []
    if len(labels) > 1:
        facts += [("Estimand", fit.options.estimand), ("Treatment", roles["treatment"])]
    if fit.has_overall_arms:
        facts += [("Treated / control", f"{labels[-1]} / {labels[0]}")] * (len(labels) == 2)
        if design.treatment_values is not None:
            role = design.wording.treatment_role
            facts.append((role.capitalize(), roles[role]))
        facts.append(("Target", names.target_title(design, fit.options.focal)))
    if (external := design.sample.external) and not (external.means_only or external.shared):
        facts.append(
            ("Target weights", roles.get("target_weight", "equal") + ", exact" * external.exact)
        )
    titles = {"sample_weight": "Sampling weights", "freq_weight": "Frequency weights"}
    titles |= {
        "base_weight": "Base weights",
        "design_strata": "Design strata",
        "fpc": "FPC",
        "by": "Strata",
        "stratum": "Stratum",
    }
    facts += [(title, roles[role]) for role, title in titles.items() if role in roles]
    if "loss" in METHODS[settings.method].options:
        metric = settings.metric if isinstance(settings.metric, str) else "given"
        facts.append(("Metric, loss", f"{metric}, {settings.loss.replace('_', ' ')}"))
    if settings.min_ess:
        facts.append(("Least ESS", f"{settings.min_ess[0]:g}"))
    if settings.max_weight:
        facts.append(("Weights capped at", f"{settings.max_weight:g}"))
    if "outcome" in roles and not outcome:
        how = "yes" if fit.options.learner is None else type(fit.options.learner).__name__
        facts.append(("Augmented", how if fit.options.augment else "no"))
    return facts


def subject_of(fit: Fit, analysis: Analysis | None) -> Facts:
    """Say what a fit estimated, or an analysis on its weights."""
    if analysis is None:
        return subject(fit)
    return [*subject(fit, analysis.outcome), *fact_rows(analysis.facts)]


def fact_rows(facts: Iterable[Fact]) -> Facts:
    """Return facts as the head of a summary shows them."""
    return [(fact.title, fact.text) for fact in facts]


def verdict(fit: Fit) -> str:
    if not fit.weighting.plain.scale.any():
        return "no covariates"
    return "reached" if fit.balanced else "NOT reached"


def _evidence(fit: Fit) -> Facts:
    design = fit.design
    facts: Facts = [("Rows", whole(fit.nobs))]
    facts += [("Rows dropped", whole(design.dropped))] * bool(design.dropped)
    if attrition := design.attrition:
        facts.append(("Rows without outcome", whole(attrition.count)))
        facts.append(("Of them in the target", whole(attrition.in_target)))
    facts += [
        ("Effective rows", fixed(arm_figures(fit)["ess"].sum(), 1)),
        ("Basis columns", whole(len(design.names))),
        *([("Found by search", whole(len(design.found.terms)))] if design.found else []),
        ("Balance", verdict(fit)),
        ("GMIM", general(fit.gmim)),
        ("MD (before)", general(fit.distances[0])),
        ("MIM (after)", general(fit.distances[1])),
    ]
    if design.sample.outcome is not None:
        facts += interval_facts(fit, fit.estimates)
    return facts


def interval_facts(fit: Fit, estimates: Estimates, peers: bool = False) -> Facts:
    """Say which interval is shown, and on how many units it rests."""
    design = fit.design
    facts: Facts = [("Interval", interval_title(estimates, fit.options.cov_type, peers))]
    for role, codes in (
        ("cluster", design.sample.cluster),
        ("crossed", design.sample.crossed),
    ):
        if codes is not None:
            facts.append((f"Clusters ({design.roles[role]})", whole(codes.max() + 1)))
    if (
        (external := design.sample.external)
        and "cluster" in design.roles
        and not (external.means_only or external.shared)
    ):
        count = "none" if external.cluster is None else whole(external.cluster.max() + 1)
        facts.append(("Target's clusters", count))
    return facts


def interval_title(estimates: Estimates, cov_type: str, peers: bool = False) -> str:
    """Say which interval the first estimate has, or all if they are ``peers``."""
    if estimates.dof is None:
        return f"normal, {cov_type}" if cov_type in POWERS else "none"
    if estimates.risks is not None:
        name = "Wilson" if len(estimates.values) == 1 else "Newcombe-Wilson"
        return "conditional Wilson" if cov_type == "conditional" else name
    df = estimates.df[0]
    kind = "robust" if cov_type == "auto" else cov_type
    if np.isinf(df):
        return "conditional normal" if cov_type == "conditional" else "normal"
    ends = (estimates.df.min(), estimates.df.max()) if peers else (df,)
    texts = dict.fromkeys(str(general(end) if end < 100 else whole(end)) for end in ends)
    return f"{kind} t, {' to '.join(texts)} df"


def coefficient_grid(estimates: Estimates, limits: Array, alpha: float, tests: bool) -> Grid:
    values, errors, z = estimates.values, estimates.errors, estimates.statistics
    unit, letter = least_unit(errors), "z" if estimates.dof is None else "t"
    # A score interval's p-value is not that of the estimate over its standard error.
    headers = [letter, f"P>|{letter}|" if estimates.risks is None else "p-value"]
    first = int(estimates.risks is not None) if tests else 2
    rows: list[list[Cell]] = []
    for j, (name, p) in enumerate(zip(estimates.names, estimates.pvalues(), strict=True)):
        cells = [scaled(value, unit) for value in (values[j], errors[j], *limits[j])]
        rows.append([name, *cells[:2], *[fixed(z[j]), fixed(p)][first:], *cells[2:]])
    bounds = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Grid(["", "coef", "std err", *headers[first:], *bounds], rows)


def arm_grid(fit: Fit) -> Grid:
    """Lay out each arm's size, and how even and how balanced its weights are."""
    gaps, arms = np.abs(fit.weighting.imbalance.gaps).max(axis=1), arm_figures(fit)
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
        for title, arm, gap in zip(arm_titles(fit.design), arms.itertuples(), gaps, strict=True)
    ]
    header = ["Arm", "rows", "effective", "max weight", "GMIM", "max gap", "delta"]
    width = len(header) - bool(arms["delta"].isna().all())
    return Grid(header[:width], [row[:width] for row in rows], ARMS_TOPIC)


def _strata(fit: Fit) -> Grid:
    design = fit.design
    shown = fit.parameters.headline if design.sample.outcome is not None else ()
    header = ["Stratum", "rows", "effective", "share"]
    header += [text for j in shown for text in (fit.parameters.names[j], "std err")]
    rows: list[list[Cell]] = []
    for name, part, own in zip(
        design.sample.stratum_names,
        fit.weighting.strata,
        fit.strata.values(),
        strict=True,
    ):
        figures = [
            scaled(v[j], least_unit(fit.estimates.errors))
            for j in shown
            for v in (own.estimates.values, own.estimates.errors)
        ]
        sizes = [
            whole(len(own.design.rows)),
            fixed(arm_figures(own)["ess"].sum(), 1),
            fixed(part.share),
        ]
        rows.append([name, *sizes, *figures, verdict(own)])
    return Grid([*header, "balance"], rows)


def _method_notes(fit: Fit) -> list[str]:
    weighting, titles = fit.weighting, arm_titles(fit.design)
    notes = outcome_use_notes(fit)
    for arm, solution in enumerate(weighting.solution):
        if solution.selected is not None:
            chosen = [fit.design.names[j] for j in solution.selected]
            notes.append(
                f"Balanced {len(chosen):,} of {len(fit.design.names):,} columns for "
                f"{titles[arm]}: {listing(chosen) or 'none'}."
            )
        if not np.isnan(solution.tolerance):
            notes.append(
                f"Tolerance for {titles[arm]}: {solution.tolerance:.3g} standard deviations."
            )
    problem, method = weighting.problem, fit.options.settings.method
    if METHODS[method].expand and "delta" in METHODS[method].options and weighting.solution:
        total = sum(
            gmim(problem.points(a), weighting.solution[a].weights) for a in problem.reweighted
        )
        notes.append(
            f"GMIM on the {len(problem.scale):,} {method} columns is {total:.3g}. The "
            "figures above are for the formula's columns."
        )
    return notes


def _glossary(fit: Fit) -> str:
    between = "the arms" if fit.parameters.contrasts else "the sample and the target"
    note = (
        "GMIM is the squared distance of the weighted means from the target's. Balance needs "
        f"a GMIM of at most {fit.weighting.imbalance.limit:.3g}, and no gap above "
        f"{MAX_GAP}. MD and MIM are squared Mahalanobis distances between {between}. Gaps "
        "are in pooled standard deviations."
    )
    if fit.design.sample.outcome is None or not fit.parameters.contrasts:
        return note
    which = "POM0 and POM1 are the mean outcomes under control and treatment"
    if fit.parameters.contrasts > 1:
        which = "POM is the mean outcome under an arm"
    if fit.options.cov_type == "conditional":
        which += ". Intervals are for the target's rows at hand, not for their population"
    return f"{which}. {note}"
