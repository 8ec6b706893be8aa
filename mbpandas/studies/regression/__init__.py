"""Outcome models on a fit's weights, and the effects that they imply."""
