"""The adaptive test of two scalars or categories, computed from their table of counts."""
