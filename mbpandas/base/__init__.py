"""The base classes of all results, and the bootstrap's results."""
