"""The dual problem, and how it is minimised."""
