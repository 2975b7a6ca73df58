"""The adaptive test of a pair: its power beside its peers, its level and its intervals."""

import importlib
import inspect
import itertools
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import nmhsic
from benchmarks.common import in_brief, markdown, run_studies, span
from benchmarks.real_pairs import PEERS, SIZES, RealPair, default_test, random_pairs
from benchmarks.simulation import repeat
from nmhsic._scores.nulls import random_tables

TESTS = {"nmhsic": default_test} | PEERS
MOST_REAL_PAIRS = 120
HYPPO_SIZES = (25, 50, 100)
Draw = Callable[[int, np.random.Generator], tuple[Any, Any]]


def _of_normal(mean: Callable[[np.ndarray], np.ndarray]) -> Draw:
    def draw(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x, noise = rng.normal(size=(2, n))
        return x, mean(x) + noise

    return draw


def _fine_waves(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    x = rng.uniform(-1, 1, n)
    return x, 0.5 * np.sin(16 * np.pi * x) + rng.normal(size=n)


def _spread_in_the_tail(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    x, noise = rng.normal(size=(2, n))
    return x, noise * np.where(x > stats.norm.ppf(0.995), 2, 1)


def _in_categories(ordered: bool) -> Draw:
    def draw(n: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        codes = rng.integers(8, size=n)
        return pd.Categorical(codes, ordered=ordered), 0.075 * codes + rng.normal(size=n)

    return draw


ALTERNATIVES: dict[str, tuple[Draw, tuple[int, ...]]] = {
    "0.173x": (_of_normal(lambda x: 0.173 * x), (300,)),
    "0.15x²": (_of_normal(lambda x: 0.15 * x**2), (300,)),
    "0.4 sin 4x": (_of_normal(lambda x: 0.4 * np.sin(4 * x)), (300,)),
    "1.2 where x > 1.8": (_of_normal(lambda x: 1.2 * (x > 1.8)), (300,)),
    "A trend over 8 ordered levels": (_in_categories(ordered=True), (300,)),
    "The same, unordered": (_in_categories(ordered=False), (300,)),
}
GROWING: dict[str, tuple[Draw, tuple[int, ...]]] = {
    "0.5 sin 16πx, for uniform x": (_fine_waves, (300, 1000, 3000, 10_000, 30_000)),
    "1 in the top 0.5% of x": (
        _of_normal(lambda x: 1.0 * (x > stats.norm.ppf(0.995))),
        (300, 1000, 3000, 10_000, 30_000),
    ),
    "Twice the spread in the top 0.5% of x": (
        _spread_in_the_tail,
        (300, 1000, 3000, 10_000, 30_000),
    ),
}


def _rejections(x: Any, y: np.ndarray, rng: np.random.Generator, names: Any = TESTS) -> list[bool]:
    """The peers that take only numbers get a category's codes."""
    numbers = getattr(x, "codes", x) * 1.0
    takes_categories = ("nmhsic", "Gaussian kernel")
    return [bool(TESTS[k](x if k in takes_categories else numbers, y, rng) <= 0.05) for k in names]


def _simulated(setting: tuple[str, int, tuple[str, ...]], index: int) -> list[bool]:
    name, n, tests = setting
    rng = np.random.default_rng([n, index])
    return _rejections(*(ALTERNATIVES | GROWING)[name][0](n, rng), rng, tests)


def _on_curves(draws: int) -> list[list[str]]:
    tasks = [((name, sizes[0], tuple(TESTS)), draws) for name, (_, sizes) in ALTERNATIVES.items()]
    rates = (np.mean(outcomes, axis=0) for outcomes in repeat(_simulated, tasks))
    return [[name, *_rounded(row)] for name, row in zip(ALTERNATIVES, rates, strict=True)]


def consistency(draws: int) -> str:
    rows = []
    for name, (_, sizes) in GROWING.items():
        found = repeat(_simulated, [((name, n, ("nmhsic",)), draws // 5) for n in sizes])
        rows.append([name, *_rounded([np.mean(outcomes) for outcomes in found])])
    return markdown(["Dependence", *(f"n={n:,}" for n in sizes)], rows)


def _on_real_pair(pair: RealPair, draws: int) -> np.ndarray | None:
    """Choose n on some draws of the peers alone, and then measure all tests on fresh ones."""
    rng, sizes = np.random.default_rng(0), list(SIZES)

    def rates(n: int, count: int, tests: Any) -> np.ndarray:
        return np.mean([_rejections(*pair.sample(n, rng), rng, tests) for _ in range(count)], 0)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a small sample may be constant
        while sizes:
            middle = len(sizes) // 2
            best = rates(sizes[middle], draws // 3, PEERS).max()
            if 0.55 <= best <= 0.85:
                found = rates(sizes[middle], draws, TESTS)
                return found if 0.5 <= found[1:].max() <= 0.9 else None
            sizes = sizes[:middle] if best > 0.85 else sizes[middle + 1 :]
    return None


def _on_real_columns(draws: int) -> list[str]:
    """The weights were chosen on the pairs of seed 1, so none of those is used here."""
    seen = {(p.package, p.table) for p in itertools.islice(random_pairs(1), 260)}
    pairs = (pair for pair in random_pairs(2) if (pair.package, pair.table) not in seen)
    rates: list[np.ndarray] = []
    with ProcessPoolExecutor() as pool:
        while len(rates) < MOST_REAL_PAIRS and (some := list(itertools.islice(pairs, 20))):
            found = pool.map(_on_real_pair, some, itertools.repeat(draws // 10))
            rates += [row for row in found if row is not None]
    table = np.array(rates[:MOST_REAL_PAIRS])
    return [f"{len(table)} pairs of real columns", *_rounded(table.mean(axis=0))]


def _of_hyppo(setting: tuple[str, int], index: int) -> list[bool]:
    from hyppo.tools import SIMULATIONS

    name, n = setting
    simulate = SIMULATIONS[name]
    np.random.seed(1000 * n + index)  # noqa: NPY002 (hyppo draws from the global state)
    noise = {"noise": True} if "noise" in inspect.signature(simulate).parameters else {}
    x, y = simulate(n, 1, **noise)
    return _rejections(1.0 * x[:, 0], 1.0 * y[:, 0], np.random.default_rng(index))


def _on_hyppo(draws: int) -> list[list[str]]:
    from hyppo.tools import SIMULATIONS

    names, rows = [name for name in SIMULATIONS if name != "multimodal_independence"], []
    for n in HYPPO_SIZES:
        found = repeat(_of_hyppo, [((name, n), draws // 5) for name in names])
        rates = np.mean([np.mean(outcomes, axis=0) for outcomes in found], axis=0)
        rows.append([f"hyppo's {len(names)}, n={n}", *_rounded(rates)])
    return rows


def power(draws: int) -> str:
    rows = [*_on_curves(draws), _on_real_columns(draws), *_on_hyppo(draws)]
    return markdown(["Dependence", *TESTS], rows)


def _zipf(n: int, rng: np.random.Generator) -> pd.Categorical:
    return pd.Categorical(rng.zipf(1.7, n).clip(None, 30))


MARGINS: dict[str, Callable[[int, np.random.Generator], Any]] = {
    "normal": lambda n, rng: rng.normal(size=n),
    "Cauchy": lambda n, rng: rng.standard_cauchy(n),
    "Poisson(1)": lambda n, rng: rng.poisson(1, n),
    "90% zeros": lambda n, rng: rng.exponential(size=n) * (rng.permutation(n) < 0.1 * n),
    "1% ones": lambda n, rng: rng.permutation(n) < 0.01 * n,
    "5 levels": lambda n, rng: pd.Categorical(rng.integers(5, size=n)),
    "30 uneven levels": _zipf,
}
NULLS = [
    *(("normal", "normal", n) for n in (20, 50, 300, 5000)),
    ("Cauchy", "Cauchy", 100),
    ("Poisson(1)", "Poisson(1)", 20),
    ("Poisson(1)", "Poisson(1)", 1000),
    ("90% zeros", "90% zeros", 300),
    ("1% ones", "normal", 500),
    ("1% ones", "1% ones", 20_000),
    ("5 levels", "normal", 100),
    ("30 uneven levels", "30 uneven levels", 500),
]
_COLUMNS_AGAINST_ONE = 100


def pvalues_against(target: Any, columns: Any, rng: Any = 0, **options: Any) -> np.ndarray:
    """Return the p-value that each column would get alone. Given the target, they are independent.

    A map is quicker, but would leave a bound on the pairs that cannot become its findings.
    """
    with mock.patch.object(random_tables, "_CELLS_THAT_DECIDE_NOTHING", np.inf):
        found = nmhsic.dependence_map(dict(enumerate(columns)), target=target, rng=rng, **options)
    return found.to_dataframe().pvalue.to_numpy()


def _null_pvalues(setting: tuple[str, str, int], index: int) -> list[float]:
    first, second, n = setting
    rng = np.random.default_rng([n, index, 1])
    columns = [MARGINS[second](n, rng) for _ in range(_COLUMNS_AGAINST_ONE)]
    return pvalues_against(MARGINS[first](n, rng), columns, rng, workers=1).tolist()


def level(draws: int) -> str:
    levels, count = np.array([0.05, 0.01, 0.001]), draws // 5 * _COLUMNS_AGAINST_ONE
    found = repeat(_null_pvalues, [(setting, draws // 5) for setting in NULLS])
    rates = np.array([np.mean(np.concatenate(some)[:, None] <= levels, axis=0) for some in found])
    header = ["At 5%", "At 1%", "At 0.1%"]
    each = ([*setting, *_rounded(row, 4)] for setting, row in zip(NULLS, rates, strict=True))
    bands = np.transpose(stats.binom.interval(0.95, count, levels)) / count
    rows = [
        [f"The {len(NULLS)} settings", *(span(some, ".2%") for some in rates.T)],
        ["An exact test, 95 times in 100", *(span(band, ".2%") for band in bands)],
    ]
    return in_brief(markdown(["x", "y", "n", *header], each), markdown(["Level", *header], rows))


def _correlated(correlation: float, shape: Callable[[np.ndarray], Any] = np.asarray) -> Draw:
    def draw(n: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        x, noise = rng.normal(size=(2, n))
        return shape(x), correlation * x + (1 - correlation**2) ** 0.5 * noise

    return draw


STRENGTHS: dict[str, Draw] = {
    "Normal, correlation 0.5": _correlated(0.5),
    "Normal, correlation 0.9": _correlated(0.9),
    "Log-normal x": _correlated(0.7, np.exp),
    "0/1 x": _correlated(0.7, lambda x: x > 0.5),
    "x of 4 levels": _correlated(0.7, lambda x: pd.Categorical(np.digitize(x, [-1, 0, 1]))),
    "A parabola": _of_normal(np.square),
}


def _interval(setting: tuple[str, int], index: int) -> list[float]:
    name, n = setting
    rng = np.random.default_rng([n, index, 2])
    found = nmhsic.dependence_map(dict(enumerate(STRENGTHS[name](n, rng))), rng=rng, workers=1)
    row = found.to_dict()["subsets"][0]
    return [row["strength_low"], row["strength_high"]]


def _true_strength(name: str) -> float:
    """From the exact HSIC of many rows, at bandwidths from as many pairs of rows."""
    rng = np.random.default_rng(0)
    x, y = STRENGTHS[name](2 * 10**6, rng)
    kernels = []
    for column in (x, y):
        gaps = None if isinstance(column, pd.Categorical) else np.abs(np.diff(1.0 * column))
        width = None if gaps is None else np.median(gaps) or np.median(gaps[gaps > 0])
        kernels.append("discrete" if width is None else nmhsic.kernels.Gaussian(width / 2**0.5))
    xy, xx, yy = (
        nmhsic.hsic((x, y)[a], (x, y)[b], kernel=[kernels[a], kernels[b]], estimator="exact")
        for a, b in [(0, 1), (0, 0), (1, 1)]
    )
    return (xy / (xx * yy) ** 0.5) ** 0.5


def intervals(draws: int) -> str:
    rows, sizes = [], (200, 1000, 5000, 30_000)
    for name in STRENGTHS:
        truth = _true_strength(name)
        found = map(np.transpose, repeat(_interval, [((name, n), draws) for n in sizes]))
        rows.append([name, *(np.mean((low <= truth) & (truth <= high)) for low, high in found)])
    return in_brief(
        markdown(["Pair", *(f"n={n:,}" for n in sizes)], rows),
        f"The 95% interval holds the true strength in {span([row[1:] for row in rows], '.1%')} of "
        f"{draws:,} draws, for {len(rows)} kinds of pair on {sizes[0]} to {sizes[-1]:,} rows.",
    )


def _errors_of_bins(pair: RealPair) -> list[float]:
    table = dict(enumerate(pair.rows().T))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of repeated rows
        binned, unbinned = (
            nmhsic.dependence_map(table, kernel=kernel, n_resamples=9, rng=0).to_dataframe().iloc[0]
            for kernel in (None, "gaussian")
        )
    spearman = stats.spearmanr(*table.values()).statistic
    return [abs(binned.correlation - spearman), abs(binned.strength - unbinned.strength)]


def binning(draws: int) -> str:
    errors = np.array([*map(_errors_of_bins, itertools.islice(random_pairs(3), draws // 4))])
    rows = [
        [name, *(f"{error:.3f}" for error in np.quantile(column, [0.5, 0.9, 1]))]
        for name, column in zip(["`correlation`", "`strength`"], errors.T, strict=True)
    ]
    return markdown([f"Error on {len(errors)} real pairs", "Median", "Nine in ten", "Most"], rows)


def _rounded(rates: Any, digits: int = 2) -> list[str]:
    return [f"{rate:.{digits}f}" for rate in rates]


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers warn of deprecations
    importlib.import_module("dcor")  # workers that compile it side by side spoil its cache
    studies = [power, consistency, level, intervals, binning]
    run_studies(__doc__, "pairs", studies)
