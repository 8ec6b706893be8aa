"""Effects by subgroup, for any study that takes ``by=``."""
