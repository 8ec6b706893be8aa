"""The results of a survival analysis, alone and pooled."""
