"""Text, HTML, LaTeX, Markdown and CSV. Nothing here knows of balancing."""
