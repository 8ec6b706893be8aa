"""Bootstrap draws, and the refits on them."""
