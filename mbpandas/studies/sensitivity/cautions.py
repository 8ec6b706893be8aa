"""The cautions of a sensitivity analysis, on poor overlap and on its benchmarks."""

from __future__ import annotations

from mbpandas.errors import dropping, listing
from mbpandas.fitting.cautions.inheritance import inherited_cautions
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.fitting.fit import Fit
from mbpandas.studies.sensitivity.estimator import robustness_value
from mbpandas.studies.sensitivity.fit import SensitivityAnalysis
from mbpandas.utils.number_format import general
from mbpandas.weighting.methods.catalogue import METHODS

# The bound is called optimistic if the weights' second moment may be this many times larger.
OPTIMISTIC = 1.5


def optimistic_bounds(analysis: SensitivityAnalysis) -> Caution | None:
    """Point out bounds that rest on weights less extreme than the target would need."""
    if analysis.optimism <= OPTIMISTIC and analysis.fit.balanced:
        return None
    if analysis.fit.options.settings.overlap:
        remedy = "Try fewer terms, or drop the rows that have no counterpart."
    else:
        remedy = f"Choose the population where the arms overlap: fit with {_ato(analysis.fit)}."
    return caution(
        "optimistic_bounds",
        "Overlap is poor, so these bounds are optimistic: some rows of the target population "
        "have no similar rows in one of the arms.",
        remedy,
    )


def _ato(fit: Fit) -> str:
    """Write the arguments that give the ATO, and name those of the fit that it refuses."""
    design, options = fit.design, fit.options
    is_refused = {name: name not in METHODS["ipw"].options for name in options.given} | {
        "search": options.search,
        "augment": options.augment,
        "by": bool(design.strata),
        "target": design.has_target and not design.estimand_picks_target,
        "target_weight": "target_weight" in design.roles,
        "attrition": design.attrition is not None,
    }
    refused = [name for name in is_refused if is_refused[name]]
    return f"estimand='ATO', method='ipw'{dropping('without', refused)}"


def unplaced_benchmarks(analysis: SensitivityAnalysis) -> Caution | None:
    """Point out benchmarks whose strength with the treatment or the outcome is unknown."""
    changes = analysis.unplaced["delta_theta"]
    if changes.empty:
        return None
    fit = analysis.fit
    if not METHODS[fit.options.settings.method].adjusts:
        return caution(
            "unplaced_benchmark",
            f"The strength of {listing(changes.index)} as a benchmark cannot be measured: "
            "this fit is unadjusted, so its weights are the same without any covariate.",
            "Take benchmarks from a fit that balances the covariates.",
        )
    moves = (f"{general(change, 3)} without {name!r}" for name, change in changes.items())
    share = f"{robustness_value(changes.abs().max() / analysis.unit_bias, 1.0):.3g}"
    return caution(
        "unplaced_benchmark",
        f"The strength of {listing(changes.index)} as a benchmark cannot be measured in this "
        "sample: without it, the weights are about as uneven, or the outcome is predicted "
        f"about as well. It is not harmless, as the {fit.options.estimand} moves by "
        f"{listing(moves, quote=False)}.",
        "Judge it by that change. For a confounder that can move the estimate as far, use "
        f"sensitivity(cf_y={share}, cf_d={share}).",
    )


def sensitivity_cautions(analysis: SensitivityAnalysis) -> list[Caution]:
    """Return the cautions of a sensitivity analysis."""
    return inherited_cautions(
        analysis.fit, optimistic_bounds(analysis), unplaced_benchmarks(analysis)
    )
