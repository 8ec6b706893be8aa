"""Checks of an outcome for what would make its interval misleading."""
