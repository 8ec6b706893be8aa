"""A paragraph on the methods, from a fit and the calls that led to a result."""

from __future__ import annotations

from collections import defaultdict

from mbpandas.errors import counted, listing
from mbpandas.fitting.fit import Fit
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report import names
from mbpandas.report.document.page import Section, paragraph
from mbpandas.report.document.references import cited
from mbpandas.utils.steps import Step
from mbpandas.weighting.methods.catalogue import METHODS

SOURCES = {
    **dict.fromkeys(("mb", "kernel", "hd"), "Dai and Yan 2022"),
    "ebal": "Hainmueller 2012",
    "mdabw": "Wang and Zubizarreta 2020",
    "energy": "Huling and Mak 2024",
    "rkhs": "Wong and Chan 2018",
    "rcal": "Tan 2020",
    "arb": "Athey, Imbens and Wager 2018",
    "hdcbps": "Ning, Peng and Imai 2020",
    "cbps": "Imai and Ratkovic 2014",
    "ipw": "from a logistic propensity score",
}
DEFAULTS = {"family": "'gaussian'", "reps": "1000", "kind": "'pairs'"}
# What each call adds, and each of its arguments. Braces take the call's arguments.
SENTENCES = {
    "did": (
        "Effects were estimated by difference-in-differences, for each cohort in each period, "
        "and averaged by the cohorts' sizes (Callaway and Sant'Anna 2021; Sant'Anna and Zhao "
        "2020)."
    ),
    "event_study": "They are shown by the time since first treatment.",
    "event_study window": "Only the event times within {window} were kept.",
    "by_cohort": "They are shown by cohort.",
    "by_period": "They are shown by period.",
    "dose": (
        "The slope is that of a weighted regression on the dose, and the curve a weighted "
        "natural cubic spline (Tübbicke 2022; Vegetabile and others 2021)."
    ),
    "regress": "The model {formula}, of the {family} family, was fitted under the weights.",
    "effects": "Its predictions under each arm were averaged over the target (g-computation).",
    "effects by": "That was done within each level of {by}.",
    "survival": "Times to the event were analysed under the weights.",
    "survival cause": "The cause of interest was {cause}, and the other causes competed.",
    "survival entry": "Each row was at risk from its entry.",
    "survival censoring": (
        "Dropout was allowed for by stabilised inverse probability of censoring weights, from "
        "a Cox model on {censoring} in each arm."
    ),
    "at t": "The arms were compared by their survival at time {t}, from {curves} curves.",
    "risk": "The arms were compared by their risks up to time {t}, from {curves} curves.",
    "rmst": (
        "The arms were compared by their restricted mean survival time up to {t}, from "
        "{curves} curves."
    ),
    "time_lost": (
        "The arms were compared by their mean time lost up to {t}, from {curves} curves."
    ),
    "curves": "The curves are {curves} estimates.",
    "cox": "The {hazard} ratio is from a Cox model.",
    "cox adjust": "That model also had {adjust}.",
    "cox by": "It was estimated within each level of {by}.",
    "logrank": "The {hazard}s were compared by a weighted log-rank test.",
    "against ratio": (
        "The hazard ratio was compared with a published one of {ratio} through their common "
        "comparator, by Bucher's method (Phillippo and others 2016)."
    ),
    "against time": (
        "The reweighted sample was compared with another study's rows, without a common "
        "comparator (Phillippo and others 2016)."
    ),
    "sensitivity": "Bias from a hidden confounder was bounded (Chernozhukov and others 2021).",
    "monte_carlo": (
        "Each method was fitted to the same simulated data sets, and judged against the true "
        "effect."
    ),
}
# These follow what is said of the standard errors.
LAST = {
    "bootstrap": (
        "Standard errors are from {reps} bootstrap replicates of the {kind} kind, each of "
        "which repeated the whole analysis. Intervals are normal ones."
    ),
    "pool": (
        "The analysis was run on each of {count} imputed data sets, and pooled by Rubin's "
        "rules, with Barnard and Rubin's degrees of freedom."
    ),
}
# After any of these, a survival analysis no longer shows its curves and its Cox model.
FROM_SURVIVAL = {"at", "risk", "rmst", "time_lost", "cox", "logrank"}


def methods(
    fit: Fit | None, steps: tuple[Step, ...], facts: dict[str, str], estimates: Estimates | None
) -> Section:
    """Describe the analysis in words that a paper could use. ``facts`` are its summary's."""
    called = {step.name for step in steps}
    if "survival" in called and not called & FROM_SURVIVAL:
        steps = (*steps, Step("curves", ""), Step("cox", ""))
    sentences = _of_calls(steps, SENTENCES)
    if fit:
        errors = [] if "bootstrap" in called else _standard_errors(fit, estimates)
        sentences = [*_data(fit, facts), *_weights(fit), *sentences, *_panel(facts), *errors]
        sentences += [*_of_calls(steps, LAST), *_dependence(fit)]
    text = " ".join(sentences)
    return Section("Methods", [paragraph(text), *(paragraph(w, "note") for w in cited(text))])


def _of_calls(steps: tuple[Step, ...], templates: dict[str, str]) -> list[str]:
    competing = any("cause" in step.arguments for step in steps)
    words = {
        "curves": "Aalen-Johansen" if competing else "Kaplan-Meier",
        "hazard": "cause-specific hazard" if competing else "hazard",
    }
    return [
        templates[key].format_map(defaultdict(str, DEFAULTS | words | step.arguments))
        for step in steps
        for key in (step.name, *(f"{step.name} {name}" for name in step.arguments))
        if key in templates
    ]


def _data(fit: Fit, facts: dict[str, str]) -> list[str]:
    design, roles = fit.design, fit.design.roles
    named = {"treatment": roles.get("treatment"), "dose": roles.get("dose")}
    named["follow-up time" if "Event" in facts else "outcome"] = facts.get("Outcome")
    parts = [f"the {role} {name}" for role, name in named.items() if name]
    where = f" where {roles['stratum']}" if "stratum" in roles else ""
    about = f", with {' and '.join(parts)}" * bool(parts)
    optional: dict[str, object] = {
        f"We dropped {counted(design.dropped, 'row')} for missing values.": design.dropped,
        "Rows without an outcome stayed in the target.": design.attrition,
        "Missing covariates were filled in and flagged.": design.missing == "indicator",
        f"{roles.get('sample_weight')} gave the sampling weights.": "sample_weight" in roles,
    }
    return [f"We analysed {counted(fit.nobs, 'row')}{where}{about}.", *_applying(optional)]


def _applying(sentences: dict[str, object]) -> list[str]:
    return [sentence for sentence, applies in sentences.items() if applies]


def _weights(fit: Fit) -> list[str]:
    design, method, roles = fit.design, fit.options.settings.method, fit.design.roles
    if not METHODS[method].adjusts:
        return ["The comparison was not adjusted for covariates."]
    groups = "arms" if fit.parameters.contrasts else "sample"
    aim = f"the {groups} to the target ({names.target_title(design, fit.options.focal)})"
    if "unit" in roles:
        aim = "each cohort's comparison units to that cohort"
    elif "dose" in roles:
        aim = f"the sample so that {roles['dose']} is uncorrelated with the covariates"
    title = METHODS[method].title
    title = (
        title if title.startswith(("Mahalanobis", "Sobolev")) else title[0].lower() + title[1:]
    )
    source = f" ({SOURCES[method]})" if method in SOURCES else ""
    optional: dict[str, object] = {
        f"Each stratum of {roles.get('by')} was balanced on its own.": "by" in roles,
        "Some of those terms were found by a search of the data.": design.found,
        "The fit's estimate was augmented with an outcome model.": fit.options.augment,
    }
    return [
        f"We weighted {aim} by {title}{source}, on {counted(len(design.names), 'column')}: "
        f"{listing(design.names, 20, False)}.",
        f"The largest standardised difference after weighting was {fit.weighting.widest:.3f}.",
        *_applying(optional),
    ]


def _panel(facts: dict[str, str]) -> list[str]:
    if "Compared with" not in facts:
        return []
    periods = counted(int(facts.get("Anticipation", 0)) + 1, "period")
    return [
        f"The comparison units were {facts['Compared with']}, and changes were measured from "
        f"{periods} before treatment."
    ]


def _standard_errors(fit: Fit, estimates: Estimates | None) -> list[str]:
    kind, adjusts = fit.options.cov_type, METHODS[fit.options.settings.method].adjusts
    how = f"as the {kind} sandwich" if fit.options.plain_sandwich else "with held-out residuals"
    weights = ", and allow for the estimation of the weights" * adjusts
    found = [f"Standard errors use the influence function, {how}{weights}."]
    found += ["They are conditional on the covariates."] * (kind == "conditional")
    if estimates is not None and estimates.risks is not None:
        return [*found, "Intervals are Wilson's for risks, and Newcombe's for differences."]
    satterthwaite = "Intervals have Satterthwaite's degrees of freedom."
    return found + [satterthwaite] * (not fit.options.plain_sandwich)


def _dependence(fit: Fit) -> list[str]:
    clusters = f"Standard errors are clustered by {names.cluster_title(fit.design)}."
    return _applying(
        {
            clusters: "cluster" in fit.design.roles,
            "Standard errors follow the survey's design.": fit.design.sample.survey,
        }
    )
