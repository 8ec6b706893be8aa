"""The basis: the matrix of columns that the weights balance."""
