"""The dependence map's error rates, and its speed beside pandas."""

import contextlib
import functools
import math
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import stats

import nmhsic
from benchmarks.common import hardware, interval, markdown, product_seconds, run_studies, seconds
from benchmarks.datasets import random_table, real_table, shuffled, wide_table
from benchmarks.simulation import repeat

TABLES = ("Boston", "diamonds", "flights", "Fertility")
TRIPLES = {
    "Boston": ("nox", "dis", "crim"),
    "diamonds": ("carat", "price", "cut"),
    "flights": ("dep_delay", "arr_delay", "distance"),
    "Fertility": ("morekids", "work", "age"),
}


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
        bool({*names} & {*unrelated, "rare"})
        for names in found.variables[found.adjusted_pvalue <= 0.05]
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


def _deep_search(kind: tuple[str, int], draw: int) -> tuple[bool, int, int]:
    """Search the ten million pairs of real columns that are each shuffled by themselves."""
    rng, table = np.random.default_rng([kind[1], draw]), wide_table(kind[0])[0]
    table = table[rng.permutation(len(table))[: kind[1]]]
    table = table[:, table.std(axis=0) > 0]
    table = rng.permuted(table[:, rng.integers(table.shape[1], size=4473)], axis=0)
    found = nmhsic.dependence_map(table, top=1000, time=False, rng=rng, workers=1).to_dataframe()
    counts = (int(np.sum(found.pvalue < level)) for level in (1e-7, 1e-8))
    return bool(found.adjusted_pvalue.min() <= 0.05), *counts


def deep(draws: int) -> str:
    kinds = [("TOX-171", 171), ("TOX-171", 100), ("PCMAC", 1943), ("PCMAC", 100)]
    rows, count = [], max(draws // 40, 1)
    for kind, outcomes in zip(
        kinds, repeat(_deep_search, [(k, count) for k in kinds]), strict=True
    ):
        totals = np.sum(outcomes, axis=0)
        rows.append(
            [
                kind[0],
                f"{kind[1]:,}",
                f"{totals[0]} of {count}",
                *(f"{total / count:.2f}" for total in totals[1:]),
            ]
        )
    return markdown(["Table", "Rows", "Any finding", "Below 10⁻⁷", "Below 10⁻⁸"], rows)


def speed(draws: int) -> str:
    """The calls take turns, since the machine's speed drifts, and each ratio is a median."""
    rows, rng = [], np.random.default_rng(0)
    for shape in [(1000, 200), (10_000, 50), (2000, 1000), (10**5, 100), (10**6, 20)]:
        table = pd.DataFrame(rng.normal(size=shape))
        ours = functools.partial(nmhsic.dependence_map, table, rng=0)
        limit = functools.partial(np.corrcoef, table.to_numpy().T)
        turns = range(3 if shape[1] == 1000 else 7)
        times = np.transpose(
            [[seconds(call, 1, warm_up=False) for call in (ours, table.corr, limit)] for _ in turns]
        )
        ratios = (f"{np.median(others / times[0]):.2g}×" for others in times[1:])
        rows.append([f"{shape[0]:,} × {shape[1]:,}", f"{np.median(times[0]):.2f} s", *ratios])
    features, unit = rng.normal(size=(2000, 5000)), product_seconds()
    scores = seconds(lambda: nmhsic.dependence_scores(features, features[:, 0] > 0), 3) / unit
    return markdown(["Table", "Time", "pandas' `corr()`", "`numpy.corrcoef`"], rows) + (
        f"\n`dependence_scores` takes {scores:.1f} G on 2,000 × 5,000. On {hardware()}.\n"
    )


def real(_: int) -> str:
    """Time the maps of the tables in `benchmarks/tables.py`, on all cores."""
    nmhsic.dependence_map(np.random.default_rng(0).normal(size=(2000, 100)))
    unit, times = product_seconds(), {True: [], False: []}
    for name, table in map(random_table, range(300)):
        call = functools.partial(nmhsic.dependence_map, table, nan_policy="omit", rng=0)
        with contextlib.suppress(ValueError):  # it has one usable column
            is_small = len(table) < 5000 and table.shape[1] < 100
            times[is_small].append((seconds(call, 1, warm_up=False) / unit, name))
    rows = []
    for is_small, found in times.items():
        units, (longest, name) = np.array([time for time, _ in found]), max(found)
        size = "Under 5,000 rows and 100 columns" if is_small else "Larger"
        median, slow = f"{np.median(units):.2f} G", int(np.sum(units > 0.5))
        rows.append([size, len(found), median, slow, f"{longest:.1f} G (`{name}`)"])
    return markdown(["Size", "Tables", "Median", "Over 0.5 G", "Longest"], rows)


def _pairs_a_second(table: np.ndarray) -> dict[str, float]:
    """Time the other measures on the first columns. None gives a p-value but Chatterjee's."""
    import dcor
    from ccc.coef import ccc

    some = np.ascontiguousarray(table[:, :60].T)
    first, second = (some[members] for members in np.triu_indices(len(some), 1))
    calls = {
        "`ccc-coef`": lambda: ccc(some, n_jobs=os.cpu_count()),
        "`dcor`": lambda: dcor.rowwise(
            dcor.distance_correlation_sqr,
            first,
            second,
            compile_mode=dcor.CompileMode.COMPILE_PARALLEL,
        ),
        "SciPy's `chatterjeexi`": lambda: stats.chatterjeexi(first, second, axis=1),
    }
    return {name: len(first) / seconds(call, 3) for name, call in calls.items()}


def top(_: int) -> str:
    """Time the search on normal columns, and compare it with the whole map on real ones."""
    unit, rows = product_seconds(), []
    for name in ("madelon", "Isolet", "TOX-171", "PCMAC"):
        table = wide_table(name)[0][:, :1000]
        whole, kept = (
            nmhsic.dependence_map(
                table, top=count, time=False, n_resamples=99, rng=0
            ).to_dataframe()
            for count in (None, 1000)
        )
        share = kept.variables.isin(set(whole.nlargest(1000, "strength").variables)).mean()
        rows.append([name, f"{len(table):,} × {table.shape[1]:,}", f"{share:.1%}"])
    table = np.random.default_rng(0).normal(size=(1000, 20_000))
    search = functools.partial(nmhsic.dependence_map, table, top=1000, rng=0)
    time = seconds(search, 1, warm_up=False)
    whole = functools.partial(nmhsic.dependence_map, table[:, :300])
    rates = {
        "`top=1000`": math.comb(20_000, 2) / time,
        "The whole map": math.comb(300, 2) / seconds(whole, 3),
    } | _pairs_a_second(table)
    speeds = ([name, f"{float(f'{rate:.2g}'):,.0f}"] for name, rate in rates.items())
    return (
        markdown(["Table", "Rows and columns", "Share found"], rows)
        + f"\nOn 1,000 rows of 20,000 normal columns the search takes {time / unit:.0f} G. "
        + f"These are the pairs a second on so many rows, on {hardware()}:\n\n"
        + markdown(["Method", "Pairs a second"], speeds)
    )


STUDIES = [speed, real, errors, deep, top]


def main() -> None:
    warnings.simplefilter("ignore")  # of repeated rows in the real tables
    run_studies(__doc__, "maps", STUDIES)


if __name__ == "__main__":
    main()
