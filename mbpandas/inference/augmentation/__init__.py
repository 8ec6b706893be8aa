"""Outcome regressions, and the bias corrections that they give."""
