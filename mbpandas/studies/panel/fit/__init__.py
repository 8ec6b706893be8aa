"""Weight a panel's comparisons, and name the averages of its cells."""
