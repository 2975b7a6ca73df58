"""The dependence map: a strength and a p-value for every pair, or triple, of a table's columns."""
