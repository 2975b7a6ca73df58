"""The public tests and estimates: each reads its data, plans, sums, judges and reports."""
