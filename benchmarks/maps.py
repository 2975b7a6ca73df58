"""The dependence map's error rates, and its speed and power beside its peers: `make maps`."""

import functools
import itertools
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

import nmhsic
from benchmarks.common import hardware, interval, markdown, run_studies, seconds
from benchmarks.datasets import real_table, shuffled

TABLES = ("Boston", "diamonds", "flights", "Fertility")
TRIPLES = {
    "Boston": ("nox", "dis", "crim"),
    "diamonds": ("carat", "price", "cut"),
    "flights": ("dep_delay", "arr_delay", "distance"),
    "Fertility": ("morekids", "work", "age"),
}
ROWS_FOR_POWER = 200


def _sample(name: str, rng: np.random.Generator) -> pd.DataFrame:
    table = real_table(name)
    if len(table) > 5000:
        table = table.sample(5000, random_state=rng).assign(rare=rng.permutation(5000) < 20)
    return table.reset_index(drop=True)


def _smallest_adjusted(name: str, draw: int) -> float:
    rng = np.random.default_rng([TABLES.index(name), draw])
    found = nmhsic.dependence_map(shuffled(_sample(name, rng), rng), rng=rng, workers=1)
    return found.to_dataframe().adjusted_pvalue.min()


def _false_share(name: str, draw: int) -> tuple[float, float]:
    """Every other column is shuffled, so a finding that holds one of those is false."""
    rng = np.random.default_rng([TABLES.index(name), draw, 1])
    table = _sample(name, rng)
    unrelated = list(table)[1::2]
    table[unrelated] = shuffled(table[unrelated], rng)
    found = nmhsic.dependence_map(table, correction="bh", rng=rng, workers=1).to_dataframe()
    is_false = [
        bool({*own} & {*unrelated, "rare"})
        for own in found.variables[found.adjusted_pvalue <= 0.05]
    ]
    return sum(is_false) / max(len(is_false), 1), len(is_false)


def _triple_with_bystander(name: str, draw: int) -> float:
    """Two dependent columns stay as they are, and a third is shuffled."""
    rng = np.random.default_rng([TABLES.index(name), draw, 2])
    table = _sample(name, rng)[list(TRIPLES[name])]
    table[TRIPLES[name][2]] = rng.permutation(table[TRIPLES[name][2]])
    found = nmhsic.dependence_map(table, order=3, rng=rng, workers=1).to_dataframe()
    return found.pvalue[found.variables.map(len) == 3].item()


def errors(draws: int) -> str:
    rows = []
    with ProcessPoolExecutor() as pool:
        for name in TABLES:
            smallest = np.array(
                list(pool.map(_smallest_adjusted, [name] * draws, range(draws), chunksize=10))
            )
            shares = list(pool.map(_false_share, [name] * draws, range(draws // 5), chunksize=10))
            share, findings = np.mean(shares, axis=0)
            rates = [interval(int(np.sum(smallest <= alpha)), draws) for alpha in (0.05, 0.01)]
            count = draws // 4
            triples = np.array(list(pool.map(_triple_with_bystander, [name] * count, range(count))))
            false_triples = interval(int(np.sum(triples <= 0.05)), count)
            rows.append([name, *rates, f"{share:.3f} of {findings:.1f}", false_triples])
    header = ["Any finding, α = 0.05", "α = 0.01", "False share of findings", "False triple"]
    return markdown(["Table", *header], rows)


def speed(draws: int) -> str:
    """The peers take one pair at a time, so theirs is the time of three pairs, scaled to all."""
    import dcor
    import phik

    rows = []
    for n, count, kind in [
        (10**6, 20, "normal"),
        (10**6, 20, "lognormal"),
        (10**5, 100, "normal"),
        (5000, 1000, "normal"),
    ]:
        draw = getattr(np.random.default_rng(0), kind)
        table = pd.DataFrame(draw(size=(n, count))).rename(columns=str)
        ours = functools.partial(nmhsic.dependence_map, table, rng=0)
        tracemalloc.start()
        ours()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        time = seconds(ours, 1, warm_up=False)
        spearman = seconds(functools.partial(table.corr, method="spearman"), 1, warm_up=False)
        three, scale = table.iloc[:, :3], count * (count - 1) / 6
        pairs = list(itertools.combinations(three.to_numpy().T, 2))
        dcor.distance_correlation(*three.to_numpy().T[:2, :100])
        peers = [
            functools.partial(phik.phik_matrix, three, interval_cols=list(three), njobs=1),
            lambda pairs=pairs: [dcor.distance_correlation(*own) for own in pairs],
        ]
        times = [spearman, *(scale * seconds(own, 1, warm_up=False) for own in peers)]
        rows.append(
            [
                f"{n:,} × {count:,}, {kind}",
                f"{time:.1f} s",
                f"{peak / 1e6:.0f} MB",
                *(f"{own / time:,.1f}×" for own in times),
            ]
        )
    header = ["Table", "Time", "Peak memory", "Spearman", "phik", "dcor"]
    return markdown(header, rows) + f"\nOn {hardware()}.\n"


def _pair(kind: str, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
    x, noise, other = rng.normal(size=(3, ROWS_FOR_POWER))
    angle, codes = rng.uniform(0, 2 * np.pi, ROWS_FOR_POWER), rng.integers(6, size=ROWS_FOR_POWER)
    return {
        "independent": (x, noise),
        "linear": (x, 0.2 * x + noise),
        "quadratic": (x, 0.25 * x**2 + noise),
        "circular": (np.cos(angle) + 0.35 * other, np.sin(angle) + 0.35 * noise),
        "variance only": (x, np.exp(0.25 * x) * noise),
        "categorical": (pd.Categorical(codes), 0.25 * (-1.0) ** codes + noise),
    }[kind]


def power(draws: int) -> str:
    import dcor
    import phik
    from scipy import stats

    def by_dcor(x: Any, y: np.ndarray, rng: np.random.Generator) -> float:
        x = pd.get_dummies(x).to_numpy(float) if isinstance(x, pd.Categorical) else x
        test = dcor.independence.distance_covariance_test
        return test(x, y, num_resamples=99, random_state=rng).pvalue

    def by_phik(x: Any, y: np.ndarray, rng: np.random.Generator) -> float:
        numeric = ["y"] if isinstance(x, pd.Categorical) else ["x", "y"]
        values = x.codes if isinstance(x, pd.Categorical) else x
        return phik.significance_from_array(
            values, y, num_vars=numeric, significance_method="asymptotic"
        )[0]

    tests: dict[str, Callable[..., float]] = {
        "nmhsic": lambda x, y, rng: (
            nmhsic.dependence_map({"x": x, "y": y}, rng=rng).to_dataframe().pvalue[0]
        ),
        "Spearman": lambda x, y, rng: stats.spearmanr(getattr(x, "codes", x), y).pvalue,
        "phik": by_phik,
        "dcor": by_dcor,
    }
    rows, rng = [], np.random.default_rng(0)
    for kind in ("independent", "linear", "quadratic", "circular", "variance only", "categorical"):
        samples = [_pair(kind, rng) for _ in range(draws // 5)]
        rates = (np.mean([test(*own, rng) <= 0.05 for own in samples]) for test in tests.values())
        rows.append([kind, *(f"{own:.2f}" for own in rates)])
    return markdown(["Dependence", *tests], rows)


STUDIES = [speed, errors, power]


def main() -> None:
    warnings.simplefilter("ignore")  # the peers warn of deprecations
    run_studies(__doc__, "maps", STUDIES)


if __name__ == "__main__":
    main()
