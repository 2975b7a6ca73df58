"""The nulls, which turn any estimator's statistic into a p-value."""

from nmhsic._testing.nulls.schemes import SCHEMES

RESAMPLING = tuple(SCHEMES)
ASYMPTOTIC = ("gamma", "spectral")
