"""A device's time beside the CPU's, and their agreement: `make gpu`."""

import argparse
import functools
import importlib

import numpy as np

from benchmarks.common import markdown, report, seconds
from benchmarks.device_calls import device_calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--library", default="cupy", help="whose `asarray` moves the data")
    parser.add_argument("--rows", type=int, default=200_000)
    arguments = parser.parse_args()
    upload, rows = importlib.import_module(arguments.library).asarray, []
    for name, call in device_calls(arguments.rows, 100).items():
        expected, found = np.array(call(np.asarray)), np.array(call(upload))
        difference = np.max(np.abs(found - expected) / np.abs(expected).clip(1e-3))
        host, device = (
            seconds(functools.partial(call, to), 1, warm_up=False) for to in (np.asarray, upload)
        )
        rows.append([name, f"{device:.2f}", f"{host / device:.1f}×", f"{difference:.0e}"])
    header = ["Call", "Seconds, with the copy", "Speed over the CPU's", "Relative difference"]
    report("gpu", markdown(header, rows), publish=False)


if __name__ == "__main__":
    main()
