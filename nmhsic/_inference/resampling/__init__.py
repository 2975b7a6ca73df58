"""Null distributions from permutations and other resamples."""
