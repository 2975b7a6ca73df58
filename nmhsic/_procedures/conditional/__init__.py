"""The conditional test: regress each variable's features on the given columns, and multiply."""
