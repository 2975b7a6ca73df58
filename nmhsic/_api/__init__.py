"""The public functions. Each reads its arguments, runs a test, and returns a result."""
