"""The test that pgmpy's searches call."""

from collections.abc import Hashable, Iterable
from typing import Any

from nmhsic._api.table_tests import TableTests


class PgmpyTest:
    """This is the conditional test, with the methods and attributes that pgmpy's tests have."""

    def __init__(self, tests: TableTests) -> None:
        self._tests = tests

    def run_test(self, X: Hashable, Y: Hashable, Z: Iterable[Hashable] = ()) -> tuple[float, float]:
        """Return the statistic and the p-value of the columns named X and Y, given those in Z."""
        x, y, *given = map(self._tests.position, (X, Y, *Z))
        result = self._tests.test(x, y, given)
        self.statistic_, self.p_value_ = result.statistic, result.pvalue
        self.effect_size_ = (result.statistic / result.n) ** 0.5
        return result.statistic, result.pvalue

    def is_independent(
        self, X: Hashable, Y: Hashable, Z: Iterable[Hashable] = (), significance_level: float = 0.05
    ) -> bool:
        """Say whether the test fails to reject at this level."""
        return self.run_test(X, Y, Z)[1] > significance_level

    def __call__(
        self,
        X: Hashable,
        Y: Hashable,
        Z: Iterable[Hashable] = (),
        significance_level: float = 0.05,
        boolean: bool = True,
        **_: Any,
    ) -> bool | tuple[float, float]:
        """Return what `is_independent` does, or what `run_test` does if ``boolean`` is False."""
        return (
            self.is_independent(X, Y, Z, significance_level) if boolean else self.run_test(X, Y, Z)
        )
