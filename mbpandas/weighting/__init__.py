"""Arrays to weights: the metric, the losses, the solver, and one module a method."""
