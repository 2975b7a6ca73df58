"""Null: give each block of products its p-value, by permutations or by the sandwich."""
