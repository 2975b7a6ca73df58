"""Select features: a loop that screens all columns, tests the best, and adjusts for it."""
