"""Surveys of real populations: the level, the power beside R's survey, the intervals and the time.

A population is made of real clusters of 20 rows. Each takes its two columns from different real
clusters, so that they are independent but keep their distributions and their clustering.
"""

import functools
import io
import itertools
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import nmhsic
from benchmarks.common import hardware, in_brief, markdown, run_studies, seconds, span
from benchmarks.datasets import real_table
from benchmarks.simulation import repeat, trial_rng

PAIRS = {
    "Schools: meals, score": ("apipop", "dnum", "meals", "api00"),
    "Schools: enrolment, English": ("apipop", "dnum", "enroll", "ell"),
    "Schools: awards, score": ("apipop", "dnum", "awards", "api00"),
    "Flights: distance, delay": ("flights", "day_of_year", "distance", "dep_delay"),
    "Flights: carrier, origin": ("flights", "hour", "carrier", "origin"),
}
DESIGNS = {
    "Weights, 300 rows": (300, 0, 1),
    "Weights, 2,000 rows": (2000, 0, 1),
    "6 strata, 300 rows": (300, 0, 6),
    "16 clusters, 320 rows": (320, 16, 1),
    "30 clusters in 15 strata, 300 rows": (300, 30, 15),
    "100 clusters in 50 strata, 1,000 rows": (1000, 100, 50),
}
"""Each has its rows, its clusters and its strata."""
SLOPES = dict(zip(DESIGNS, (0.2, 0.08, 0.18, 0.4, 0.3, 0.16), strict=True))
SIZE = 20


def in_r(*arguments: str, table: pd.DataFrame | None = None) -> pd.DataFrame:
    command = ["Rscript", Path(__file__).with_suffix(".R"), *arguments]
    text = "" if table is None else table.to_csv(index=False)
    run = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(run.stdout))


@functools.cache
def _real_clusters(pair: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each column's values and normal scores, in the shape (clusters, 20)."""
    source, key, *names = PAIRS[pair]
    table = in_r("data", source) if source == "apipop" else real_table(source)[::20]
    table = table if source == "apipop" else table.assign(day_of_year=31 * table.month + table.day)
    table = (
        table[[key, *names]].dropna().sample(frac=1, random_state=0).sort_values(key, kind="stable")
    )
    columns = []
    for name in names:
        values = table[name] if table[name].dtype.kind in "if" else table[name].factorize()[0]
        values = np.asarray(values, float)[: len(table) // SIZE * SIZE]
        scores = special.ndtri(stats.rankdata(values) / (len(values) + 1))
        columns.append((values.reshape(-1, SIZE), scores.reshape(-1, SIZE)))
    return columns


def population(
    pair: str, slope: float, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Return x, y and their normal scores before any slope, each of shape (clusters, rows)."""
    drawn = []
    for values, scores in _real_clusters(pair):
        rows = rng.integers(len(values), size=(shape[0], 1)), rng.integers(SIZE, size=shape)
        drawn += [values[rows], scores[rows]]
    (all_x, _), (all_y, _), (x, of_x, y, of_y) = *_real_clusters(pair), drawn
    return np.array([x, y + slope * all_y.std() * (x - all_x.mean()) / all_x.std(), of_x, of_y])


def _chances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Favour the rows in which both columns are high or both low, up to sixteen times."""
    return 4 ** np.tanh(0.6 * x * y + 0.3 * x)


def survey(pair: str, design: str, slope: float, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a sample with replacement, whose chances depend on both columns at every stage."""
    n, n_clusters, n_strata = DESIGNS[design]
    shape = (50 * n_clusters, SIZE) if n_clusters else (40 * n, 1)
    x, y, of_x, of_y = population(pair, slope, shape, rng)
    if n_clusters:
        of_cluster = _chances(of_x.mean(axis=1), of_y.mean(axis=1))
        members = np.argsort(of_x.mean(axis=1) + rng.normal(size=len(x))).reshape(n_strata, -1)
    else:
        of_cluster, ranked = _chances(of_x, of_y)[:, 0], np.argsort((of_x * of_y)[:, 0])
        members = np.split(ranked, len(x) * np.array([8, 14, 17, 18, 19]) // 20)
        members = members if n_strata > 1 else [ranked]
    count, rows = (n_clusters or n) // n_strata, []
    for h, some in enumerate(members):
        shares = of_cluster[some] / of_cluster[some].sum()
        picked = rng.choice(len(some), count, p=shares)
        rows.append([some[picked], np.full(count, h), 1 / (count * shares[picked])])
    psus, strata, weights = np.concatenate(rows, axis=1)
    psus, per_cluster = psus.astype(int)[:, None], n // len(psus)
    within = _chances(of_x[psus[:, 0]], of_y[psus[:, 0]])
    within /= within.sum(axis=1, keepdims=True)
    draws = rng.random((len(psus), per_cluster, 1))
    places = np.sum(draws > within.cumsum(axis=1)[:, None, :-1], axis=2)
    columns = {
        "x": x[psus, places],
        "y": y[psus, places],
        "weights": weights[:, None] / np.take_along_axis(within, places, 1),
        "strata": strata[:, None] + 0 * places,
        "clusters": np.arange(len(psus))[:, None] + 0 * places,
    }
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    return table.astype({"x": "category", "y": "category"}) if "carrier" in pair else table


def _options(table: pd.DataFrame, design: str) -> dict[str, object]:
    clusters = table.clusters if DESIGNS[design][1] else None
    return {"weights": table.weights, "strata": table.strata, "clusters": clusters, "rng": 0}


def _trial(setting: tuple[str, str, float], draw: int) -> list[float]:
    """Return the p-value, the strength's interval, and the p-value without the design."""
    table = survey(*setting, trial_rng(setting, draw))
    found = nmhsic.dependence_map(table[["x", "y"]], workers=1, **_options(table, setting[1]))
    row, codes = found.to_dict()["subsets"][0], table[["x", "y"]].astype(float)
    plain = stats.spearmanr(codes.x, codes.y).pvalue
    return [row["pvalue"], row["strength_low"], row["strength_high"], plain]


def _given_trial(design: str, draw: int) -> float:
    """Both columns follow a curve of a third, and are independent given it."""
    table = survey("Schools: meals, score", design, 0, rng := trial_rng(design, draw))
    z = rng.normal(size=len(table)) + rng.normal(size=len(table))[table.clusters]
    x, y = table.x + 20 * np.abs(z), table.y + 80 * np.sin(z) + 30 * z**2
    return nmhsic.conditional_test(x, y, given=z, workers=1, **_options(table, design)).pvalue


def _outcomes(settings: list[tuple[str, str, float]], draws: int) -> dict[tuple, np.ndarray]:
    for pair in PAIRS:  # before the processes fork
        _real_clusters(pair)
    found = repeat(_trial, [(setting, draws) for setting in settings])
    return {setting: np.array(some) for setting, some in zip(settings, found, strict=True)}


def _rate(pvalues: np.ndarray) -> str:
    return f"{np.mean(np.asarray(pvalues) <= 0.05):.3f}"


def level(draws: int) -> str:
    found = _outcomes([(pair, design, 0.0) for design in DESIGNS for pair in PAIRS], draws)
    given = repeat(_given_trial, [(design, draws // 2) for design in DESIGNS])
    each, rows = [], []
    for design, conditional in zip(DESIGNS, given, strict=True):
        cells = [found[pair, design, 0.0] for pair in PAIRS]
        ignored = _rate(np.concatenate(cells)[:, 3])
        levels = [np.mean(cell[:, 0] <= 0.05) for cell in cells]
        each.append([design, *levels])
        rows.append([design, span(levels), _rate(conditional), ignored])
    return in_brief(
        markdown(["Design", *PAIRS], each),
        markdown(["Design", "Five pairs", "Given a third", "Design ignored"], rows),
    )


def power(draws: int) -> str:
    """Against a straight line, beside the ordinary test and its own level on the same samples."""
    peers = {"Schools: meals, score": "svyglm", "Schools: awards, score": "svyranktest"}
    cells, draws = list(itertools.product(DESIGNS, peers)), draws * 2 // 5
    found = _outcomes([(pair, design, SLOPES[design]) for design, pair in cells], draws)
    columns: dict[str, list[str]] = {design: [] for design in DESIGNS}
    for design, pair in cells:
        setting = (pair, design, SLOPES[design])
        samples = (survey(*setting, trial_rng(setting, i)).assign(draw=i) for i in range(draws))
        theirs = in_r(peers[pair], table=pd.concat(samples)).p
        columns[design] += [f"{np.mean(p <= 0.05):.2f}" for p in (found[setting][:, 0], theirs)]
    header = ["Design", "Two numbers", "`svyglm`", "Two groups", "`svyranktest`"]
    return markdown(header, ([design, *row] for design, row in columns.items()))


def intervals(draws: int) -> str:
    pairs, slopes = list(PAIRS)[:4], (0.25, 1.0)
    settings = list(itertools.product(pairs, DESIGNS, slopes))
    found, truths = _outcomes(settings, draws // 4), {}
    for pair, slope in itertools.product(pairs, slopes):
        x, y = population(pair, slope, (10**6, 1), np.random.default_rng(0))[:2].reshape(2, -1)
        truths[pair, slope] = nmhsic.independence_test(x, y, time=False, rng=0).strength

    rows = []
    for (pair, design, slope), (_, low, high, _) in ((s, some.T) for s, some in found.items()):
        truth = truths[pair, slope]
        rows.append([pair, design, slope, np.mean((low <= truth) & (truth <= high))])
    return in_brief(
        markdown(["Pair", "Design", "Slope", "Coverage"], rows),
        f"In {len(rows)} settings of {draws // 4} draws, the 95% interval holds the population's "
        f"strength in {span([row[3] for row in rows], '.0%')} of them.",
    )


def nhanes(_: int) -> str:
    table = in_r("data", "nhanes").astype({"race": "category"})
    design = {"weights": table.WTMEC2YR, "strata": table.SDMVSTRA, "clusters": table.SDMVPSU}
    rows = []
    for x, y in itertools.combinations(["HI_CHOL", "race", "agecat", "RIAGENDR"], 2):
        test = functools.partial(nmhsic.independence_test, table[[x, y]], nan_policy="omit", rng=0)
        theirs = in_r(
            "svychisq", table=pd.DataFrame({"x": table[x], "y": table[y], "draw": 0} | design)
        )
        pvalues = test(time=False).pvalue, test(**design).pvalue, theirs.p[0]
        rows.append([f"{x} and {y}", *(f"{pvalue:.2g}" for pvalue in pvalues)])
    return markdown(["Pair", "Design ignored", "With the design", "`svychisq`"], rows)


def speed(_: int) -> str:
    rng, rows = np.random.default_rng(0), []
    calls = [
        (nmhsic.independence_test, 1000, 2, {}),
        (nmhsic.independence_test, 10**6, 2, {}),
        (nmhsic.dependence_map, 10**4, 30, {}),
        (nmhsic.conditional_test, 10**5, 3, {"given": [2]}),
    ]
    for function, n, count, options in calls:
        table, clusters = rng.normal(size=(n, count)), rng.integers(200, size=n)
        plain = functools.partial(function, table, clusters=clusters, rng=0, **options)
        weighted = functools.partial(plain, weights=rng.lognormal(size=n), strata=clusters // 4)
        ratio = np.median([seconds(weighted, 1) / seconds(plain, 1) for _ in range(3)])
        rows.append([f"`{function.__name__}`", f"{n:,} × {count}", f"{ratio:.1f}×"])
    return (
        markdown(["Call", "Table", "Time over that with `clusters` alone"], rows)
        + f"\nOn {hardware()}.\n"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_studies(__doc__, "surveys", [level, power, intervals, nhanes, speed])
