"""Compute weights from arrays: the metric, the losses, the solver and the methods."""
