"""The statistics of a balance table."""
