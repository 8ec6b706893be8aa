"""A paragraph on the methods, and what is needed to run the analysis again."""

from __future__ import annotations

import platform
from importlib import import_module

from mbpandas.errors import counted, listing
from mbpandas.fitting.fit import Fit
from mbpandas.report import names
from mbpandas.report.document.page import Section, code, paragraph
from mbpandas.steps import Step
from mbpandas.weighting.methods.catalogue import METHODS

PAPER = (
    "Dai and Yan. Mahalanobis balancing: a multivariate perspective on approximate covariate "
    "balancing. arXiv:2204.13439."
)
SOURCES = {
    **dict.fromkeys(("mb", "kernel", "hd"), "Dai and Yan"),
    "ebal": "Hainmueller 2012",
    "mdabw": "Wang and Zubizarreta 2020",
    "energy": "Huling and Mak 2024",
    "rkhs": "Wong and Chan 2018",
    "rcal": "Tan 2020",
    "arb": "Athey, Imbens and Wager 2018",
    "hdcbps": "Ning, Peng and Imai 2020",
    "cbps": "Imai and Ratkovic 2014",
}
# What each call adds, and each argument of a later call.
SENTENCES = {
    "did": (
        "Effects were estimated by difference-in-differences, for each cohort in each period, "
        "and averaged by the cohorts' sizes (Callaway and Sant'Anna 2021; Sant'Anna and Zhao "
        "2020)."
    ),
    "dose": (
        "The slope is that of a weighted regression on the dose, and the curve a weighted "
        "natural cubic spline (Tübbicke 2022; Vegetabile and others 2021)."
    ),
    "regress": "An outcome model was fitted under the weights.",
    "effects": "Its predictions under each arm were averaged over the target (g-computation).",
    "survival": (
        "Times to the event were analysed under the weights, by Kaplan-Meier curves and a Cox "
        "model."
    ),
    "survival cause": (
        "Risks allow for the competing causes by the Aalen-Johansen estimator, and hazard "
        "ratios are cause-specific."
    ),
    "survival entry": "Each row was at risk from its entry.",
    "survival censoring": (
        "Dropout was allowed for by stabilised inverse probability of censoring weights, from "
        "a Cox model in each arm."
    ),
    "cox adjust": "The Cox model had further covariates.",
    "logrank": "The hazards were compared by a weighted log-rank test.",
    "against ratio": (
        "The hazard ratio was compared with a published one through their common comparator, "
        "by Bucher's method (Phillippo and others 2016)."
    ),
    "against time": (
        "The reweighted sample was compared with another study's rows, without a common "
        "comparator (Phillippo and others 2016)."
    ),
    "sensitivity": (
        "Bias from a hidden confounder was bounded as by Chernozhukov, Cinelli, Newey, Sharma "
        "and Syrgkanis."
    ),
    "bootstrap": (
        "The standard errors shown are from a bootstrap that refitted the weights in each "
        "replicate."
    ),
    "pool": "The analysis was run on each imputed data set, and pooled by Rubin's rules.",
    "monte_carlo": (
        "Each method was fitted to the same simulated data sets, and judged against the true "
        "effect."
    ),
}


def methods(fit: Fit | None, steps: tuple[Step, ...]) -> Section:
    """Describe the analysis in words that a paper could use."""
    keys = [
        key for s in steps for key in (s.name, *(f"{s.name} {a}" for a in sorted(s.arguments)))
    ]
    later = [SENTENCES[key] for key in dict.fromkeys(keys) if key in SENTENCES]
    last = [SENTENCES[key] for key in ("bootstrap", "pool") if key in keys]
    sentences = (
        [*_weights(fit), *(s for s in later if s not in last), *_interval(fit)]
        if fit
        else later
    )
    text = " ".join([*sentences, *(last if fit else ())])
    return Section("Methods", [paragraph(text), paragraph(PAPER, "note")])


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
    found = [
        f"We weighted {aim} by {title}{source}, on {counted(len(design.names), 'column')}: "
        f"{listing(design.names, 20, False)}.",
        "The largest standardised difference after weighting was "
        f"{max(part.weighting.imbalance.widest for part in fit.weighting.parts):.3f}.",
    ]
    optional = {
        f"Each stratum of {roles.get('by')} was balanced on its own.": "by" in roles,
        f"{roles.get('sample_weight')} gave the sampling weights.": "sample_weight" in roles,
        "Some of those terms were found by a search of the data.": design.found,
        "Rows without an outcome stayed in the target.": design.attrition,
        "Missing covariates were filled in and flagged.": design.missing == "indicator",
        "The fit's estimate was augmented with an outcome model.": fit.options.augment,
    }
    return found + [sentence for sentence, applies in optional.items() if applies]


def _interval(fit: Fit) -> list[str]:
    kind, roles = fit.options.cov_type, fit.design.roles
    how = "with held-out residuals and Satterthwaite's degrees of freedom"
    how = f"as the {kind} sandwich" if fit.options.plain_sandwich else how
    found = [
        f"Standard errors use the influence function, {how}, and allow for the estimation of "
        "the weights."
    ]
    found += [f"They are clustered by {names.cluster_title(fit.design)}."] * (
        "cluster" in roles
    )
    found += ["They follow the survey's design."] * (fit.design.sample.survey is not None)
    return found + ["They are conditional on the covariates."] * (kind == "conditional")


def reproduction(steps: tuple[Step, ...]) -> Section:
    """List the calls, with every option that is not a default, and the versions."""
    calls = [step.text for step in steps]
    text = calls[0] if len(calls) == 1 else "(\n    " + "\n    ".join(calls) + "\n)"
    packages = "mbpandas", "numpy", "pandas", "scipy", "statsmodels", "patsy"
    versions = ", ".join(f"{name} {import_module(name).__version__}" for name in packages)
    note = (
        "Options that are not listed have their defaults. Data are described in angle "
        "brackets, and are not in this file."
    )
    blocks = [code(text), paragraph(note, "note")] if calls else []
    return Section(
        "To run it again",
        [*blocks, paragraph(f"Python {platform.python_version()}, {versions}.")],
    )
