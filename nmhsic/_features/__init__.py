"""Each variable's landmarks and features, and the sums of their products over the rows."""
