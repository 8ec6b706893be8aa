"""The slope and the curve of an outcome on a dose, on arrays."""
