"""Causal discovery on simulated and real graphs, and beside its peers."""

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
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import lingam
import numpy as np
import pandas as pd
import pygam
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from threadpoolctl import threadpool_limits

from benchmarks import cause_effect_pairs, coded_effects, datasets
from benchmarks.common import hardware, in_brief, interval, markdown, report, seconds, span
from benchmarks.problems import (
    NOISES,
    SKEWED_NOISES,
    additive_noise,
    binary_effect,
    cause_and_effect,
    skewed_graph,
)
from nmhsic.causal import discover, rank_dags
from nmhsic.causal._splines import AdditiveSplines
from nmhsic.causal._table import read_nodes


def regressions(width: int) -> Iterator[tuple[int, list[int]]]:
    """In the order of mgcv.R."""
    for child in range(width):
        others = [node for node in range(width) if node != child]
        for size in range(1, width):
            yield from ((child, list(parents)) for parents in itertools.combinations(others, size))


def with_mgcv(table: np.ndarray) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        given, fitted = Path(folder, "table"), Path(folder, "residuals")
        np.savetxt(given, table)
        script = Path(__file__).with_name("mgcv.R")
        elapsed = float(subprocess.check_output(["Rscript", script, given, fitted]))
        return np.loadtxt(fitted).T, elapsed


def with_scipy(table: np.ndarray) -> list[np.ndarray]:
    model = AdditiveSplines(read_nodes(table, "raise"))
    return [table[:, y].std() * model.fits(y, x)[0][0] for y, x in regressions(table.shape[1])]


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
    search = np.median(
        [seconds(functools.partial(rank_dags, table, "complete")) for table in tables]
    )
    rows.append(["A whole `rank_dags` search, with its 24 tests", f"{search:.2f}", ""])
    return markdown(["28 regressions at n=500", "Seconds", "Residuals' distance from mgcv's"], rows)


def on_all_cores(function: Callable[[int], Any], draws: int) -> np.ndarray:
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        return np.array(list(pool.map(function, range(draws))))


def _ranks_complete_graphs(seed: int) -> tuple[bool, bool, bool]:
    table, edges = additive_noise(np.random.default_rng(seed), 500, 4)
    ranking = rank_dags(table, "complete", rng=seed, workers=1)
    true = next(graph for graph in ranking if graph.edges == edges)
    return (
        true is ranking.best,
        true is max(ranking, key=lambda graph: graph.test.log_pvalue),
        true.rejected,
    )


def simulation() -> str:
    by_fit, by_pvalue, rejected = on_all_cores(_ranks_complete_graphs, 100).sum(axis=0).tolist()
    text = (
        f"At n=500 the true graph came first in a share {interval(by_fit, 100, 2)} of 100 draws, "
        f"and by p-value in {interval(by_pvalue, 100, 2)}. It was rejected at level 5% in "
        f"{rejected} of them."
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
    pvalues, agreements = np.array([row[3:] for row in rows], float).T
    return in_brief(
        markdown(["Estimator", "Null", "Same best graph", "Its p-value", "Rank correlation"], rows),
        f"Of our {len(rows)} tests, {sum(row[2] == 'yes' for row in rows)} choose the same graph, "
        f"with p = {span(pvalues, '.2g')}. Their orders of all 25 graphs correlate with that one "
        f"at {span(agreements, '.2f')}.",
    )


def hamming(found: Collection[Any], true: Collection[Any]) -> int:
    """Pairs of nodes whose edge is missing, extra or reversed."""
    return len({frozenset(edge) for edge in set(found) ^ set(true)})


def _searches(nodes: int, edges_per_node: float, seed: int) -> list[float]:
    rng = np.random.default_rng([nodes, seed])
    table, edges = additive_noise(rng, 1000, nodes, 2 * edges_per_node / (nodes - 1))
    start = time.perf_counter()
    graph = discover(stats.zscore(table), rng=seed, workers=1)
    return [len(edges), hamming(graph.edges, edges), graph.rejected, time.perf_counter() - start]


def searches() -> str:
    rows = []
    for nodes, edges_per_node, draws in [
        (10, 1, 20),
        (20, 1, 20),
        (50, 1, 4),
        (10, 3, 20),
        (20, 4, 6),
    ]:
        means = on_all_cores(functools.partial(_searches, nodes, edges_per_node), draws).mean(
            axis=0
        )
        rows.append(
            [
                nodes,
                f"{means[0]:.0f}",
                draws,
                f"{means[1]:.2f}",
                f"{means[2]:.0%}",
                f"{means[3]:.1f}",
            ]
        )
    return markdown(["Nodes", "True edges", "Draws", "Distance", "Rejected", "Seconds"], rows)


def _orients(noise: str, function: str, seed: int) -> list[bool]:
    x, y = cause_and_effect(np.random.default_rng(seed), 1000, noise, function)
    return [
        rank_dags({"y": y, "x": x}, "complete", noise=noise, rng=seed, workers=1).best.edges
        == {("x", "y")}
        for noise in ("additive", "location-scale")
    ]


def _rejects_binary_effect(seed: int) -> bool:
    table = dict(enumerate(binary_effect(np.random.default_rng(seed), 1000)))
    return rank_dags(table, [[(0, 1)]], rng=seed, workers=1).best.rejected


def pairs() -> str:
    rows = [
        [
            *kind,
            *(
                f"{rate:.2f}"
                for rate in on_all_cores(functools.partial(_orients, *kind), 100).mean(axis=0)
            ),
        ]
        for kind in itertools.product(NOISES, ("Gaussian process", "sigmoid"))
    ]
    rejected = int(on_all_cores(_rejects_binary_effect, 500).sum())
    return markdown(
        ["Noise", "Function", 'Right with `"additive"`', 'With `"location-scale"`'], rows
    ) + (
        "\nWith a 0/1 effect, dose + logistic noise > 0, the true graph was rejected at level 5% "
        f"in a share {interval(rejected, 500)} of 500 draws.\n"
    )


_SKEWED_SIZES = (3, 4, 6, 8, 10)


def _on_skewed_noise(noise: str, is_linear: bool, seed: int) -> list[float]:
    """Return whether the true graph is accepted, our distance, and DirectLiNGAM's if it applies."""
    nodes = _SKEWED_SIZES[seed % len(_SKEWED_SIZES)]
    table, edges = skewed_graph(np.random.default_rng(seed), 1000, nodes, noise, is_linear)
    true = rank_dags(table, [list(edges)], rng=seed, workers=1).best
    found = discover(table, n_resamples=1, rng=seed, workers=1)
    of_peer = np.nan
    if is_linear:
        slopes = lingam.DirectLiNGAM().fit(table).adjacency_matrix_
        of_peer = hamming(set(map(tuple, np.argwhere(slopes.T).tolist())), edges)
    return [not true.rejected, hamming(found.edges, edges), of_peer]


def skewed() -> str:
    rows = []
    for noise in SKEWED_NOISES:
        linear, curved = (
            on_all_cores(functools.partial(_on_skewed_noise, noise, is_linear), 100).mean(axis=0)
            for is_linear in (True, False)
        )
        rows.append([noise, *(f"{mean:.2f}" for mean in (*linear, *curved[:2]))])
    of_linear = ["Linear: accepted", "Distance", "DirectLiNGAM's"]
    means = np.array([row[1:] for row in rows], float).T
    accepted, linear, of_peer, curved = means[[0, 3]], *means[[1, 2, 4]]
    return in_brief(
        markdown(["Noise", *of_linear, "Nonlinear: accepted", "Distance"], rows),
        f"The true graph passes the test at 5% in {span(accepted, '.0%')} of them. The distance is "
        f"{span(curved, '.2f')} with curves and {span(linear, '.2f')} with lines, where "
        f"DirectLiNGAM's is {span(of_peer, '.2f')}.",
    )


def codings() -> str:
    rows = []
    for coding in coded_effects.CODINGS:
        draws = (functools.partial(coded_effects.verdicts, coding, n) for n in (300, 3000))
        shares = np.ravel([on_all_cores(draw, 40).mean(axis=0) for draw in draws])
        rows.append([coding, *(f"{share:.2f}" for share in shares)])
    shares = np.array([row[1:] for row in rows], float)
    return in_brief(
        markdown(["Effect", "300 rows: right", "Wrong", "3,000 rows: right", "Wrong"], rows),
        f"The edge is firmly right in {span(shares[:, ::2], '.0%')} of the draws, and firmly "
        f"wrong in {span(shares[:, 1::2], '.0%')}.",
    )


def _on_a_real_pair(noise: str, position: int) -> list[bool]:
    """Return whether `discover` finds an edge, whether it is right, and whether it is decided."""
    cause, effect = cause_effect_pairs.cause_and_effect(position).T
    graph = discover({"y": effect, "x": cause}, noise=noise, n_resamples=1, rng=0, workers=1)
    return [bool(graph.edges), graph.edges == {("x", "y")}, bool(graph.edges - graph.unoriented)]


def real_pairs() -> str:
    rows, count = [], len(cause_effect_pairs.PAIRS)
    for noise in ("additive", "location-scale"):
        has_edge, is_right, is_decided = on_all_cores(
            functools.partial(_on_a_real_pair, noise), count
        ).T
        of_all = interval(int(is_right.sum()), count, 2)
        of_decided = interval(int(is_right[is_decided].sum()), int(is_decided.sum()), 2)
        rows.append([f'`"{noise}"`', has_edge.sum(), of_all, is_decided.sum(), of_decided])
    return markdown(["`noise`", "Edges found", "Right, of all", "Decided", "Right, of those"], rows)


def proteins(data: Path, graph_17: Path, graph_20: Path) -> str:
    cells = pd.read_csv(data, sep="\t", nrows=853)
    graphs = [
        set(map(tuple, pd.read_csv(graph_17).to_numpy())),
        set(re.findall(r"(\w+) --> (\w+)", graph_20.read_text())),
    ]

    def resit() -> set[tuple[str, str]]:
        model = lingam.RESIT(RandomForestRegressor(max_depth=4, random_state=0)).fit(cells)
        return {
            (cells.columns[a], cells.columns[b]) for b, a in np.argwhere(model.adjacency_matrix_)
        }

    rows = []
    for name, search in {
        "`discover`": lambda: discover(cells, rng=0).edges,
        "RESIT": resit,
    }.items():
        start = time.perf_counter()
        found = search()
        rows.append(
            [
                name,
                *(hamming(found, graph) for graph in graphs),
                f"{time.perf_counter() - start:.1f}",
            ]
        )
    return markdown(
        ["Search", "Distance from the 17-edge graph", "From the 20-edge one", "Seconds"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_paths(
        parser, "weather", "weather-reference", "sachs", "sachs-graph-17", "sachs-graph"
    )
    parser.add_argument("--only", nargs="+", help="the tables to write")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    studies: dict[str, tuple[Any, ...]] = {
        "regressors": (regressors,),
        "dag-simulation": (simulation,),
        "dag-searches": (searches,),
        "dag-pairs": (pairs,),
        "dag-skewed": (skewed,),
        "dag-codings": (codings,),
        "dag-real-pairs": (real_pairs,),
        "weather": (weather, given.weather, given.weather_reference),
        "proteins": (proteins, given.sachs, given.sachs_graph_17, given.sachs_graph),
    }
    for name in given.only or studies:
        study, *paths = studies[name]
        if datasets.are_present(*paths):
            report(name, study(*paths))


if __name__ == "__main__":
    main()
