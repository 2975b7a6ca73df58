"""The sums over rows, or over pairs of rows, of which the estimators are made."""
