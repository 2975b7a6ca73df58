"""The nulls, which turn any estimator's statistic into a p-value."""

from nmhsic._inference.resampling.schemes import SCHEMES

RESAMPLING = tuple(SCHEMES)
ASYMPTOTIC = ("gamma", "spectral")
