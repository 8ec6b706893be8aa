"""The report of a whole analysis, as one HTML file."""
