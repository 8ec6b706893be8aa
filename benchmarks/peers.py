"""Entropy-balancing weights from the PyPI peers, with nothing else computed."""

import ebal
import empirical_calibration as calibration
import numpy as np


class _WeightsOnly(ebal.ebal_bin):
    def _get_wls_results(self, *args, **kwargs):
        """Skip the outcome regression, which is no part of the peer's time."""


def ebal_weights(x, treat, estimand):
    model = _WeightsOnly(PCA=False, constraint_tolerance=1e-6, effect=estimand, print_level=-1)
    return np.ravel(model.ebalance(treat, x, treat)["w"])


def calibration_weights(x, treat, estimand):
    weights, target = np.ones(len(treat)), x if estimand == "ATE" else x[treat == 1]
    # It needs its own rescaling only where columns are far from unit scale.
    rescale = np.abs(x[:100]).max() > 100
    for arm in (0, 1) if estimand == "ATE" else (0,):
        weights[treat == arm] = calibration.calibrate(
            x[treat == arm], target, objective=calibration.Objective.ENTROPY, autoscale=rescale
        )[0]
    return weights


def difference(weights, treat, y):
    """Return the weighted difference in means."""
    control, treated = (np.average(y[treat == a], weights=weights[treat == a]) for a in (0, 1))
    return treated - control


PEERS = {"ebal": ebal_weights, "empirical-calibration": calibration_weights}
