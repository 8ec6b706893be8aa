"""The formula language: its terms, its factors, and their values on some rows."""
