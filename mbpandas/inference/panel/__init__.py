"""The effects of each cohort in each period, and their averages."""
