"""The effects of cohorts in periods, and their averages, on arrays."""
