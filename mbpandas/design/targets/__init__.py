"""Target populations other than the sample or one of its arms."""
