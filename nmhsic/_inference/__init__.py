"""From statistics to p-values: null distributions, resampling, and rules for combining."""
