"""Survival analyses on a fit's weights."""
