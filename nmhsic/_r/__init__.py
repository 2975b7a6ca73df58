"""The bridge behind the R package. rpy2 carries every call and array; it is imported here only."""
