"""Take from a series what its own past and its clock explain."""
