"""Checked options, the frozen `Fit`, and whatever refits. Nothing here formats text."""
