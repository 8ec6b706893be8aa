"""Curves, the Cox model and weights for dropout, with their influence functions."""
