"""Plots. matplotlib is imported only when the first one is drawn."""
