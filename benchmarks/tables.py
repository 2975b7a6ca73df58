"""Pass random real tables, as they come, through the four main functions."""

import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

import nmhsic
from benchmarks.common import SCRATCH, hardware, markdown, run_studies
from benchmarks.datasets import random_table
from benchmarks.simulation import repeat

SMALL, MOST_SECONDS = 5000, 3.0


def _conditional(table: Any, **options: Any) -> Any:
    """Test all the columns but the last three numeric ones, given those."""
    numeric = table.select_dtypes("number").dropna(axis=1, how="all").columns
    given = list(numeric[max(len(numeric) - 3, 2) :]) or None
    return nmhsic.conditional_test(table, given=given, **options)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "independence_test": nmhsic.independence_test,
    "dependence_map": nmhsic.dependence_map,
    "conditional_test": _conditional,
    "discover": lambda table, **options: nmhsic.causal.discover(table.iloc[:SMALL, :12], **options),
}


def _trial(_: None, draw: int) -> list[tuple[str, str, int, float, str, str]]:
    """Return for each function the table, its rows, the time, the outcome and any message."""
    (name, table), records = random_table(draw), []
    for function, call in FUNCTIONS.items():
        start, outcome, message = time.perf_counter(), "answered", ""
        try:
            repr(call(table, nan_policy="omit", rng=0, workers=1, progress=False))
        except Exception as error:
            # A refusal is an error that we raised on purpose, and anything else is a crash.
            last = traceback.extract_tb(error.__traceback__)[-1]
            is_ours = "nmhsic" in last.filename and (last.line or "").startswith("raise")
            outcome, message = "refused" if is_ours else "crashed", f"{error} ({last.name})"
        seconds = time.perf_counter() - start
        records.append((function, name, len(table), seconds, outcome, message))
    return records


def as_they_come(draws: int) -> str:
    nmhsic.conditional_test(*np.random.default_rng(0).normal(size=(2, 9000)), given=np.arange(9000))
    records = [
        record for found in next(repeat(_trial, [(None, 3 * draws // 10)])) for record in found
    ]
    SCRATCH.mkdir(parents=True, exist_ok=True)
    (SCRATCH / "tables.log").write_text("".join(f"{record}\n" for record in records))
    rows = []
    for function in FUNCTIONS:
        own = [record for record in records if record[0] == function]
        counts = Counter(record[4] for record in own)
        times = [record[3] for record in own if record[2] < SMALL]
        slow = sum(seconds > MOST_SECONDS for seconds in times)
        outcomes = (counts[outcome] for outcome in ("answered", "refused", "crashed"))
        rows.append(
            [f"`{function}`", *outcomes, f"{np.median(times):.2f} s", f"{max(times):.1f} s", slow]
        )
    header = ["Function", "Answered", "Refused", "Crashed", "Median time", "Longest", "Over 3 s"]
    return markdown(header, rows) + f"\nOn one of {hardware()}.\n"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_studies(__doc__, "tables", [as_they_come])
