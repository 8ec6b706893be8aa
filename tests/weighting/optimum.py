"""Small balancing problems written out, and solved by a general constrained optimiser."""

import numpy as np
from scipy.optimize import minimize


def standardised(frame, estimand="ATE"):
    """Return the x columns about the target's mean, in pooled SDs."""
    x = frame.filter(regex="^x")
    target = x if estimand == "ATE" else x[frame.treat == 1]
    return ((x - target.mean()) / np.sqrt(x.groupby(frame.treat).var().mean())).to_numpy()


def optimum(objective, start, bounds, equal=(), positive=()):
    """Minimise with ``equal`` functions at 0, and ``positive`` ones at 0 or more."""
    rules = [{"type": "eq", "fun": f} for f in equal]
    rules += [{"type": "ineq", "fun": f} for f in positive]
    options = {"ftol": 1e-15, "maxiter": 2000}
    return minimize(
        objective,
        start,
        method="SLSQP",
        jac="3-point",
        bounds=bounds,
        constraints=rules,
        options=options,
    ).x


def on_simplex(objective, size, cap=1.0, positive=()):
    start, total = np.full(size, 1 / size), [lambda p: p.sum() - 1]
    return optimum(objective, start, [(1e-14, cap)] * size, total, positive)
