"""Fits to a Dask DataFrame: every step is a sum over its partitions."""
