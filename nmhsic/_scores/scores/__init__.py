"""Scores: a few functions of each variable, the most telling first."""
