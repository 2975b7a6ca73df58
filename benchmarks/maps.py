"""The dependence map's error rates, and its speed beside pandas."""

import functools
import math
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.io import loadmat

import nmhsic
from benchmarks.common import hardware, interval, markdown, product_seconds, run_studies, seconds
from benchmarks.datasets import SHARED, real_table, shuffled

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


def speed(draws: int) -> str:
    """The calls take turns, since the machine's speed drifts, and each ratio is a median."""
    rows = []
    for n, count, kind in [
        (10**6, 20, "normal"),
        (10**6, 20, "lognormal"),
        (10**5, 100, "normal"),
        (5000, 1000, "normal"),
    ]:
        rng = np.random.default_rng(0)
        table = pd.DataFrame(getattr(rng, kind)(size=(n, count)))
        with_gaps = table.mask(rng.random(table.shape) < 0.05)
        calls = [
            functools.partial(nmhsic.dependence_map, table, rng=0),
            functools.partial(nmhsic.dependence_map, with_gaps, nan_policy="omit", rng=0),
            table.corr,
            functools.partial(table.corr, method="spearman"),
        ]
        calls[1]()
        tracemalloc.start()
        calls[0]()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        turns = range(3 if count == 1000 else 9)
        ours, *others = np.transpose(
            [[seconds(call, 1, warm_up=False) for call in calls] for _ in turns]
        )
        ratios = (f"{np.median(times / ours):.1f}×" for times in others)
        name = f"{n:,} × {count:,}, {kind}"
        rows.append([name, f"{np.median(ours):.2f} s", f"{peak / 1e6:.0f} MB", *ratios])
    header = ["Table", "Time", "Peak memory", "With gaps", "`corr()`", "Spearman"]
    return markdown(header, rows) + f"\nOn {hardware()}.\n"


def top(_: int) -> str:
    """Time the search on normal columns, and compare it with the whole map on real ones."""
    unit, rows = product_seconds(), []
    for name in ("madelon", "Isolet", "TOX-171"):
        table = loadmat(SHARED / f"data/wide/{name}.mat")["X"][:, :1000]
        whole, kept = (
            nmhsic.dependence_map(
                table, top=count, time=False, n_resamples=99, rng=0
            ).to_dataframe()
            for count in (None, 1000)
        )
        share = kept.variables.isin(set(whole.nlargest(1000, "strength").variables)).mean()
        rows.append([name, f"{len(table):,} × {table.shape[1]:,}", f"{share:.1%}"])
    table = np.random.default_rng(0).normal(size=(1000, 20_000))
    time = seconds(lambda: nmhsic.dependence_map(table, top=1000, rng=0), 1, warm_up=False)
    return markdown(["Table", "Rows and columns", "Share found"], rows) + (
        f"\nOn 1,000 rows of 20,000 normal columns it takes {time / unit:.0f} G, which is "
        f"{math.comb(20_000, 2) / time / 1e6:.1f} million pairs a second on {hardware()}.\n"
    )


STUDIES = [speed, errors, top]


def main() -> None:
    warnings.simplefilter("ignore")  # of repeated rows in the real tables
    run_studies(__doc__, "maps", STUDIES)


if __name__ == "__main__":
    main()
