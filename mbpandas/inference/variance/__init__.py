"""Standard errors and degrees of freedom, from influence functions."""
