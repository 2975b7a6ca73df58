"""Describe: find a dependence's strength, correlation, shape and picture."""
