"""Sensitivity of an effect to hidden confounding."""
