"""Many conditional tests on one table, as a causal search makes them."""

import uuid
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

from nmhsic._api.reading import (
    ENOUGH_ROWS_FOR_PAIRS,
    computing,
    refuse_indefinite_kernels,
    warn_of_constants,
)
from nmhsic._common.arrays import namespace
from nmhsic._common.checks import check_nan_policy
from nmhsic._common.options import NanPolicy, Seed
from nmhsic._common.random import draw_seed
from nmhsic._compute.problem import Problem
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY, Resources
from nmhsic._data.errors import TooFewRowsError
from nmhsic._data.repeats import warn_of_repeated_rows
from nmhsic._data.sample import MemorySample
from nmhsic._data.screening import read_table
from nmhsic._data.tables import display_name, name_variables, split_table
from nmhsic._hsic.options import Options
from nmhsic._results.independence import IndependenceResult
from nmhsic._scores.adjust.given import Conditioner
from nmhsic.kernels._fitting import KernelArgument, Pilot, resolve_kernels

_TABLES_KEPT = 2
"""A worker process keeps the fits of this many tables."""
_received: OrderedDict[uuid.UUID, "TableTests"] = OrderedDict()
"""Worker processes get a table anew with every task. This lets them keep its features."""


class TableTests:
    """This runs conditional tests among the columns of one table, which it reads only once.

    The complete columns keep their features and their latest regressions. The options are those of
    `conditional_test`.
    """

    def __init__(
        self,
        table: Any,
        *,
        refine: bool = True,
        kernel: KernelArgument = None,
        n_resamples: int = 999,
        nan_policy: NanPolicy = "raise",
        rng: Seed = None,
        workers: int | None = None,
        max_memory: int = DEFAULT_MAX_MEMORY,
    ) -> None:
        self.labels = [label for label, _ in split_table(table)]
        # A search may use a level below any that permutations could reach.
        self._options = Options(n_resamples=n_resamples, prefers_asymptotic=True, refine=refine)
        self._token = uuid.uuid4()
        check_nan_policy(nan_policy)
        named, self._seed = name_variables([table]), draw_seed(rng)
        self._resources = Resources(workers, max_memory, progress=False)
        self._kernels = resolve_kernels(kernel, [name for name, _ in named])
        domains = [choice._domain for choice in self._kernels]
        if "gram" in domains:
            raise ValueError("A search takes no precomputed kernel.")
        sample = read_table(named, domains, nan_policy, [], 0, 0).sample
        for variable in sample.variables:
            if variable.width > 1:
                raise ValueError(f"Column {variable.name!r} has {variable.width} columns, not one.")
        if isinstance(sample, MemorySample):  # the table may change between two tests
            copies = [namespace(array).asarray(array, copy=True) for array in sample.arrays]
            sample = replace(sample, arrays=copies)
        self._sample = sample
        with computing(sample):
            warn_of_constants(sample.variables)
            warn_of_repeated_rows(sample, Pilot(sample, self._seed).in_any_order)
        self._reset_caches()

    def _reset_caches(self) -> None:
        """List the complete columns, and start without any fits or results."""
        self._complete = [
            m for m, found in enumerate(self._sample.variables) if not found.n_missing
        ]
        self._shared: Conditioner | None = None
        self._results: dict[Any, IndependenceResult] = {}

    def _conditioner_for(self, used: list[int]) -> tuple[Conditioner, list[int]]:
        """Return a conditioner that has these columns, and the positions of all that it has.

        The complete columns share one. Any other test gets its own, on its own complete rows.
        """
        is_shared = {*used} <= {*self._complete}
        columns = self._complete if is_shared else used
        if is_shared and self._shared:
            return self._shared, columns
        sample = self._sample.only(columns).complete_in(range(len(columns)))
        if sample.n < min(2 * len(columns), ENOUGH_ROWS_FOR_PAIRS):
            names = ", ".join(repr(self._sample.variables[m].name) for m in used)
            raise TooFewRowsError(f"Only {sample.n} rows are complete in {names}.", sample.n)
        problem = Problem.of(
            sample, [self._kernels[m] for m in columns], self._seed, self._resources
        )
        refuse_indefinite_kernels(problem)
        conditioner = Conditioner(problem, self._options)
        if is_shared:
            self._shared = conditioner
        return conditioner, columns

    def position(self, label: Hashable) -> int:
        """Find a column by its label, or else by its name in a report, such as "x0" for 0."""
        labels: list[Any] = (
            self.labels if label in self.labels else list(map(display_name, self.labels))
        )
        if (count := labels.count(label)) != 1:
            raise ValueError(f"The table has {count} columns named {label!r}, not one.")
        return labels.index(label)

    def test(self, x: int, y: int, given: Iterable[int]) -> IndependenceResult:
        """Test columns by position. Neither their order nor that of the given ones matters."""
        tested, given = tuple(sorted([int(x), int(y)])), tuple(sorted(set(map(int, given))))
        if not all(0 <= m < len(self.labels) for m in (*tested, *given)):
            raise ValueError(f"A test names a column beyond the table's {len(self.labels)}.")
        if x == y or {*tested} & {*given}:
            raise ValueError("The two tested columns must differ, and must not be given too.")
        if (tested, given) not in self._results:
            with computing(self._sample):
                conditioner, columns = self._conditioner_for(sorted([*tested, *given]))
                result = conditioner.test(
                    *([columns.index(m) for m in some] for some in (tested, given))
                )
            self._results[tested, given] = replace(result, resamples=None)
        return self._results[tested, given]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the table and the options, without the fits."""
        kept = ("labels", "_options", "_token", "_sample", "_kernels", "_seed", "_resources")
        return _receive, ({name: vars(self)[name] for name in kept},)


def _receive(state: dict[str, Any]) -> TableTests:
    """Unpickle a `TableTests`, or return the copy that this process already has."""
    if (tests := _received.get(state["_token"])) is None:
        tests = _received[state["_token"]] = object.__new__(TableTests)
        vars(tests).update(state)
        tests._reset_caches()
        if len(_received) > _TABLES_KEPT:
            _received.popitem(last=False)
    return tests
