"""The level of the default test, and of every estimator with every null."""

import math
from typing import Any

from benchmarks.common import run_studies
from benchmarks.datasets import real_table
from benchmarks.levels import Rows, measure_levels
from benchmarks.problems import MARGINALS
from benchmarks.simulation import Cell
from nmhsic.kernels import Gaussian

FEW_RESAMPLES = {"n_resamples": 99}
"""The plain test's level is then exact at 5% and at 1%, as with 999, at a tenth of the cost."""
NULLS = {
    "exact": ("permutation", "bootstrap", "shift", "gamma", "spectral"),
    "nystrom": ("permutation", "spectral"),
    "projected": ("permutation", "shift", "spectral"),
    "nystrom-features": ("permutation", "shift", "spectral"),
    "rff": ("permutation", "shift", "spectral"),
    "nfsic": ("permutation", "spectral"),
    "incomplete": ("wild-bootstrap",),
}
FOR_ANY_M = ("exact", "nystrom", "projected")


def tables(draws: int) -> str:
    rows = {"Boston, 506 × 14": Cell("shuffled_table", ("Boston",), draws)}
    for name in ("diamonds", "flights", "Fertility"):
        label = f"{name}, 5,000 × {real_table(name).shape[1] + 1}"
        rows[label] = Cell("shuffled_table", (name, 5000), draws)
    for count, sizes in {
        5: (50, 500, 1000, 5000),
        20: (20, 50, 500, 5000),
        100: (50, 500, 5000),
    }.items():
        rows |= {f"simulated, {n:,} × {count}": Cell("mixed", (n, count), draws) for n in sizes}
    return measure_levels("level-tables", {label: [cell] for label, cell in rows.items()})


def groups(draws: int) -> str:
    layouts = {"4 groups of 600 to 900": (4, 600, 900), "500 groups of 2 to 5": (500, 2, 5)}
    tests: dict[str, tuple[int, dict[str, Any]]] = {
        "M=2": (2, FEW_RESAMPLES),
        "M=3": (3, FEW_RESAMPLES),
        "M=5": (5, {}),
        "M=2, nystrom-features": (2, {"estimator": "nystrom-features", "null": "spectral"}),
    }
    rows = {
        f"{groups}, {test}": [Cell("confounded", (count, *layout), draws, options)]
        for groups, layout in layouts.items()
        for test, (count, options) in tests.items()
    }
    return measure_levels("level-groups", rows)


def thresholds(draws: int) -> str:
    """Most lie just on the side of a threshold where "auto" first trusts the spectral null."""
    rows: dict[str, list[Cell]] = {}

    def add(n: int, *kinds: str, note: str = "", share: float = 1, **options: Any) -> None:
        named = f"{len(kinds)} × {kinds[0]}" if len(set(kinds)) == 1 else ", ".join(kinds)
        if len(kinds) == 2 and "kernel" not in options:  # the adaptive test has a study of its own
            options["interactions"] = False
        cell = Cell("awkward", (n, *kinds), math.ceil(share * draws), FEW_RESAMPLES | options)
        rows[f"n={n:,}: {named}{note}"] = [cell]

    for count in (3, 4):
        add(101, *["normal"] * count)
        add(101, *["Cauchy"] * count)
    add(101, *["2 levels"] * 4)
    add(101, "10 levels", "normal", "Cauchy")
    add(300, *["25% ones"] * 3)
    add(300, "5% ones", "normal", "normal")
    add(601, "normal", "normal", note=", Gaussian kernel", kernel="gaussian")
    add(601, "Cauchy", "10% ones", note=", Gaussian kernel", kernel="gaussian")
    for count in (2, 3, 4):
        add(2001, *["normal"] * count)
        add(2001, *["Cauchy"] * count)
    for count in (5, 10, 11):
        add(2001, *["normal"] * count, note=", plain test", interactions=False)
    add(2001, *["2 levels"] * 5, note=", plain test", interactions=False)
    add(2001, "normal", "normal", note=", aggregated", aggregate=True)
    for width in (0.06, 0.05):
        add(2001, "normal", "normal", note=f", bandwidth {width}", kernel=Gaussian(width))

    add(2001, *["20% ones"] * 2)
    add(2001, *["15% ones"] * 3)
    add(2001, "10% ones", "normal")
    add(2001, "0.2% ones", "normal", "normal")
    add(10_000, *["11% ones"] * 2)
    add(10_000, "0.5% ones", "1% ones")
    add(10_000, "1% ones", "Cauchy")
    add(10_000, "0.2% ones", "0.2% ones", "normal")

    add(2001, *["40 levels"] * 2)
    add(2001, "1000 levels", "normal")
    add(10_000, *["200 levels"] * 2)
    add(10_000, *["300 levels"] * 2)
    add(10_000, "3000 levels", "normal", "Cauchy", "4 levels")

    add(2001, *["35 columns"] * 2)
    add(2001, *["3 columns"] * 3)
    add(2001, *["50 columns"] * 3)
    add(3000, "500 columns", "normal")
    add(2001, "500 columns", "20 levels")
    add(2001, *["500 columns"] * 2, share=0.2)  # permuted, at seconds a draw
    return measure_levels("level-thresholds", rows)


def estimators(draws: int) -> str:
    grid = [
        (estimator, null, 100, count)
        for estimator, nulls in NULLS.items()
        for null in nulls
        for count in ((2, 4, 10) if estimator in FOR_ANY_M else (2,))
    ] + [("nystrom", "auto", 2001, count) for count in (2, 4)]

    def correlation(n: int, marginal: str) -> float:
        return round((5.0 if marginal in ("wide", "rare binary") else 2.5) / math.sqrt(n), 4)

    def rows(draws: int, is_dependent: bool) -> Rows:
        return {
            f"{estimator}, {null}, M={count}" + f", n={n:,}" * (n > 100): [
                Cell(
                    "common_cause",
                    (n, count, is_dependent * correlation(n, marginal), marginal),
                    draws,
                    FEW_RESAMPLES | {"estimator": estimator, "null": null},
                )
                for marginal in MARGINALS
            ]
            for estimator, null, n, count in grid
        }

    alternatives = rows(math.ceil(draws / 10), is_dependent=True)
    return measure_levels("level-estimators", rows(draws, False), list(MARGINALS), alternatives)


if __name__ == "__main__":
    run_studies(__doc__, "level", [thresholds, estimators, groups, tables])
