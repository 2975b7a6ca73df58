"""Speed and memory, in units of a matrix product and beside the peers."""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

from benchmarks.common import (
    hardware,
    markdown,
    product_seconds,
    run_studies,
    seconds,
)
from benchmarks.datasets import PACKAGES, real_table, shuffled
from nmhsic import hsic, independence_test

MILLION = 10**6
BUDGET = 10**8
COLD_START = """
import numpy as np, nmhsic
nmhsic.independence_test(*np.random.default_rng(0).normal(size=(4, 200)))
"""


def scalars(count: int, n: int, kind: str = "normal") -> np.ndarray:
    return getattr(np.random.default_rng(0), kind)(size=(count, n, 1))


def test_of(*variables: Any, **options: Any) -> Callable[..., object]:
    return functools.partial(independence_test, *variables, rng=0, **options)


def large_calls(n: int, kind: str) -> dict[str, Callable[..., object]]:
    data, rng = scalars(4, n, kind), np.random.default_rng(1)
    return {
        "Default test, M=2": test_of(*data[:2]),
        "Default test, M=4": test_of(*data),
        '`hsic(estimator="exact")`, M=2': functools.partial(
            hsic, *data[:2], estimator="exact", rng=0
        ),
        "40 `groups`, M=2": test_of(*data[:2], groups=rng.integers(40, size=n)),
        "`aggregate=True`, M=2": test_of(*data[:2], aggregate=True),
    }


def rare_events(n: int) -> Callable[..., object]:
    rng = np.random.default_rng(0)
    return test_of(rng.random(n) < 0.001, rng.random(n) < 0.003)


def tables(_: int) -> str:
    """The shuffled tables take more or fewer resamples by chance, so each is drawn 10 times."""
    rng, rows = np.random.default_rng(0), []
    tables = {name: real_table(name) for name in PACKAGES}
    for name, n in [("flights", 2000), ("flights", 5000), ("Fertility", 5000)]:
        sample = real_table(name).sample(n, random_state=0)
        tables[f"{name}, {n:,} rows and 0.4% ones"] = sample.assign(rare=np.arange(n) < 0.004 * n)
    unit = product_seconds()
    for name, table in tables.items():
        as_is = seconds(test_of(table), 3)
        calls = (
            functools.partial(independence_test, shuffled(table, rng), rng=rng) for _ in range(10)
        )
        times = np.array([seconds(call, 1, warm_up=False) for call in calls]) / unit
        shape = f"{len(table):,} × {table.shape[1]}"
        rows.append(
            [
                name,
                shape,
                *(f"{time:.2f} G" for time in (as_is / unit, np.median(times), times.max())),
            ]
        )
    header = ["Table", "Shape", "As it is", "Shuffled, median", "Shuffled, slowest"]
    return markdown(header, rows) + f"\nG was {unit:.2f} s, on {hardware()}.\n"


def work(_: int) -> str:
    def calls(kind: str) -> dict[str, Callable[..., object]]:
        return {
            **{f"{name}, n=10⁶": call for name, call in large_calls(MILLION, kind).items()},
            '`null="shift"`, M=2, n=10⁵': test_of(*scalars(2, 10**5, kind), null="shift"),
        }

    kinds, units = [calls(kind) for kind in ("normal", "lognormal", "standard_cauchy")], []

    def in_units(row: list[Callable[..., object]]) -> list[str]:
        units.append(product_seconds(repeats=1))
        return [f"{seconds(call) / units[-1]:.3f} G" for call in row]

    rows = [[name, *in_units([kind[name] for kind in kinds])] for name in kinds[0]]
    rare = in_units([rare_events(MILLION)])[0]
    return markdown(["Work", "Normal", "Log-normal", "Cauchy"], rows) + (
        f"\nTwo 0/1 variables with 0.1% and 0.3% ones take {rare} at n=10⁶. "
        f"G was {min(units):.1f} to {max(units):.1f} s, on {hardware()}.\n"
    )


def tenfold(_: int) -> str:
    def measured(n: int) -> dict[str, tuple[float, float]]:
        found = {}
        for name, call in (large_calls(n, "normal") | {"Two rare events": rare_events(n)}).items():
            tracemalloc.start()
            call(max_memory=BUDGET)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            found[name] = seconds(call, 3, warm_up=False), peak / 1e6
        return found

    measured(10**5)  # compiles
    small, large = measured(MILLION), measured(10 * MILLION)
    rows = [
        [name, f"{large[name][0] / time:.1f}×", f"{peak:.0f} MB", f"{large[name][1]:.0f} MB"]
        for name, (time, peak) in small.items()
    ]
    return markdown(["Work", "Time at 10⁷ over 10⁶", "Peak memory at 10⁶", "At 10⁷"], rows)


def hyppo(_: int) -> str:
    from hyppo.d_variate import dHsic

    data = scalars(4, 1500)
    dHsic().test(*data[:, :50], reps=2)
    theirs = seconds(functools.partial(dHsic().test, *data, reps=250), 1, warm_up=False)
    rows = []
    for label, options in {
        '`"nystrom"`, 310 landmarks': {"estimator": "nystrom", "n_landmarks": 310},
        '`"exact"`': {"estimator": "exact"},
    }.items():
        time = seconds(test_of(*data, n_resamples=250, **options), 9)
        rows.append([label, f"{time:.3f} s", f"{theirs / time:.0f}×"])
    return markdown(["Estimator", "Time", f"Faster than hyppo's {theirs:.0f} s"], rows)


def five_lines(*variables: np.ndarray) -> float:
    grams = []
    for squared in (pdist(variable, "sqeuclidean") for variable in variables):
        gram = np.exp(-squareform(squared) / np.median(squared))
        grams.append(gram - gram.mean(axis=0) - gram.mean(axis=1)[:, None] + gram.mean())
    return np.mean(grams[0] * grams[1])


def small_calls(_: int) -> str:
    data = scalars(2, 100)
    calls = {
        "Five lines of NumPy and SciPy": functools.partial(five_lines, *data),
        "`hsic`": functools.partial(hsic, *data),
        "The gamma test": test_of(*data, null="gamma"),
    }
    rounds = [[seconds(call, 30) for call in calls.values()] for _ in range(30)]
    times = [statistics.median(times) for times in zip(*rounds, strict=True)]

    def cold_start() -> None:
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | {"NUMBA_CACHE_DIR": empty}
            subprocess.run([sys.executable, "-c", COLD_START], check=True, env=environment)

    rows = [
        [name, f"{1000 * time:.2f} ms", f"{time / times[0]:.1f}×"]
        for name, time in zip(calls, times, strict=True)
    ]
    return markdown(["Call", "Time", "Ratio"], rows) + (
        f"\nA new process with no compiled cache takes {seconds(cold_start):.1f} s to import the "
        "package and test four variables at n=200.\n"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # hyppo warns of few permutations
    run_studies(__doc__, "speed", [tables, work, tenfold, hyppo, small_calls])
