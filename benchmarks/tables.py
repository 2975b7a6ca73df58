"""The default test on tables of many mixed columns, and with groups: `make tables`."""

import functools
import math

import numpy as np

import nmhsic
from benchmarks.common import hardware, interval, markdown, product_seconds, run_studies, seconds
from benchmarks.datasets import PACKAGES, real_table, shuffled
from benchmarks.simulation import Cell, simulate


def level_table(header: str, rows: dict[str, Cell]) -> str:
    lines = [
        [label, *(interval(own.rejections(alpha), len(own.pvalues)) for alpha in (0.05, 0.01))]
        for label, own in zip(rows, simulate(list(rows.values())), strict=True)
    ]
    return markdown([header, "α = 0.05", "α = 0.01"], lines)


def level_real(draws: int) -> str:
    rows = {"Boston, 506 × 14": Cell("shuffled_table", ("Boston",), draws)}
    for name in ("diamonds", "flights", "Fertility"):
        label = f"{name}, 5,000 × {real_table(name).shape[1] + 1}"
        rows[label] = Cell("shuffled_table", (name, 5000), draws)
    return level_table("Table", rows)


def level_simulated(draws: int) -> str:
    rows = {
        f"{n:,} × {count}": Cell("mixed", (n, count), draws)
        for count in (100, 20, 5)
        for n in (5000, 500, 50)
    }
    return level_table("Rows × variables", rows)


def level_groups(draws: int) -> str:
    layouts = {"4 groups of 600 to 900": (4, 600, 900), "500 groups of 2 to 5": (500, 2, 5)}
    rows = {}
    for label, layout in layouts.items():
        for count, estimator, null in [
            (2, "auto", "auto"),
            (3, "auto", "auto"),
            (2, "nystrom-features", "spectral"),
        ]:
            options = {"estimator": estimator, "null": null, "n_resamples": 99}
            test = "default" if estimator == "auto" else f"{estimator}, {null}"
            rows[f"{label}; M={count}; {test}"] = Cell(
                "confounded", (count, *layout), draws, options
            )
    return level_table("Groups and test", rows)


def level_awkward(draws: int) -> str:
    problems = [
        (2100, "normal", "normal"),
        (2100, "normal", "Cauchy", "normal", "ones 0.2"),
        (10_000, "ones 0.005", "ones 0.01"),
        (10_000, "ones 0.01", "Cauchy"),
        (10_000, "ones 0.002", "ones 0.002", "normal"),
        (10_000, "levels 3000", "normal"),
        (10_000, "levels 3000", "normal", "Cauchy", "levels 4"),
        (10_000, "levels 300", "levels 300"),
        (2100, "normal 15", "levels 20"),
    ]
    rows = {
        f"{n:,} rows: {', '.join(kinds)}": Cell("awkward", (n, *kinds), draws)
        for n, *kinds in problems
    }
    return level_table("Variables", rows)


def power(draws: int) -> str:
    """Each cell is the plain test's power, then that with interactions."""
    orders = {"Pair": 2, "Common cause": 0, "Triple": 3, "Quadruple": 4}
    counts, draws = (4, 6, 10), math.ceil(draws / 10)
    tests = [{"interactions": False, "n_resamples": 199}, {"interactions": True}]
    results = simulate(
        [
            Cell("hidden_among", (400, count, order), draws, options)
            for count in counts
            for order in orders.values()
            for options in tests
        ]
    )
    rows = [
        [count, *(" / ".join(f"{next(results).rate():.2f}" for _ in tests) for _ in orders)]
        for count in counts
    ]
    return markdown(["M", *orders], rows)


def speed(draws: int) -> str:
    """The shuffled tables take more or fewer resamples by chance, so each is drawn 10 times."""
    rng, rows = np.random.default_rng(0), []
    tables = {name: real_table(name) for name in PACKAGES}
    for name, n in [("flights", 2000), ("flights", 5000), ("Fertility", 5000)]:
        sample = real_table(name).sample(n, random_state=0)
        tables[f"{name}, {n:,} rows and 0.4% ones"] = sample.assign(rare=np.arange(n) < 0.004 * n)
    unit = product_seconds()
    for name, table in tables.items():
        as_is = seconds(functools.partial(nmhsic.independence_test, table, rng=0), 3)
        calls = (
            functools.partial(nmhsic.independence_test, shuffled(table, rng), rng=rng)
            for _ in range(10)
        )
        times = np.array([seconds(call, 1, warm_up=False) for call in calls]) / unit
        shape = f"{len(table):,} × {table.shape[1]}"
        rows.append(
            [
                name,
                shape,
                *(f"{own:.2f} G" for own in (as_is / unit, np.median(times), times.max())),
            ]
        )
    header = ["Table", "Shape", "As it is", "Shuffled, median", "Shuffled, slowest"]
    return markdown(header, rows) + f"\nG was {unit:.2f} s, on {hardware()}.\n"


STUDIES = [speed, level_real, level_simulated, level_groups, level_awkward, power]


if __name__ == "__main__":
    run_studies(__doc__, "tables", STUDIES)
