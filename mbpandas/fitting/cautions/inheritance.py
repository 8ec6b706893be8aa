"""Which cautions each kind of result has. Whatever derives from a fit inherits the fit's."""

from __future__ import annotations

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.bootstrap import Bootstrap
from mbpandas.fitting.cautions.attrition import selective_attrition
from mbpandas.fitting.cautions.bootstrap import (
    failed_replicates,
    few_events,
    shifted_replicates,
)
from mbpandas.fitting.cautions.few_rows import few_clusters, unlike_clusters
from mbpandas.fitting.cautions.omitted_terms import omitted_terms
from mbpandas.fitting.cautions.outcome import (
    outcome_cautions,
    poor_learner,
    unusable_outcome,
    unweighted_learner,
)
from mbpandas.fitting.cautions.record import Caution, present
from mbpandas.fitting.cautions.weights import weight_cautions
from mbpandas.fitting.fit import Fit
from mbpandas.weighting.methods.catalogue import METHODS

# These kinds concern the fit's own outcome, and not its weights.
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
    """Return the cautions that are cheap to check, which every fit raises as warnings."""

    def find() -> list[Caution]:
        on_outcome = [unusable_outcome(fit), unweighted_learner(fit), poor_learner(fit)]
        return present([*on_outcome, *weight_cautions(fit)])

    return fit.memo.once("immediate", find)


def fit_cautions(fit: Fit) -> list[Caution]:
    """Return all cautions of a fit."""

    def find() -> list[Caution]:
        cautions: list[Caution | None] = [*immediate_cautions(fit)]
        if fit.has_outcome:
            cautions += [
                few_clusters(fit.design, fit.options.plain_sandwich),
                unlike_clusters(fit),
                *outcome_cautions(fit),
                selective_attrition(fit),
            ]
            if METHODS[fit.options.settings.method].adjusts and not unusable_outcome(fit):
                cautions.append(omitted_terms(fit))
        return present(cautions)

    return list(fit.memo.once("cautions", find))


def inherited_cautions(fit: Fit, *further: Caution | None) -> list[Caution]:
    """Return the cautions of anything estimated on a fit's weights, then ``further`` ones."""
    on_clusters = few_clusters(fit.design, fit.options.plain_sandwich)
    return present([*fit_cautions(fit), on_clusters, *further])


def cautions_of(fit: Fit, analysis: Analysis | None) -> list[Caution]:
    """Return the cautions of a fit's own estimates, or of an analysis on its weights."""
    if analysis is None:
        return fit_cautions(fit)
    return inherited_cautions(fit, *analysis.own_cautions)


def bootstrap_cautions(bootstrap: Bootstrap) -> list[Caution]:
    """Return the cautions of a bootstrap, whose intervals are normal ones."""
    on_replicates = failed_replicates(bootstrap), shifted_replicates(bootstrap)
    fit = bootstrap.fit
    on_clusters = few_clusters(fit.design, fit.options.plain_sandwich, bootstrapped=True)
    inherited = cautions_of(fit, bootstrap.analysis)
    # The fit's remedy for few clusters would not change a bootstrap's intervals.
    inherited = [caution for caution in inherited if caution.kind != "few_clusters"]
    return present([*on_replicates, *inherited, on_clusters, few_events(bootstrap)])


def pooled_cautions(by_imputation: list[list[Caution]], worst: int) -> dict[Caution, list[int]]:
    """Return one caution of each kind, with the positions of the imputations that have it.

    Its wording is that of the imputation at position ``worst``, or else of the first.
    """
    by_kind: dict[str, Caution] = {}
    for cautions in (by_imputation[worst], *by_imputation):
        for caution in cautions:
            by_kind.setdefault(caution.kind, caution)
    kinds = [{caution.kind for caution in cautions} for cautions in by_imputation]
    pooled = {}
    for kind, caution in by_kind.items():
        pooled[caution] = [j for j in range(len(kinds)) if kind in kinds[j]]
    return pooled
