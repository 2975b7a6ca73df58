"""Many conditional tests on one table, as a causal search makes them."""

import math
import uuid
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

from nmhsic._api.default import default_test
from nmhsic._api.reading import ENOUGH_ROWS_FOR_PAIRS, checked_question, warn_of_constants
from nmhsic._common.arrays import namespace
from nmhsic._common.checks import check_nan_policy
from nmhsic._common.options import NanPolicy, Seed
from nmhsic._common.random import draw_seed
from nmhsic._compute import for_work
from nmhsic._compute.problem import computing
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY, Resources
from nmhsic._data.errors import TooFewRowsError
from nmhsic._data.repeats import warn_of_repeated_rows
from nmhsic._data.sample import MemorySample
from nmhsic._data.screening import read_table
from nmhsic._data.tables import display_name, name_variables, split_table
from nmhsic._results.independence import IndependenceResult
from nmhsic._scores.adjust.diagnostics import check_groups
from nmhsic._scores.adjust.given import Regressions
from nmhsic._scores.arrange.rows import arrange
from nmhsic._scores.design import Design
from nmhsic._scores.engine import Engine
from nmhsic._scores.structure import Structure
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
        self._question = checked_question(0.05, n_resamples, refine)
        self._token = uuid.uuid4()
        check_nan_policy(nan_policy)
        named, self._seed = name_variables([table]), draw_seed(rng)
        self._resources = Resources(workers, max_memory, progress=False)
        self._kernels = resolve_kernels(kernel, [name for name, _ in named])
        domains = [choice._domain for choice in self._kernels]
        if "gram" in domains:
            raise ValueError("A search takes no precomputed kernel.")
        table = read_table(named, domains, nan_policy, [], 0, 0)
        sample, self._gaps = table.sample, table.gaps
        for variable in sample.variables:
            if variable.width > 1:
                raise ValueError(f"Column {variable.name!r} has {variable.width} columns, not one.")
        with computing(sample):
            if isinstance(sample, MemorySample):  # the table may change between two tests
                copies = [namespace(array).asarray(array, copy=True) for array in sample.arrays]
                sample = replace(sample, arrays=copies)
            self._sample = sample
            warn_of_constants(sample.variables)
            warn_of_repeated_rows(sample, Pilot(sample, self._seed).in_any_order)
        self._reset_caches()

    def _reset_caches(self) -> None:
        """Start without any fits or results."""
        # A search makes hundreds of tests, which repay loading the compiled loops.
        backend = for_work(self._resources.backend(self._sample.like), math.inf)
        self._regressions = Regressions(self._sample, self._seed, backend)
        self._results: dict[Any, IndependenceResult] = {}

    def _test(self, tested: tuple[int, ...], given: tuple[int, ...]) -> IndependenceResult:
        """Test some columns. Complete ones share their fits, and any others use their own rows."""
        sample, used = self._sample, [*tested, *given]
        design = Design(
            sample, self._kernels, self._gaps, tested, given, self._seed, self._resources
        )
        regressions, complete = None, design.complete_rows(used)
        if complete.n < min(2 * len(used), ENOUGH_ROWS_FOR_PAIRS):
            names = ", ".join(repr(sample.variables[m].name) for m in sorted(used))
            raise TooFewRowsError(f"Only {complete.n} rows are complete in {names}.", complete.n)
        if complete.n == sample.n:
            regressions = self._regressions
        else:
            kernels, gaps = [self._kernels[m] for m in used], [self._gaps[m] for m in used]
            design = Design.of(sample.only(used), kernels, 2, self._seed, self._resources, gaps)
        keeps_gaps = not any(variable.is_constant for variable in complete.variables[:2])
        design = arrange(design, Structure(is_conditional=True), keeps_gaps)
        if design.sample.is_grouped:
            check_groups(design)
        result = default_test(Engine(design, regressions), self._question, complete.n)
        of_given = tuple(sample.variables[m].name for m in given)
        return replace(result, n_dropped=complete.n_dropped, given=of_given, resamples=None)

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
                self._results[tested, given] = self._test(tested, given)
        return self._results[tested, given]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the table and the options, without the fits."""
        kept = (
            "labels",
            "_question",
            "_gaps",
            "_token",
            "_sample",
            "_kernels",
            "_seed",
            "_resources",
        )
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
