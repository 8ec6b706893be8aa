"""Render reports as text, HTML, LaTeX, Markdown and CSV, whatever their content."""
