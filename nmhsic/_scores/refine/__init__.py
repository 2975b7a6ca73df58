"""Check a conditional finding against a much finer fit."""
