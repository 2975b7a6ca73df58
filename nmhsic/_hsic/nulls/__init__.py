"""Each estimator's large-sample null distribution."""
