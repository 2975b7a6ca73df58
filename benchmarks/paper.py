"""The five experiments of Kalinke and Szabó (2023), and their rate: `make paper`."""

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
from benchmarks.common import markdown, output_path, report
from benchmarks.problems import additive_noise
from nmhsic.causal._dags import candidate_graphs, read_constraints
from nmhsic.causal._model import NoiseModel
from nmhsic.causal._rank import _implausibility
from nmhsic.causal._table import read_table

PAPERS = "N-MHSIC, paper's procedure"
DEFAULT = "`rank_dags` by p-value"
Trial = Callable[[Generator, int, dict[str, Any]], float]


@dataclass(frozen=True)
class Effort:
    draws: int
    resamples: int
    dag_draws: int
    dag_resamples: int
    dag_sizes: tuple[int, ...]
    song_sizes: tuple[int, ...]


FULL = Effort(100, 250, 100, 250, (100, 500, 1000, 1500), (50, 100, 250, 500, 1000))
QUICK = Effort(40, 99, 10, 49, (100, 300), (50, 100, 250))


def methods(n: int, multiple: int) -> dict[str, dict[str, Any]]:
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
        DEFAULT: {},
    }


def sweep(
    name: str,
    measure: str,
    trial: Trial,
    sizes: Sequence[int],
    draws: int,
    multiple: int,
    shown: Sequence[str],
) -> None:
    """Average a trial over draws, for each method and size; write the table and the picture."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    rows = []
    for label in shown:
        values, times = [], []
        for n in sizes:
            options, start = methods(n, multiple)[label], time.process_time()
            outcomes = [
                trial(np.random.default_rng([n, i]), n, options | {"workers": 1})
                for i in range(draws)
            ]
            times.append((time.process_time() - start) / draws)
            values.append(np.mean(outcomes))
        colour = f"C{list(methods(1, 1)).index(label)}"
        left.plot(sizes, values, "o-", color=colour, markersize=4)
        right.semilogy(sizes, times, "o-", color=colour, markersize=4, label=label.replace("`", ""))
        rows.append([label, *(f"{value:.2g}" for value in values), f"{1000 * times[-1]:,.0f}"])
    left.set(xlabel="rows", ylabel=measure)
    right.set(xlabel="rows", ylabel="CPU seconds per draw")
    figure.legend(loc="outside right upper", fontsize="small")
    figure.savefig(output_path(f"paper-{name}.png"), dpi=80)
    header = [f"{measure}, {draws} draws", *(f"n={n:,}" for n in sizes), f"ms at n={sizes[-1]:,}"]
    report(f"paper-{name}", markdown(header, rows))


def estimate_under_the_null(rng: Generator, n: int, options: dict[str, Any]) -> float:
    return nmhsic.hsic(*rng.normal(size=(2, n)), rng=rng, **options)


def rejects_noisy_copy(resamples: int, rng: Generator, n: int, options: dict[str, Any]) -> float:
    x, noise = rng.normal(size=(2, n))
    test = nmhsic.independence_test(x, x + noise, n_resamples=resamples, rng=rng, **options)
    return test.pvalue <= 0.05


def rejects_songs(
    songs: Sequence[np.ndarray], resamples: int, rng: Generator, n: int, options: dict[str, Any]
) -> float:
    rows = rng.choice(len(songs[0]), n, replace=False)
    options = options | {"n_resamples": resamples, "null": "permutation", "rng": rng}
    return nmhsic.independence_test(*(own[rows] for own in songs), **options).pvalue <= 0.01


def tested_graphs(data: Any, dags: str, **options: Any) -> list[nmhsic.causal.Graph]:
    """As `rank_dags`, unsorted, and open to the paper's procedure."""
    table = read_table(data, "raise")
    model = NoiseModel(table, regressor=None)
    candidates = candidate_graphs(table, dags, read_constraints(table, (), ()))
    return [model.test_graph(edges, null="permutation", **options) for edges in candidates]


def finds_dag(resamples: int, rng: Generator, n: int, options: dict[str, Any]) -> float:
    table, edges = additive_noise(rng, n, 4)
    if "estimator" not in options:
        return (
            nmhsic.causal.rank_dags(
                table, "complete", rank_by="pvalue", rng=rng, **options
            ).best.edges
            == edges
        )
    graphs = tested_graphs(table, "complete", n_resamples=resamples, rng=rng, **options)
    return min(graphs, key=_implausibility).edges == edges


def weather(path: Path) -> None:
    data = datasets.read_weather(path)
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    rows = []
    for marker, label in zip("os^", ("V-HSIC", PAPERS, "N-MHSIC"), strict=True):
        options = methods(len(data["Altitude"]), 8)[label]
        graphs = tested_graphs(data, "all", n_resamples=250, rng=0, **options)
        left.plot(range(1, 26), [g.pvalue for g in graphs], marker, fillstyle="none", label=label)
        best = min(graphs, key=_implausibility)
        rows.append([label, best._spelled(), f"{best.pvalue:.3f}"])
        if label == "V-HSIC":
            best.plot(right)
    left.set(xlabel="graph", ylabel="p-value", yscale="log")
    left.legend(fontsize="small")
    figure.savefig(output_path("paper-weather.png"), dpi=80)
    report("paper-weather", markdown(["Test", "Best graph", "p-value"], rows))


def rate(draws: int) -> None:
    """A bivariate normal under Gaussian kernels of bandwidth 1, whose HSIC is known."""
    covariance, identity = np.array([[1, 0.7], [0.7, 1]]), np.eye(2)
    joint, marginal, cross = (
        np.linalg.det(identity + own) ** -0.5
        for own in (2 * covariance, 2 * identity, covariance + identity)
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
    figure.savefig(output_path("paper-rate.png"), dpi=80)
    rows = [
        [f"{own.n:,}", own.n_landmarks, f"{error:.2g}", f"{own.bound:.2g}", own.required_landmarks]
        for own, error in zip(bounds, errors, strict=True)
    ]
    table = markdown(["n", "n′", "Error", "Bound", "n′ that the bound needs"], rows)
    note = (
        f"HSIC is {truth:.4f}. Over {draws} draws at each size, the error falls as n^{slope:.2f}."
    )
    report("paper-rate", f"{table}\n{note}\n")


def songs(path: Path, effort: Effort, tests: Sequence[str]) -> None:
    data = datasets.read_songs(path)
    print(f"Million Song: {len(data[0]):,} rows; the full set has about 500,000.")
    trial = functools.partial(rejects_songs, data, effort.resamples)
    sweep("songs", "Power at 1%", trial, effort.song_sizes, effort.draws, 8, tests)


def main() -> None:
    names = ("rate", "null", "power", "dags", "songs", "weather")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="minutes instead of days")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    datasets.add_paths(parser, "songs", "weather")
    arguments = parser.parse_args()
    effort, only = QUICK if arguments.quick else FULL, arguments.only
    tests = [label for label in methods(1, 1) if label != DEFAULT]
    if "rate" in only:
        rate(effort.draws)
    if "null" in only:
        estimators, sizes = ["V-HSIC", "N-MHSIC", "N-HSIC", "RFF-HSIC"], (100, 300, 1000)
        sweep("null", "Squared HSIC", estimate_under_the_null, sizes, effort.draws, 2, estimators)
    if "power" in only:
        trial = functools.partial(rejects_noisy_copy, effort.resamples)
        sweep("power", "Power", trial, (25, 50, 100), effort.draws, 2, tests)
    if "dags" in only:
        trial, shown = functools.partial(finds_dag, effort.dag_resamples), [*tests[:3], DEFAULT]
        sweep("dags", "True graph first", trial, effort.dag_sizes, effort.dag_draws, 8, shown)
    if "songs" in only and datasets.are_present(arguments.songs):
        songs(arguments.songs, effort, tests)
    if "weather" in only and datasets.are_present(arguments.weather):
        weather(arguments.weather)


if __name__ == "__main__":
    main()
