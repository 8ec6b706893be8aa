"""The weighting methods, each in its own module, and the catalogue that lists them."""
