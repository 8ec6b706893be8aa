"""A paragraph on the methods, from a fit and what was done with its weights."""

from __future__ import annotations

from dataclasses import dataclass

from mbpandas.errors import counted, listing
from mbpandas.fitting.fit import Fit
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report import names
from mbpandas.report.document.page import Section, paragraph
from mbpandas.report.document.references import SOURCES
from mbpandas.utils.notes import Sentence
from mbpandas.weighting.methods.catalogue import METHODS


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
    sources = {source for sentence in sentences for source in sentence.sources}
    entries = sorted(f"{source.citation}. {source.work}" for source in sources)
    return Section(
        "Methods", [paragraph(text), *(paragraph(entry, "note") for entry in entries)]
    )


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
    design, roles = fit.design, fit.design.roles
    treatment_role = design.wording.treatment_role
    named = {
        treatment_role: roles.get(treatment_role),
        methods.outcome_role: methods.outcome or roles.get("outcome"),
    }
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


def _weights(fit: Fit) -> list[Sentence]:
    design, method, roles = fit.design, fit.options.settings.method, fit.design.roles
    if not METHODS[method].adjusts:
        return [Sentence("The comparison was not adjusted for covariates.")]
    groups = "arms" if fit.parameters.contrasts else "sample"
    aim = f"the {groups} to the target ({names.target_title(design, fit.options.focal)})"
    aim = design.wording.aim or aim
    title = METHODS[method].title
    title = (
        title if title.startswith(("Mahalanobis", "Sobolev")) else title[0].lower() + title[1:]
    )
    sources = (SOURCES[method],) if method in SOURCES else ()
    basis = sources[0].citation if sources else "from a logistic propensity score"
    optional: dict[str, object] = {
        f"Each stratum of {roles.get('by')} was balanced on its own.": "by" in roles,
        "Some of those terms were found by a search of the data.": design.found,
        "The fit's estimate was augmented with an outcome model.": fit.options.augment,
    }
    weighted = (
        f"We weighted {aim} by {title} ({basis}), on {counted(len(design.names), 'column')}: "
        f"{listing(design.names, 20, False)}."
    )
    balance = (
        f"The largest standardised difference after weighting was {fit.weighting.widest:.3f}."
    )
    return [Sentence(weighted, sources), *map(Sentence, [balance, *_applying(optional)])]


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
