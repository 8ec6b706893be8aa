"""Difference-in-differences. Each comparison of a cohort is a stratum of one fit."""
