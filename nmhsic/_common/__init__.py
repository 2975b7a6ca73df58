"""Helpers that every stage shares. None of them knows any statistics."""
