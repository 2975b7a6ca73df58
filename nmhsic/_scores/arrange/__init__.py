"""The only step that reads ``given``, ``groups``, ``time``, ``lags`` and ``clusters``."""
