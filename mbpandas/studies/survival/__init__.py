"""Survival analysis on a fit's weights: curves, risks, Cox models and the log-rank test."""
