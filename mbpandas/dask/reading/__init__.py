"""The first passes over a Dask frame, which build its design."""
