"""Follow-up times and events, and the covariates of a Cox model."""
