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
    for shape, top in [((n // 10, 100), None), ((1000, n // 200), 1000)]:
        table = rng.normal(size=shape)
        on_host, on_device = (
            functools.partial(nmhsic.dependence_map, data, top=top, rng=0)
            for data in (table, library.asarray(table))
        )
        host, time = seconds(on_host, 1), seconds(on_device, 1)
        first, second = (run().to_dataframe().strength.max() for run in (on_host, on_device))
        label = f"Map of {shape[0]:,} × {shape[1]:,}" + (f", top={top}" if top else "")
        rows.append(
            [
                label,
                "float64",
                f"{time:.2f}",
                f"{host / time:.1f}×",
                f"{abs(second / first - 1):.0e}",
            ]
        )
    header = ["Work", "Precision", "Seconds", "Against the CPU", "Relative difference"]
    report("gpu", markdown(header, rows), publish=False)


if __name__ == "__main__":
    main()
