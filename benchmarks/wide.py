"""The default test on variables of several columns."""

import functools
import itertools
import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

import nmhsic
from benchmarks.common import (
    hardware,
    in_brief,
    markdown,
    product_seconds,
    run_studies,
    seconds,
    span,
)
from benchmarks.simulation import repeat

Draw = Callable[[Generator, int, int], np.ndarray]


def _embeddings(rng: Generator, n: int, width: int) -> np.ndarray:
    """Points on a sphere, in 20 clusters of unequal sizes, with a falling spectrum."""
    centres = rng.normal(size=(20, width))[rng.zipf(1.5, n) % 20]
    points = (centres + rng.normal(size=(n, width))) / np.sqrt(1 + np.arange(width))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


MARGINALS: dict[str, Draw] = {
    "normal": lambda rng, n, width: rng.standard_normal((n, width), dtype=np.float32),
    "t₂ in each column": lambda rng, n, width: rng.standard_t(2, (n, width)),
    "log-normal row scales": lambda rng, n, width: (
        rng.normal(size=(n, width)) * rng.lognormal(size=(n, 1))
    ),
    "sparse counts": lambda rng, n, width: rng.poisson(1 / (2.0 + np.arange(width)), (n, width)),
    "clusters on a sphere": _embeddings,
}


def _variables(rng: Generator, n: int, widths: tuple[int, ...], slope: float) -> list[np.ndarray]:
    """Normal variables, of which the second follows the first with this slope."""
    found = [MARGINALS["normal"](rng, n, width) for width in widths]
    shared = min(widths[:2])
    found[1][:, :shared] += slope * found[0][:, :shared]
    return found


def speed(draws: int) -> str:
    rows, unit = [], product_seconds()
    for n, widths in [
        *((10**6, (width, width)) for width in (2, 3, 10)),
        (10**6, (3, 3, 3)),
        (20_000, (384, 384)),
        (20_000, (384, 384, 384)),
        (200_000, (384, 384)),
        (200_000, (384, 384, 384)),
        (500_000, (90, 1)),
    ]:
        times = []
        for slope, dtype in [(0.0, np.float32), (0.3, np.float32), (0.3, np.float64)]:
            variables = _variables(np.random.default_rng(0), n, widths, slope)
            variables = [array.astype(dtype, copy=False) for array in variables]
            call = functools.partial(nmhsic.independence_test, *variables, rng=0)
            times.append(seconds(call, 3) / unit)
            if not slope:
                tracemalloc.start()
                call()
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
        shape = ", ".join(map(str, widths))
        rows.append([f"{n:,}", shape, *(f"{time:.2f}" for time in times), f"{peak / 1e6:.0f} MB"])
    header = ["Rows", "Columns", "Independent", "Dependent", "In float64", "Memory"]
    return markdown(header, rows) + f"\nG was {unit:.2f} s, on {hardware()}.\n"


def _under_independence(setting: tuple[str, int, tuple[int, ...]], draw: int) -> float:
    kind, n, widths = setting
    rng = np.random.default_rng([draw, n, *widths])
    variables = [MARGINALS[kind](rng, n, width) for width in widths]
    result = nmhsic.independence_test(*variables, rng=draw, workers=1)
    return result.pvalue


_SIZES_FOR_LEVEL = (
    (101, (3, 3), 2.0),
    (101, (30, 30, 30), 1.0),
    (300, (3, 3), 1.0),
    (300, (500, 20), 0.4),
    (600, (30, 30), 1.0),
    (2500, (10, 10), 0.8),
    (2500, (100, 100), 0.2),
    (2500, (3, 3, 3), 0.6),
)
"""The rows, the variables' columns, and the share of the draws."""


def level(draws: int) -> str:
    tasks = [
        ((kind, n, widths), round(share * draws))
        for kind, (n, widths, share) in itertools.product(MARGINALS, _SIZES_FOR_LEVEL)
    ]
    outcomes, each, rows = map(np.array, repeat(_under_independence, tasks)), [], []
    for kind in MARGINALS:
        by_size = [next(outcomes) for _ in _SIZES_FOR_LEVEL]
        pvalues, rates = np.concatenate(by_size), [np.mean(found <= 0.05) for found in by_size]
        pooled = (f"{np.mean(pvalues <= 0.05):.3f}", f"{np.mean(pvalues <= 0.001):.4f}")
        each.append([kind, *(f"{rate:.3f}" for rate in rates)])
        rows.append([kind, span(rates), *pooled])
    return in_brief(
        markdown(["Columns", *(f"{n:,} × {widths}" for n, widths, _ in _SIZES_FOR_LEVEL)], each),
        markdown(["Columns", "Each size, at 5%", "All, at 5%", "All, at 0.1%"], rows),
    )


def _unit(rng: Generator, width: int) -> np.ndarray:
    vector = rng.normal(size=width)
    return vector / np.linalg.norm(vector)


def dependent(rng: Generator, kind: str, n: int, width: int, size: float) -> list[np.ndarray]:
    """Return variables of ``width`` columns each, with one kind of dependence of some size."""
    x, y, z = rng.normal(size=(3, n, width))
    u, v = _unit(rng, width), _unit(rng, width)
    if kind == "every column":
        y += size * x
    elif kind == "shared scale":
        x, y = np.exp(size * z[:, :1]) * [x, y]
    elif kind == "squares":
        y += size * x**2
    elif kind == "square of a direction":
        y += size * np.outer((x @ u) ** 2, v)
    elif kind == "one column":
        y[:, 1] += size * x[:, 2]
    elif kind == "one direction":
        y += size * np.outer(x @ u, v)
    elif kind == "labels":
        labels = rng.integers(10, size=n)
        return [x + size * z[labels], np.char.add("class ", labels.astype(str))]
    elif kind == "three, in pairs":
        return [x, y + size * x, z + size * y]
    elif kind == "three, by products":
        return [x, y, z + size * x * y]
    return [x, y]


def _against_exact(setting: tuple[str, int, int, float], draw: int) -> list[bool]:
    variables = dependent(np.random.default_rng(draw), *setting)
    test = functools.partial(nmhsic.independence_test, *variables, rng=draw, workers=1)
    return [test().pvalue <= 0.05, test(estimator="exact", n_resamples=99).pvalue <= 0.05]


_AGAINST_EXACT = (
    ("every column", 100, 50, 0.13),
    ("every column", 400, 3, 0.105),
    ("every column", 400, 384, 0.07),
    ("every column", 2500, 30, 0.03),
    ("shared scale", 400, 30, 0.09),
    ("shared scale", 2500, 10, 0.11),
    ("squares", 400, 10, 0.13),
    ("squares", 2500, 30, 0.08),
    ("square of a direction", 2500, 10, 0.24),
    ("square of a direction", 2500, 30, 0.75),
    ("labels", 2500, 100, 0.02),
    ("three, in pairs", 400, 10, 0.075),
    ("three, in pairs", 2100, 10, 0.033),
    ("three, by products", 400, 3, 0.25),
    ("three, by products", 2100, 10, 0.16),
)


def power(draws: int) -> str:
    tasks = [(setting, draws // (4 if setting[1] < 1000 else 10)) for setting in _AGAINST_EXACT]
    rates = np.array([np.mean(found, axis=0) for found in repeat(_against_exact, tasks)])
    each = [
        [*setting[:3], *row.round(2)] for setting, row in zip(_AGAINST_EXACT, rates, strict=True)
    ]
    kinds, header = np.array([row[0] for row in each]), ["The default", "The exact test"]
    rows = [
        [kind, *(f"{rate:.2f}" for rate in rates[kinds == kind].mean(axis=0))]
        for kind in dict.fromkeys(kinds)
    ]
    kind, n, width, ours, exact = min(each, key=lambda row: row[3] - row[4])
    return in_brief(
        markdown(["Dependence", "Rows", "Columns", *header], each),
        markdown(["Dependence", *header], rows)
        + f'\nThe worst setting is "{kind}" on {n:,} × {width}, with {ours} against {exact}.',
    )


def _single_link(setting: tuple[str, int, int, float], draw: int) -> list[bool]:
    variables = dependent(np.random.default_rng(draw), *setting)
    result = nmhsic.independence_test(*variables, rng=draw, workers=1)
    parts = {part["part"]: part for part in result.parts}
    is_named = parts["columns"]["pvalue"] <= 0.05 and parts["columns"]["columns"] == ((2,), (1,))
    by_part = (parts[name]["pvalue"] <= 0.05 for name in ("all variables", "direction"))
    return [result.pvalue <= 0.05, *by_part, is_named]


def links(draws: int) -> str:
    settings = [
        ("one column", 1000, 384, 0.22),
        ("one column", 20_000, 384, 0.05),
        ("one direction", 5000, 100, 0.25),
        ("one direction", 20_000, 384, 0.22),
    ]
    outcomes = repeat(_single_link, [(setting, draws // 40) for setting in settings])
    rows = [
        [kind, f"{n:,}", width, size, *(f"{rate:.2f}" for rate in np.mean(found, axis=0))]
        for (kind, n, width, size), found in zip(settings, outcomes, strict=True)
    ]
    found_by = ["Found", "By HSIC", "By the direction", "The right columns are named"]
    return markdown(["Link", "Rows", "Columns", "Slope", *found_by], rows)


_ROWS = (100, 250, 550, 1000, 2000, 3000, 10_000, 100_000, 10**6)
_WIDTHS, _COUNTS = (1, 3, 30, 1000), (2, 3, 4, 5, 20)
_MOST_VALUES = 3 * 10**7


def sweep(draws: int) -> str:
    """Time the default on a grid, and compare each call with the cheapest that is no smaller."""
    times = {}
    nmhsic.hsic(*np.ones((2, 5000)).cumsum(axis=1))  # loads the compiled loops
    for n, width, count, slope in itertools.product(_ROWS, _WIDTHS, _COUNTS, (0.0, 0.5)):
        if n * width * count <= _MOST_VALUES:
            variables = _variables(np.random.default_rng(0), n, (width,) * count, slope)
            call = functools.partial(nmhsic.independence_test, *variables, rng=0)
            first = seconds(call, 1, warm_up=False)
            times[n, width, count, slope] = first if first > 0.3 else seconds(call, 3, False)
    rows, factors = [], []
    for width, count in itertools.product(_WIDTHS, _COUNTS):
        cells = []
        for n in _ROWS:
            own = [(n, width, count, slope) for slope in (0.0, 0.5)]
            ratios = [
                times[size] / min(t for other, t in times.items() if _covers(other, size))
                for size in own
                if size in times
            ]
            factors += ratios
            slowest = max((times[size] for size in own if size in times), default=0)
            cliff = f" (×{max(ratios):.0f})" if ratios and max(ratios) > 3 else ""
            cells.append(f"{1000 * slowest:,.0f}{cliff}" if ratios else "")
        rows.append([width, count, *cells])
    header = ["Columns", "Variables", *(f"{n:,}" for n in _ROWS)]
    return in_brief(
        markdown(header, rows),
        f"Of {len(factors)} calls, {np.sum(np.greater(factors, 3))} took over three times as long "
        f"as a larger one, and the worst took {max(factors):.0f} times as long.",
    )


def _covers(larger: tuple[float, ...], smaller: tuple[float, ...]) -> bool:
    return larger[-1] == smaller[-1] and all(np.greater_equal(larger, smaller))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_studies(__doc__, "wide", [speed, level, power, links, sweep])
