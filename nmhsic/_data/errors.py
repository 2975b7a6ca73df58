"""Refusals that a caller with many columns can recover from."""


class UnusableColumnError(ValueError):
    """A column cannot be tested as it is. ``reason`` says why, in words that follow "it is"."""

    def __init__(self, message: str, reason: str = "unreadable", variable: str = "") -> None:
        super().__init__(message)
        self.reason = reason
        self.variable = variable
        """The name of the variable, where the error has reached a caller that knows it."""


class TooFewRowsError(ValueError):
    """Too few rows are left for a test. Where it is known, ``n`` says how many."""

    def __init__(self, message: str, n: int = 0) -> None:
        super().__init__(message)
        self.n = n
