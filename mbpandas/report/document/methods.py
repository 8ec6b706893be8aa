"""A paragraph on the methods, from a fit and what was done with its weights."""

from __future__ import annotations

from dataclasses import dataclass

from mbpandas.errors import counted, listing
from mbpandas.fitting.fit import Fit
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report import names
from mbpandas.report.document.page import Section, paragraph
from mbpandas.report.document.references import SOURCES
from mbpandas.utils.notes import Sentence, Source
from mbpandas.weighting.methods.catalogue import METHODS

# These methods' titles begin with a person's name, which keeps its capital in a sentence.
EPONYMOUS_METHODS = ("mb", "rkhs")


@dataclass(frozen=True)
class Methods:
    """What was done, beyond what the fit itself tells."""

    sentences: tuple[Sentence, ...] = ()
    outcome: str | None = None  # if it is not the fit's
    outcome_role: str = "outcome"
    estimates: Estimates | None = None  # where the results are one table of them
    resampling: str | None = None  # how standard errors were found, if not analytically
    imputations: int = 0


def methods_section(fit: Fit | None, methods: Methods) -> Section:
    """Describe the analysis in words that a paper could use."""
    sentences = list(methods.sentences)
    if fit:
        before = [*map(Sentence, _data(fit, methods)), *_weights(fit)]
        after = [*_uncertainty(fit, methods), *_dependence(fit)]
        sentences = [*before, *sentences, *map(Sentence, after)]
    text = " ".join(sentence.text for sentence in sentences)
    sources: set[Source] = set()
    for sentence in sentences:
        sources.update(sentence.sources)
    entries = sorted(f"{source.citation}. {source.work}" for source in sources)
    references = [paragraph(entry, "note") for entry in entries]
    return Section("Methods", [paragraph(text), *references])


def _uncertainty(fit: Fit, methods: Methods) -> list[str]:
    if methods.resampling:
        texts = [methods.resampling]
    else:
        texts = _standard_errors(fit, methods.estimates)
    if methods.imputations:
        texts.append(
            f"The analysis was run on each of {methods.imputations} imputed data sets, and "
            "pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom."
        )
    return texts


def _data(fit: Fit, methods: Methods) -> list[str]:
    design = fit.design
    roles = design.roles
    treatment_role = design.wording.treatment_role
    columns = {
        treatment_role: roles.get(treatment_role),
        methods.outcome_role: methods.outcome or roles.get("outcome"),
    }
    variables = [f"the {role} {name}" for role, name in columns.items() if name]
    opening = f"We analysed {counted(fit.nobs, 'row')}"
    if "stratum" in roles:
        opening += f" where {roles['stratum']}"
    if variables:
        opening += f", with {' and '.join(variables)}"
    texts = [f"{opening}."]
    if design.dropped:
        texts.append(f"We dropped {counted(design.dropped, 'row')} for missing values.")
    if design.attrition:
        texts.append("Rows without an outcome stayed in the target.")
    if design.missing == "indicator":
        texts.append("Missing covariates were filled in and flagged.")
    if "sample_weight" in roles:
        texts.append(f"{roles['sample_weight']} gave the sampling weights.")
    return texts


def _weights(fit: Fit) -> list[Sentence]:
    design = fit.design
    if not METHODS[fit.options.settings.method].adjusts:
        return [Sentence(_unadjusted_text(fit))]
    texts = [
        f"The largest standardised difference after weighting was {fit.weighting.widest:.3f}."
    ]
    if "by" in design.roles:
        texts.append(f"Each stratum of {design.roles['by']} was balanced on its own.")
    if design.found:
        texts.append("Some of those terms were found by a search of the data.")
    if fit.options.augment:
        texts.append("The fit's estimate was augmented with an outcome model.")
    return [_method_sentence(fit), *map(Sentence, texts)]


def _unadjusted_text(fit: Fit) -> str:
    roles = fit.design.roles
    steps = []
    if "base_weight" in roles:
        steps.append(f"weighted by {roles['base_weight']}, which was taken as fixed")
    if "by" in roles:
        steps.append(f"standardised over the strata of {roles['by']}")
    if not steps:
        return "The comparison was not adjusted for covariates."
    return f"The comparison was {', and '.join(steps)}. It was not otherwise adjusted."


def _method_sentence(fit: Fit) -> Sentence:
    """Say what was weighted to what, by which method, and on which columns."""
    design = fit.design
    method = fit.options.settings.method
    groups = "arms" if fit.parameters.contrasts else "sample"
    target = names.target_title(design, fit.options.focal)
    aim = design.wording.aim or f"the {groups} to the target ({target})"
    title = METHODS[method].title
    if method not in EPONYMOUS_METHODS:
        title = title[0].lower() + title[1:]
    sources = (SOURCES[method],) if method in SOURCES else ()
    aside = sources[0].citation if sources else "from a logistic propensity score"
    text = (
        f"We weighted {aim} by {title} ({aside}), on {counted(len(design.names), 'column')}: "
        f"{listing(design.names, 20, quote=False)}."
    )
    return Sentence(text, sources)


def _standard_errors(fit: Fit, estimates: Estimates | None) -> list[str]:
    options = fit.options
    opening = "Standard errors use the influence function"
    if options.plain_sandwich:
        opening += f", as the {options.cov_type} sandwich"
    else:
        opening += ", with held-out residuals"
    if METHODS[options.settings.method].adjusts:
        opening += ", and allow for the estimation of the weights"
    texts = [f"{opening}."]
    if options.cov_type == "conditional":
        texts.append("They are conditional on the covariates.")
    if estimates is not None and estimates.risks is not None:
        texts.append("Intervals are Wilson's for risks, and Newcombe's for differences.")
    elif not options.plain_sandwich:
        texts.append("Intervals have Satterthwaite's degrees of freedom.")
    return texts


def _dependence(fit: Fit) -> list[str]:
    design = fit.design
    texts = []
    if "cluster" in design.roles:
        texts.append(f"Standard errors are clustered by {names.cluster_title(design)}.")
    if design.sample.survey:
        texts.append("Standard errors follow the survey's design.")
    return texts
