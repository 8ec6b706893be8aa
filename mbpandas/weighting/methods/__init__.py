"""One module a weighting method, and the catalogue that lists them."""
