"""How a statistic behaves under independence: its resamples, and its large-sample law."""
