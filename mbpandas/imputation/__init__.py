"""Multiple imputation: Rubin's rules, and the results that they pool."""
