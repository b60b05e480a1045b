"""From laser returns to cell and plot metrics."""
