"""Adjust: take from the scores what the given columns, the past or the calendar explain."""
