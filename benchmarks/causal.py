"""Causal discovery beside mgcv, other spline libraries and RESIT: `make bench-causal`."""

import argparse
import functools
import itertools
import re
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

import lingam
import numpy as np
import pandas as pd
import pygam
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from benchmarks import datasets
from benchmarks.common import hardware, interval, markdown, report, seconds
from benchmarks.problems import additive_noise
from nmhsic.causal import discover, rank_dags
from nmhsic.causal._splines import AdditiveSplines
from nmhsic.causal._table import read_table


def regressions(width: int) -> Iterator[tuple[int, list[int]]]:
    """In the order of mgcv.R."""
    for child in range(width):
        others = [node for node in range(width) if node != child]
        for size in range(1, width):
            yield from ((child, list(own)) for own in itertools.combinations(others, size))


def with_mgcv(table: np.ndarray) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        given, fitted = Path(folder, "table"), Path(folder, "residuals")
        np.savetxt(given, table)
        script = Path(__file__).with_name("mgcv.R")
        elapsed = float(subprocess.check_output(["Rscript", script, given, fitted]))
        return np.loadtxt(fitted).T, elapsed


def with_scipy(table: np.ndarray) -> list[np.ndarray]:
    model = AdditiveSplines(read_table(table, "raise"))
    return [table[:, y].std() * model.residuals(y, x) for y, x in regressions(table.shape[1])]


def with_each(fit: Callable[..., object], table: np.ndarray) -> list[np.ndarray]:
    pairs = [(table[:, x], table[:, y]) for y, x in regressions(table.shape[1])]
    return [y - fit(x, y).predict(x) for x, y in pairs]


def regressors() -> str:
    libraries = {
        "SciPy splines with GCV (the default)": with_scipy,
        "pyGAM, grid search": functools.partial(
            with_each, lambda x, y: pygam.LinearGAM().gridsearch(x, y, progress=False)
        ),
        "scikit-learn splines with RidgeCV": functools.partial(
            with_each,
            lambda x, y: make_pipeline(
                SplineTransformer(n_knots=10), RidgeCV(np.geomspace(1e-3, 1e3, 13))
            ).fit(x, y),
        ),
    }
    tables = [additive_noise(np.random.default_rng(seed), 500, 4)[0] for seed in range(3)]
    references, mgcv_times = zip(*map(with_mgcv, tables), strict=True)
    rows = [["mgcv", f"{np.median(mgcv_times):.2f}", ""]]
    for name, fit in libraries.items():
        times, gaps = [], []
        for table, reference in zip(tables, references, strict=True):
            start = time.perf_counter()
            residuals = np.array(fit(table))
            times.append(time.perf_counter() - start)
            gaps.append((residuals - reference).std(axis=1) / reference.std(axis=1))
        rows.append([name, f"{np.median(times):.2f}", f"{np.mean(gaps):.1%}"])
    search = np.median([seconds(functools.partial(rank_dags, own, "complete")) for own in tables])
    rows.append(["A whole `rank_dags` search, with its 24 tests", f"{search:.2f}", ""])
    return markdown(["28 regressions at n=500", "Seconds", "Residuals' distance from mgcv's"], rows)


def simulation() -> str:
    def search(seed: int, n: int) -> tuple[bool, bool]:
        table, edges = additive_noise(np.random.default_rng(seed), n, 4)
        ranking = rank_dags(table, "complete", rng=seed)
        true = next(graph for graph in ranking if graph.edges == edges)
        return true is ranking.best, true.rejected

    first, rejected = np.sum([search(seed, 500) for seed in range(100)], axis=0).tolist()
    text = (
        f"At n=500 the true graph came first in a share {interval(first, 100, 2)} of 100 draws, "
        f"and was rejected at level 5% in {rejected} of them."
    )
    for n in (50_000, 100_000):
        table, edges = additive_noise(np.random.default_rng(0), n, 4)
        tracemalloc.start()
        start = time.perf_counter()
        best = rank_dags(table, "complete", rng=0).best
        elapsed, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        found = "found" if best.edges == edges else "missed"
        text += (
            f" A search at n={n:,} took {elapsed:.0f} s and {peak / 1e6:.0f} MB, and {found} the "
            f"true graph (p = {best.pvalue:.2f})."
        )
    return f"{text} On {hardware()}.\n"


def weather(data: Path, reference_path: Path) -> str:
    reference = pd.read_csv(reference_path, keep_default_na=False)
    graphs = [frozenset(tuple(e.split("->")) for e in row.split()) for row in reference.edges]
    rows = []
    for estimator, null in [
        ("auto", "auto"),
        ("exact", "auto"),
        ("exact", "permutation"),
        ("nystrom", "auto"),
    ]:
        ranking = rank_dags(datasets.read_weather(data), estimator=estimator, null=null, rng=0)
        ranks = {graph.edges: rank for rank, graph in enumerate(ranking)}
        agreement = stats.spearmanr([ranks[edges] for edges in graphs], range(25)).statistic
        best = ranking.best
        same = "yes" if best.edges == graphs[0] else "no"
        rows.append(
            [best.test.estimator, best.test.null, same, f"{best.pvalue:.2g}", f"{agreement:.3f}"]
        )
    return markdown(
        ["Estimator", "Null", "Same best graph", "Its p-value", "Rank correlation"], rows
    )


def hamming(found: Collection[tuple[int, int]], true: Collection[tuple[int, int]]) -> int:
    """Pairs of nodes whose edge is missing, extra or reversed."""
    return len({frozenset(edge) for edge in set(found) ^ set(true)})


def against_resit(problems: dict[str, tuple[np.ndarray, set[tuple[int, int]]]]) -> str:
    def resit(table: np.ndarray) -> set[tuple[int, int]]:
        model = lingam.RESIT(RandomForestRegressor(max_depth=4, random_state=0)).fit(table)
        return {(parent, child) for child, parent in np.argwhere(model.adjacency_matrix_).tolist()}

    rows = []
    for name, (table, edges) in problems.items():
        rows.append([name, len(edges)])
        for search in (lambda own: discover(own, rng=0).edges, resit):
            start = time.perf_counter()
            found = search(table)
            rows[-1] += [hamming(found, edges), f"{time.perf_counter() - start:.1f}"]
    header = ["Data", "True edges", "`discover`: distance", "seconds", "RESIT: distance", "seconds"]
    return markdown(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_paths(parser, "weather", "weather-reference", "sachs", "sachs-graph")
    paths = parser.parse_args()
    warnings.simplefilter("ignore")
    report("regressors", regressors())
    report("dag-simulation", simulation())
    if datasets.are_present(paths.weather, paths.weather_reference):
        report("weather", weather(paths.weather, paths.weather_reference))
    problems = {
        f"10 nodes, n=500, draw {seed + 1}": additive_noise(
            np.random.default_rng(seed), 500, 10, 2 / 9
        )
        for seed in range(3)
    }
    if has_sachs := datasets.are_present(paths.sachs, paths.sachs_graph):
        cells = pd.read_csv(paths.sachs, sep="\t", nrows=853)
        pairs = re.findall(r"(\w+) --> (\w+)", paths.sachs_graph.read_text())
        edges = {(cells.columns.get_loc(a), cells.columns.get_loc(b)) for a, b in pairs}
        problems["Sachs, 853 observational rows"] = cells.to_numpy(), edges
    report("resit", against_resit(problems), publish=has_sachs)


if __name__ == "__main__":
    main()
