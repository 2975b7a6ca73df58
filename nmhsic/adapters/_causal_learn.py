"""The test that causal-learn's searches call. This module imports that library."""

import inspect
import json
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar

from causallearn.utils.cit import CIT_Base, register_ci_test

from nmhsic._api.table_tests import TableTests
from nmhsic._common.warnings import warn

_METHOD = "nmhsic"
_OPTIONS = set(inspect.signature(TableTests).parameters) - {"table"}


class CausalLearnTest(CIT_Base):
    """This is the conditional test under causal-learn's interface.

    That library builds a test from its name and the data, so a subclass carries the options.
    """

    options: ClassVar[dict[str, Any]] = {}

    def __init__(self, data: Any, cache_path: str | None = None, **settings: Any) -> None:
        super().__init__(data, cache_path)
        if unknown := settings.keys() - _OPTIONS:
            warn(f"The test has no option {min(unknown)!r}, and ignores it.")
        options = self.options | {name: settings[name] for name in settings.keys() & _OPTIONS}
        self.method, self.tests = _METHOD, TableTests(data, **options)
        # A seed or a budget may differ between two runs that share a cache.
        decisive = repr([(name, options.get(name)) for name in ("kernel", "refine", "nan_policy")])
        made_by = {"method_name": _METHOD, "parameters_hash": decisive}
        if any(self.pvalue_cache.setdefault(key, value) != value for key, value in made_by.items()):
            raise ValueError(f"The cache {cache_path!r} was made by another test or other options.")

    def __call__(self, X: int, Y: int, condition_set: Iterable[int] | None = None) -> float:
        """Return the p-value of the columns at these positions, from the cache if it is there."""
        (x,), (y,), given, key = self.get_formatted_XYZ_and_cachekey(X, Y, condition_set)
        if key not in self.pvalue_cache:
            self.pvalue_cache[key] = self.tests.test(x, y, given).pvalue
            if self.cache_path is not None:  # the base class saves only every half minute
                Path(self.cache_path).write_text(json.dumps(self.pvalue_cache))
        return float(self.pvalue_cache[key])

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as this class, since the subclass that `register` made cannot be imported."""
        return _blank_test, (), vars(self)


class _Name(str):
    """A registered name, which registers itself again when it is sent to another process."""

    options: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return register, (self.options, self[:])


def register(options: dict[str, Any], known_name: str | None = None) -> str:
    """Register a test with these options, and return its name.

    The name is new unless a ``known_name`` is passed. The plain name "nmhsic" always means the test
    that was registered last.
    """
    name = _Name(known_name or f"{_METHOD}-{uuid.uuid4().hex[:8]}")
    name.options = options
    for key in (name[:], _METHOD):
        register_ci_test(key, type("CausalLearnTest", (CausalLearnTest,), {"options": options}))
    return name


def _blank_test() -> CausalLearnTest:
    """Return an instance without attributes, for unpickling to fill in."""
    return object.__new__(CausalLearnTest)
