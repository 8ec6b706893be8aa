"""The summaries of a fit and of its bootstrap."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import zip_longest

import numpy as np

from mbpandas.design.design import arm_titles
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.bootstrap import Bootstrap
from mbpandas.fitting.cautions.inheritance import bootstrap_cautions, fit_cautions
from mbpandas.fitting.diagnostics import arm_figures
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.wide_errors import wide_error
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.variance.sandwich import POWERS
from mbpandas.report import names
from mbpandas.report.coefficients import coefficient_grid
from mbpandas.report.notes import (
    attrition_notes,
    bias_notes,
    caution_notes,
    glossary,
    inherited_notes,
    method_notes,
    pooling_notes,
    skew_notes,
    wide_error_notes,
)
from mbpandas.utils.notes import Fact
from mbpandas.utils.number_format import fixed, general, least_unit, scaled, whole
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.strata import Weighting

Facts = list[tuple[str, Cell]]
ARMS_TOPIC = "arms"
# The head of a summary names the columns that have these roles, under these titles.
ROLE_TITLES = {
    "sample_weight": "Sampling weights",
    "freq_weight": "Frequency weights",
    "base_weight": "Base weights",
    "design_strata": "Design strata",
    "fpc": "FPC",
    "by": "Strata",
    "stratum": "Stratum",
}


def one_line(fit: Fit) -> str:
    """Return the results' repr."""
    parts = [f"method {fit.options.settings.method}", f"{fit.nobs:,} rows"]
    if fit.has_outcome:
        name = fit.estimates.names[0]
        value = fit.estimates.values[0]
        error = fit.estimates.errors[0]
        parts.insert(0, f"{name} {scaled(value, error)} (SE {scaled(error, error)})")
    if fit.design.has_covariates:
        parts.append("balanced" if fit.balanced else "NOT balanced")
    return f"<BalancingResults: {', '.join(parts)}; see .summary()>"


def summarize(fit: Fit, alpha: float) -> Summary:
    """Lay out what was estimated, on which rows, and whether to trust it."""
    design = fit.design
    grids = [fact_grid(subject(fit), _evidence(fit))]
    if fit.has_outcome:
        limits = fit.estimates.limits(alpha)
        grids.append(coefficient_grid(fit.estimates, limits, alpha, tests=True))
    notes = [*caution_notes(fit_cautions(fit)), *bias_notes(fit), *skew_notes(fit)]
    if fit.has_outcome:
        notes += wide_error_notes(wide_error([(fit, None)]))
        notes += pooling_notes(design, fit.estimates)
    grids.append(arm_grid(fit))
    if design.strata:
        grids.append(_strata_grid(fit))
    notes += [*design.notes, *attrition_notes(design), *method_notes(fit), glossary(fit)]
    return Summary(f"{METHODS[fit.options.settings.method].title}: results", grids, notes)


def summarize_bootstrap(bootstrap: Bootstrap, alpha: float, method: str) -> Summary:
    """Lay out the estimates with the bootstrap's standard errors and intervals."""
    fit = bootstrap.fit
    analysis = bootstrap.analysis
    resampled = "rows"
    if "cluster" in fit.design.roles:
        resampled = f"clusters of {names.cluster_title(fit.design)}"
    facts: Facts = [
        *row_facts(fit),
        ("Bootstrap", bootstrap.kind),
        ("Resampled", resampled),
        ("Replicates", whole(bootstrap.reps)),
        ("Failed", whole(bootstrap.failed)),
        ("Intervals", "BCa" if method == "bca" else method),
        ("Balance", verdict(fit)),
    ]
    limits = bootstrap.limits(alpha, method)
    grids = [
        fact_grid(subject_of(fit, analysis), facts),
        coefficient_grid(bootstrap.estimates, limits, alpha, tests=method == "normal"),
    ]
    title = analysis.title if analysis else METHODS[fit.options.settings.method].title
    return Summary(f"{title}: bootstrap", grids, _bootstrap_notes(bootstrap))


def _bootstrap_notes(bootstrap: Bootstrap) -> list[str]:
    fit = bootstrap.fit
    cautions = bootstrap_cautions(bootstrap)
    if bootstrap.analysis:
        notes = inherited_notes(fit, cautions, bootstrap.analysis.outcome)
    else:
        notes = caution_notes(cautions)
    notes.append("The weights were refitted in each replicate, on the same basis and metric.")
    if fit.options.cov_type == "conditional":
        notes.append(
            "The bootstrap's intervals are for the population. Unlike the fit's, they are "
            "not conditional on the covariates."
        )
    if fit.design.found:
        notes.append("The terms that the search found were held fixed.")
    if fit.options.learner is not None:
        notes.append("The learner's predictions were held fixed.")
    return notes


def fact_grid(left: Facts, right: Facts) -> Grid:
    """Set two lists of facts side by side."""
    pairs = zip_longest(left, right, fillvalue=("", ""))
    rows = [_fact_cells(*on_left) + _fact_cells(*on_right) for on_left, on_right in pairs]
    return Grid(None, rows)


def _fact_cells(title: str, value: Cell) -> list[Cell]:
    return [f"{title}:" if title else "", value]


def subject(fit: Fit, outcome: str | None = None) -> Facts:
    """Say what was estimated. Give ``outcome`` for a later analysis on the fit's weights."""
    roles = fit.design.roles
    facts: Facts = [("Outcome", outcome or roles.get("outcome", "none"))]
    if "event" in roles and not outcome:
        facts.append(("Outcome is 1 for", roles["event"]))
    facts += _estimand_facts(fit)
    facts += [(title, roles[role]) for role, title in ROLE_TITLES.items() if role in roles]
    facts += _setting_facts(fit)
    if "outcome" in roles and not outcome:
        facts.append(("Augmented", _augmentation(fit)))
    return facts


def _estimand_facts(fit: Fit) -> Facts:
    design = fit.design
    roles = design.roles
    labels = design.arms.labels
    facts: Facts = []
    if len(labels) > 1:
        facts += [("Estimand", fit.options.estimand), ("Treatment", roles["treatment"])]
    if fit.has_overall_arms:
        if len(labels) == 2:
            facts.append(("Treated / control", f"{labels[1]} / {labels[0]}"))
        if design.treatment_values is not None:
            role = design.wording.treatment_role
            facts.append((role.capitalize(), roles[role]))
        facts.append(("Target", names.target_title(design, fit.options.focal)))
    external = design.sample.external
    if external and not (external.means_only or external.shared):
        target_weights = roles.get("target_weight", "equal")
        if external.exact:
            target_weights += ", exact"
        facts.append(("Target weights", target_weights))
    return facts


def _setting_facts(fit: Fit) -> Facts:
    settings = fit.options.settings
    facts: Facts = []
    if "loss" in METHODS[settings.method].options:
        metric = settings.metric if isinstance(settings.metric, str) else "given"
        facts.append(("Metric, loss", f"{metric}, {settings.loss.replace('_', ' ')}"))
    if settings.min_ess:
        facts.append(("Least ESS", f"{settings.min_ess[0]:g}"))
    if settings.max_weight:
        facts.append(("Weights capped at", f"{settings.max_weight:g}"))
    return facts


def _augmentation(fit: Fit) -> str:
    if not fit.options.augment:
        return "no"
    return "yes" if fit.options.learner is None else type(fit.options.learner).__name__


def subject_of(fit: Fit, analysis: Analysis | None) -> Facts:
    """Say what a fit estimated, or an analysis on its weights."""
    if analysis is None:
        return subject(fit)
    return [*subject(fit, analysis.outcome), *fact_rows(analysis.facts)]


def fact_rows(facts: Iterable[Fact]) -> Facts:
    """Return facts as the head of a summary shows them."""
    return [(fact.title, fact.text) for fact in facts]


def verdict(fit: Fit) -> str:
    """Say whether the weights reached balance."""
    if not fit.weighting.plain.scale.any():
        return "no covariates"
    return verdict_on(fit.weighting)


def verdict_on(weighting: Weighting) -> str:
    """Word the verdict. Balance within the limits is approximate if some gap cannot close."""
    if not weighting.balanced:
        return "NOT reached"
    return "approximate" if weighting.extrapolates else "reached"


def row_facts(*fits: Fit) -> Facts:
    """Count the rows that were used, and those that were lost.

    Every summary has these facts. The fits of several imputations give ranges.
    """
    # A row that lacks its stratum belongs to none, so a stratum has the whole fit's count.
    in_stratum = "stratum" in fits[0].design.roles
    dropped = "Rows dropped, all strata" if in_stratum else "Rows dropped"
    attritions = [fit.design.attrition for fit in fits]
    counts = {
        "Rows": [fit.nobs for fit in fits],
        dropped: [fit.dropped_rows for fit in fits],
        "Rows without outcome": [lost.count if lost else 0 for lost in attritions],
    }
    return [(title, _count_range(values)) for title, values in counts.items() if any(values)]


def _count_range(counts: list[int]) -> Cell:
    least, most = min(counts), max(counts)
    return whole(least) if least == most else f"{least:,} to {most:,}"


def _evidence(fit: Fit) -> Facts:
    design = fit.design
    facts = row_facts(fit)
    if design.attrition and design.attrition.count:
        facts.append(("Of them in the target", whole(design.attrition.in_target)))
    facts.append(("Effective rows", fixed(arm_figures(fit)["ess"].sum(), 1)))
    facts += _balance_facts(fit)
    if design.sample.outcome is not None:
        facts += interval_facts(fit, fit.estimates)
    return facts


def _balance_facts(fit: Fit) -> Facts:
    design = fit.design
    if not design.has_covariates:
        return [("Balance", verdict(fit))]
    facts: Facts = [("Basis columns", whole(len(design.names)))]
    if design.found:
        facts.append(("Found by search", whole(len(design.found.terms))))
    return [
        *facts,
        ("Balance", verdict(fit)),
        ("GMIM", general(fit.gmim)),
        ("MD (before)", general(fit.distances[0])),
        ("MIM (after)", general(fit.distances[1])),
    ]


def interval_facts(fit: Fit, estimates: Estimates, peers: bool = False) -> Facts:
    """Say which interval is shown, and on how many units it rests."""
    design = fit.design
    facts: Facts = [("Interval", _interval_title(estimates, fit.options.cov_type, peers))]
    cluster_codes = {"cluster": design.sample.cluster, "crossed": design.sample.crossed}
    for role, codes in cluster_codes.items():
        if codes is not None:
            facts.append((f"Clusters ({design.roles[role]})", whole(codes.max() + 1)))
    external = design.sample.external
    if external and "cluster" in design.roles and not (external.means_only or external.shared):
        count = "none" if external.cluster is None else whole(external.cluster.max() + 1)
        facts.append(("Target's clusters", count))
    return facts


def _interval_title(estimates: Estimates, cov_type: str, peers: bool = False) -> str:
    """Say which interval the first estimate has, or all if they are ``peers``."""
    if estimates.dof is None:
        return f"normal, {cov_type}" if cov_type in POWERS else "none"
    if estimates.risks is not None:
        if cov_type == "conditional":
            return "conditional Wilson"
        return "Wilson" if len(estimates.values) == 1 else "Newcombe-Wilson"
    df = estimates.df[0]
    kind = "robust" if cov_type == "auto" else cov_type
    if np.isinf(df):
        return "conditional normal" if cov_type == "conditional" else "normal"
    df_range = (estimates.df.min(), estimates.df.max()) if peers else (df,)
    distinct_texts = dict.fromkeys(map(_df_text, df_range))
    return f"{kind} t, {' to '.join(distinct_texts)} df"


def _df_text(df: float) -> str:
    return str(general(df) if df < 100 else whole(df))


def arm_grid(fit: Fit) -> Grid:
    """Lay out each arm's size, and how even and how balanced its weights are."""
    gaps = np.abs(fit.weighting.imbalance.gaps).max(axis=1)
    arms = arm_figures(fit)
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
    if arms["delta"].isna().all():
        header = header[:-1]
    if not fit.design.has_covariates:
        header = header[: header.index("GMIM")]
    rows = [row[: len(header)] for row in rows]
    return Grid(header, rows, ARMS_TOPIC)


def _strata_grid(fit: Fit) -> Grid:
    sample = fit.design.sample
    headline = fit.parameters.headline if sample.outcome is not None else ()
    header = ["Stratum", "rows", "effective", "share"]
    for j in headline:
        header += [fit.parameters.names[j], "std err"]
    rows: list[list[Cell]] = []
    strata = zip(sample.stratum_names, fit.weighting.strata, fit.strata.values(), strict=True)
    for name, stratum, stratum_fit in strata:
        row: list[Cell] = [
            name,
            whole(len(stratum_fit.design.rows)),
            fixed(arm_figures(stratum_fit)["ess"].sum(), 1),
            fixed(stratum.share),
        ]
        for j in headline:
            unit = least_unit(fit.estimates.errors)
            estimates = stratum_fit.estimates
            row += [scaled(estimates.values[j], unit), scaled(estimates.errors[j], unit)]
        rows.append([*row, verdict(stratum_fit)])
    return Grid([*header, "balance"], rows)
