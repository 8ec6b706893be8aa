"""Weight the rows for a dose, and name its estimates."""
