"""How the rows were sampled: clusters, strata, frequency weights and survey designs."""
