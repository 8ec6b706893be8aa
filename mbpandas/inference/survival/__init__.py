"""Kaplan-Meier curves and the Cox model, with their influence functions."""
