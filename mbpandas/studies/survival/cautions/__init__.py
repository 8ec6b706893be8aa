"""Every caution of a survival analysis: when it appears, and its words."""
