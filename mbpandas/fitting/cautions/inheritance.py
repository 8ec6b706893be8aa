"""Which cautions each kind of result has. Whatever derives from a fit inherits the fit's."""

from __future__ import annotations

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.bootstrap import Bootstrap
from mbpandas.fitting.cautions.attrition import selective_attrition
from mbpandas.fitting.cautions.bootstrap import failed_replicates, shifted_replicates
from mbpandas.fitting.cautions.omitted_terms import omitted_terms
from mbpandas.fitting.cautions.outcome import (
    outcome_cautions,
    poor_learner,
    unusable_outcome,
    unweighted_learner,
)
from mbpandas.fitting.cautions.record import Caution, present
from mbpandas.fitting.cautions.weights import few_clusters, weight_cautions
from mbpandas.fitting.fit import Fit
from mbpandas.weighting.methods.catalogue import METHODS

# The kinds that concern the fit's own outcome, and not its weights.
OF_THE_OUTCOME = (
    "constant_outcome",
    "determined_outcome",
    "skewed_outcome",
    "large_bias",
    "poor_learner",
    "omitted_terms",
    "attrition",
)


def immediate_cautions(fit: Fit) -> list[Caution]:
    """Return the cautions that cost next to nothing, and so are warned of by every fit."""
    return fit.memo.once(
        "immediate",
        lambda: present(
            [
                unusable_outcome(fit),
                unweighted_learner(fit),
                poor_learner(fit),
                *weight_cautions(fit),
            ]
        ),
    )


def fit_cautions(fit: Fit) -> list[Caution]:
    """Return all cautions of a fit."""

    def find() -> list[Caution]:
        found: list[Caution | None] = [*immediate_cautions(fit)]
        if fit.has_outcome:
            found += [
                few_clusters(fit.design, fit.options.plain_sandwich),
                *outcome_cautions(fit),
                selective_attrition(fit),
            ]
            if METHODS[fit.options.settings.method].adjusts and not unusable_outcome(fit):
                found.append(omitted_terms(fit))
        return present(found)

    return list(fit.memo.once("cautions", find))


def inherited_cautions(fit: Fit, *own: Caution | None) -> list[Caution]:
    """Return the cautions of anything that is estimated on a fit's weights."""
    clusters = few_clusters(fit.design, fit.options.plain_sandwich)
    return present([*fit_cautions(fit), clusters, *own])


def cautions_of(fit: Fit, analysis: Analysis | None) -> list[Caution]:
    """Return the cautions of a fit's own estimates, or of an analysis on its weights."""
    return (
        fit_cautions(fit)
        if analysis is None
        else inherited_cautions(fit, *analysis.own_cautions)
    )


def bootstrap_cautions(bootstrap: Bootstrap) -> list[Caution]:
    """Return the cautions of a bootstrap, whose intervals are normal ones."""
    own = failed_replicates(bootstrap), shifted_replicates(bootstrap)
    clusters = few_clusters(bootstrap.fit.design, normal=True)
    return present([*own, *cautions_of(bootstrap.fit, bootstrap.analysis), clusters])


def pooled_cautions(each: list[list[Caution]], worst: int) -> dict[Caution, list[int]]:
    """Return one caution of each kind that any imputation has, with all that have the kind.

    Its wording is that of the imputation at position ``worst``, or else of the first.
    """
    first: dict[str, Caution] = {}
    for found in (found for cautions in (each[worst], *each) for found in cautions):
        first.setdefault(found.kind, found)
    return {
        found: [j for j, cautions in enumerate(each) if kind in (c.kind for c in cautions)]
        for kind, found in first.items()
    }
