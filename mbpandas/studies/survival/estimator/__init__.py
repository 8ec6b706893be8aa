"""Curves and Cox models on arrays, with their derivatives in the weights."""
