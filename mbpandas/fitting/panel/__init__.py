"""Difference-in-differences with balanced comparison groups."""
