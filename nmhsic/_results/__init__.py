"""The results that users get, with their reports and pictures."""
