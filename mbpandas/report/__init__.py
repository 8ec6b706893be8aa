"""Balance tables, summaries and plots. Nothing here changes a fit."""
