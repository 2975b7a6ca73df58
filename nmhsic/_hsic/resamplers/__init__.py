"""Quick ways to evaluate an estimator on many resamples."""
