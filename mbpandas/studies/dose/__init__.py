"""A continuous treatment. One sample is reweighted until the dose is uncorrelated."""
