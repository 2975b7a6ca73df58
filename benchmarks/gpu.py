"""A device's time beside the CPU's, and their agreement: `make gpu`."""

import argparse
import functools
import importlib

import numpy as np

import nmhsic
from benchmarks.common import markdown, report, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--library", default="cupy", help="whose `asarray` moves the data")
    parser.add_argument("--rows", type=int, default=10**6)
    arguments = parser.parse_args()
    library = importlib.import_module(arguments.library)
    rng, n = np.random.default_rng(0), arguments.rows
    few = min(n, 1500)
    workloads = {
        f"Default test, four scalars, n={n:,}": (rng.normal(size=(4, n)), {}),
        f"Default test, 90 features against one, n={n // 2:,}": (
            [rng.normal(size=(n // 2, 90)), rng.normal(size=n // 2)],
            {},
        ),
        f"Exact test, n={few:,}": (rng.normal(size=(4, few)), {"estimator": "exact"}),
    }
    rows = []
    for label, (data, options) in workloads.items():
        test = functools.partial(nmhsic.independence_test, rng=0, **options)
        host, expected = seconds(functools.partial(test, *data), 1), test(*data).statistic
        for dtype in ("float64", "float32"):
            run = functools.partial(test, *map(library.asarray, data), dtype=dtype)
            time, error = seconds(run, 1), abs(run().statistic / expected - 1)
            rows.append([label, dtype, f"{time:.2f}", f"{host / time:.1f}×", f"{error:.0e}"])
    header = ["Work", "Precision", "Seconds", "Against the CPU", "Relative difference"]
    report("gpu", markdown(header, rows), publish=False)


if __name__ == "__main__":
    main()
