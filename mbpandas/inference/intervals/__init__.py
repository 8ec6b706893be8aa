"""Confidence intervals and tests, from estimates and their covariance."""
