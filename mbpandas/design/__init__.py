"""Frames and formulas to checked arrays. The only part of the package that uses patsy."""
