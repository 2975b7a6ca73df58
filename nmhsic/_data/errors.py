"""Refusals that a caller with many columns can recover from."""


class IdentifierError(ValueError):
    """A text column whose values are nearly all distinct."""


class TooFewRowsError(ValueError):
    def __init__(self, message: str, n: int = 0) -> None:
        super().__init__(message)
        self.n = n
