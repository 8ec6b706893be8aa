"""The one reader of times: every spelling of the same times gives the same numbers."""
