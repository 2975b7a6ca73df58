"""The statistics' large-sample null distributions, and the checks of their accuracy."""
