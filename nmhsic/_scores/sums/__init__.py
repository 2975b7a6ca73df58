"""Sum: add up the products of the scores over the rows."""
