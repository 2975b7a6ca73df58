"""The five experiments of Kalinke and Szabó (2023), and their rate."""

import argparse
import functools
import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.random import Generator

import nmhsic
from benchmarks import datasets
from benchmarks.common import markdown, picture_path, report
from benchmarks.problems import additive_noise
from benchmarks.simulation import repeat
from nmhsic.causal._dags import candidate_graphs, read_constraints
from nmhsic.causal._model import NoiseModel
from nmhsic.causal._rank import _implausibility
from nmhsic.causal._table import read_nodes

DRAWS, RESAMPLES = 100, 250
PAPERS = "N-MHSIC, paper's procedure"
Options = dict[str, Any]


def methods(n: int, multiple: int) -> dict[str, Options]:
    """The paper's settings: ``multiple``·√n landmarks for N-MHSIC, and √n for its rivals."""
    root = math.ceil(math.sqrt(n))
    nystrom = {"estimator": "nystrom", "n_landmarks": math.ceil(multiple * math.sqrt(n))}
    return {
        "V-HSIC": {"estimator": "exact"},
        PAPERS: nystrom | {"redraw_landmarks": True},
        "N-MHSIC": nystrom,
        "Projected": {"estimator": "projected"},
        "N-HSIC": {"estimator": "nystrom-features", "n_landmarks": root},
        "RFF-HSIC": {"estimator": "rff", "n_landmarks": root},
        "NFSIC": {"estimator": "nfsic"},
    }


TESTS = list(methods(1, 1))


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def rejects(alpha: float, *variables: np.ndarray, **options: Any) -> tuple[bool, float]:
    options |= {"null": "permutation", "n_resamples": RESAMPLES}
    result, seconds = timed(nmhsic.independence_test, *variables, **options)
    return result.pvalue <= alpha, seconds


def estimate_under_the_null(rng: Generator, n: int, options: Options) -> tuple[float, float]:
    return timed(nmhsic.hsic, *rng.normal(size=(2, n)), rng=rng, **options)


def rejects_noisy_copy(rng: Generator, n: int, options: Options) -> tuple[bool, float]:
    x, noise = rng.normal(size=(2, n))
    return rejects(0.05, x, x + noise, rng=rng, **options)


def rejects_songs(rng: Generator, n: int, options: Options, path: str) -> tuple[bool, float]:
    songs = datasets.read_songs(Path(path))
    rows = rng.choice(len(songs[0]), n, replace=False)
    return rejects(0.01, *(array[rows] for array in songs), rng=rng, **options)


def graph_tests(data: Any, dags: str, **options: Any) -> tuple[Callable[..., Any], list[Any]]:
    """A graph's test and the graphs: as in `rank_dags`, but open to the paper's procedure."""
    table = read_nodes(data, "raise")
    options |= {"null": "permutation", "n_resamples": RESAMPLES}
    test = functools.partial(NoiseModel(table, regressor=None).test_graph, **options)
    return test, candidate_graphs(table, dags, read_constraints(table, (), ()))


def finds_dag(rng: Generator, n: int, options: Options) -> tuple[bool, float]:
    """Whether the true graph has the largest p-value, and the time of its test."""
    table, edges = additive_noise(rng, n, 4)
    test, graphs = graph_tests(table, "complete", rng=rng, **options)
    test(frozenset(edges), n_resamples=1)  # so that the regressions are not timed
    true, seconds = timed(test, frozenset(edges))

    def loses(rival: Any) -> bool:
        if true.pvalue > 0.05:  # a rival five deviations above its permutations cannot reach that
            glance = test(rival, n_resamples=15).test
            if glance.statistic > glance.resamples.mean() + 5 * glance.resamples.std(ddof=1):
                return True
        return _implausibility(true) < _implausibility(test(rival))

    # The graphs most like the true one are the likeliest to end the search.
    rivals = sorted(
        (graph for graph in graphs if graph != edges), key=lambda graph: len(graph ^ edges)
    )
    return all(map(loses, rivals)), seconds


@dataclass(frozen=True)
class Experiment:
    measure: str
    trial: Callable[..., tuple[float, float]]
    sizes: Sequence[int]
    multiple: int
    shown: Sequence[str]
    most_rows_for_papers: float = math.inf
    """Beyond, the paper's own procedure is timed on two draws, unless ``--slow`` is given."""


EXPERIMENTS = {
    "null": Experiment(
        "Squared HSIC",
        estimate_under_the_null,
        (100, 250, 500, 750, 1000),
        2,
        ["V-HSIC", "N-MHSIC", "N-HSIC", "RFF-HSIC"],
    ),
    "power": Experiment("Power", rejects_noisy_copy, (25, 50, 100), 2, TESTS),
    "songs": Experiment("Power at 1%", rejects_songs, (50, 100, 250, 500, 1000), 8, TESTS, 500),
    "dags": Experiment("True graph first", finds_dag, (100, 500, 1000, 1500), 8, TESTS[:3], 100),
}


def _trial(setting: tuple[Any, ...], draw: int) -> tuple[float, float]:
    name, label, n, *more = setting
    experiment = EXPERIMENTS[name]
    options = methods(n, experiment.multiple)[label] | {"workers": 1}
    return experiment.trial(np.random.default_rng([n, draw]), n, options, *more)


def _time_alone(setting: tuple[Any, ...], draw: int) -> tuple[float, float]:
    if setting[0] != "dags":
        return math.nan, _trial(setting, draw)[1]
    rng, n = np.random.default_rng(draw), setting[2]
    table, options = additive_noise(rng, n, 4)[0], methods(n, 8)[PAPERS]
    return math.nan, rejects(0.05, table, rng=rng, workers=1, **options)[1]


def sweep(name: str, draws: int, slow: bool, *more: str) -> None:
    """Average a trial over draws, for each method and size; write the table and the picture."""
    experiment, rows = EXPERIMENTS[name], []
    sizes = experiment.sizes
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for label in experiment.shown:
        most = experiment.most_rows_for_papers if label == PAPERS and not slow else math.inf
        outcomes = [
            *repeat(_trial, [((name, label, n, *more), draws) for n in sizes if n <= most]),
            *repeat(_time_alone, [((name, label, n, *more), 2) for n in sizes if n > most]),
        ]
        values = [np.mean(outcome, axis=0)[0] for outcome in outcomes]
        times = [np.median(outcome, axis=0)[1] for outcome in outcomes]
        style = {"color": f"C{TESTS.index(label)}", "markersize": 4}
        left.plot(sizes, values, "o-", **style)
        right.semilogy(sizes, times, "o-", label=label, **style)
        cells = [
            f"too slow: {seconds:.1f} s a test" if math.isnan(value) else f"{value:.2g}"
            for value, seconds in zip(values, times, strict=True)
        ]
        rows.append([label, *cells, f"{1000 * times[-1]:,.1f}"])
    left.set(xlabel="rows", ylabel=experiment.measure)
    right.set(xlabel="rows", ylabel="CPU seconds, median")
    figure.legend(loc="outside right upper", fontsize="small")
    figure.savefig(picture_path(f"paper-{name}", draws >= DRAWS), dpi=80)
    header = [experiment.measure, *(f"n={n:,}" for n in sizes), f"ms at n={sizes[-1]:,}"]
    report(f"paper-{name}", markdown(header, rows), publish=False)  # the manual has the picture


def weather(path: Path) -> None:
    data = datasets.read_weather(path)
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    rows = []
    for marker, label in zip("os^", TESTS[:3], strict=True):
        options = methods(len(data["Altitude"]), 8)[label]
        graphs = list(map(*graph_tests(data, "all", rng=0, **options)))
        left.plot(range(1, 26), [g.pvalue for g in graphs], marker, fillstyle="none", label=label)
        best = min(graphs, key=_implausibility)
        rows.append([label, best._spelled(), f"{best.pvalue:.3f}"])
        if label == "V-HSIC":
            best.plot(right)
    left.set(xlabel="graph", ylabel="p-value", yscale="log")
    left.legend(fontsize="small")
    figure.savefig(picture_path("paper-weather"), dpi=80)
    report("paper-weather", markdown(["Test", "Best graph", "p-value"], rows), publish=False)


def rate(draws: int) -> None:
    """A bivariate normal under Gaussian kernels of bandwidth 1, whose HSIC is known."""
    covariance, identity = np.array([[1, 0.7], [0.7, 1]]), np.eye(2)
    joint, marginal, cross = (
        np.linalg.det(identity + matrix) ** -0.5
        for matrix in (2 * covariance, 2 * identity, covariance + identity)
    )
    truth = math.sqrt(joint + marginal - 2 * cross)
    rng, kernel = np.random.default_rng(0), nmhsic.kernels.Gaussian(1.0)
    sizes, errors, bounds = (250, 1000, 4000, 16_000, 64_000), [], []
    for n in sizes:
        samples = rng.multivariate_normal([0, 0], covariance, (draws, n))
        estimates = [nmhsic.hsic(x, estimator="nystrom", kernel=kernel, rng=rng) for x in samples]
        errors.append(np.sqrt(np.mean((np.sqrt(estimates) - truth) ** 2)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the table says whether the condition is met
            bounds.append(nmhsic.theory.error_bound(samples[0], kernel=kernel, rng=rng))
    slope = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    ax = figure.add_subplot(xlabel="rows", ylabel="root mean squared error")
    ax.loglog(sizes, errors, "o-", label="N-MHSIC, 2√n landmarks")
    ax.loglog(sizes, errors[0] * np.sqrt(sizes[0] / np.array(sizes)), "--", label="1/√n")
    ax.legend()
    figure.savefig(picture_path("paper-rate", draws >= DRAWS), dpi=80)
    rows = [
        [
            f"{bound.n:,}",
            bound.n_landmarks,
            f"{error:.2g}",
            f"{bound.bound:.2g}",
            bound.required_landmarks,
        ]
        for bound, error in zip(bounds, errors, strict=True)
    ]
    table = markdown(["n", "n′", "Error", "Bound", "n′ that the bound needs"], rows)
    note = (
        f"HSIC is {truth:.4f}. Over {draws} draws at each size, the error falls as n^{slope:.2f}."
    )
    report("paper-rate", f"{table}\n{note}\n", draws >= DRAWS)


def main() -> None:
    names = ("rate", *EXPERIMENTS, "weather")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=DRAWS)
    parser.add_argument("--slow", action="store_true", help="also the cells that take hours")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    datasets.add_paths(parser, "songs", "weather")
    given = parser.parse_args()
    for name in given.only:
        paths = [getattr(given, name)] if name in ("songs", "weather") else []
        if not datasets.are_present(*paths):
            continue
        if name == "rate":
            rate(given.draws)
        elif name == "weather":
            weather(*paths)
        else:
            sweep(name, given.draws, given.slow, *(str(path.resolve()) for path in paths))


if __name__ == "__main__":
    main()
