"""One folder a kind of study. The core knows none of them, and none imports another."""
