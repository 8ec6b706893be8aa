"""A long frame as units by periods, and as the comparisons of difference-in-differences."""
