"""Read a panel: its units, its periods, its cohorts, and who is compared with whom."""
