"""Read a cohort's follow-up, its dropout and a Cox model's covariates."""
