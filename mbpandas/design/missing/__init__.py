"""Missing values: which rows are dropped or filled in, and what the user is told."""
