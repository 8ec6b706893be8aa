"""Find the terms that predict the outcome or the treatment, to balance them or to warn."""
