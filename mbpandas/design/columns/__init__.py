"""Finding the frame's columns, and reading any dtype as numbers, labels or times."""
