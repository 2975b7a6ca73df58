"""The conditional test beside causal-learn's RCoT and KCI: `make conditional`."""

import functools
import itertools
import math
import time
import tracemalloc
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

import nmhsic
from benchmarks import problems
from benchmarks.common import hardware, interval, markdown, product_seconds, run_studies, seconds
from benchmarks.datasets import real_table
from benchmarks.simulation import Cell, Draws, simulate

WIDTHS = (1, 5, 10)
CELLS = list(itertools.product(problems.CONFOUNDINGS, WIDTHS))
SHARES = {"ours": 0.3, "rcot": 0.3, "kci": 0.03}
"""Of the draws. KCI takes some thirty times as long as the others."""
MOST_LEVEL = 0.1


def ours(x: Any, y: Any, z: Any, **options: Any) -> float:
    return nmhsic.conditional_test(x, y, given=z, **options).pvalue


def _peer(
    name: str, x: Any, y: Any, z: Any, rng: Any = None, workers: Any = None, **options: Any
) -> float:
    from causallearn.utils.cit import CIT

    np.random.seed(np.random.default_rng(rng).integers(2**32))  # noqa: NPY002
    table = np.column_stack([x, y, z])
    return float(np.ravel(CIT(table, name, **options)(0, 1, range(2, table.shape[1])))[0])


rcot, kci = functools.partial(_peer, "rcit", rcit=False), functools.partial(_peer, "kci")


def _run(
    test: str, n: int, draws: float, dependence: str = "", cells: Any = CELLS
) -> dict[Any, Draws]:
    wanted = [
        Cell(
            "confounded_pair",
            (n, width, kind, dependence),
            math.ceil(draws),
            test=f"benchmarks.conditional.{test}",
        )
        for kind, width in cells
    ]
    return dict(zip(cells, simulate(wanted), strict=True))


def _grid(results: list[dict[Any, Draws]], digits: int) -> list[list[str]]:
    def rates(cell: tuple[str, int]) -> str:
        return " / ".join(
            f"{by_cell[cell].rate():.{digits}f}" if cell in by_cell else "–" for by_cell in results
        )

    return [[kind, *(rates((kind, width)) for width in WIDTHS)] for kind in problems.CONFOUNDINGS]


def level(draws: int) -> str:
    rows = []
    for n, shares in [
        (200, {"ours": 0.3, "rcot": 0.3}),
        (1000, SHARES),
        (10_000, {"ours": 0.2, "rcot": 0.1}),
        (100_000, {"ours": 0.05, "rcot": 0.02}),
    ]:
        results = [_run(test, n, share * draws) for test, share in shares.items()]
        means = (
            np.mean(
                [[by_cell[kind, w].rate() for kind in problems.CONFOUNDINGS] for w in WIDTHS],
                axis=1,
            )
            for by_cell in results
        )
        average = [
            "**mean**",
            *(" / ".join(f"{rate:.3f}" for rate in rates) for rates in zip(*means, strict=True)),
        ]
        rows += [[f"{n:,}", *row] for row in [*_grid(results, 2), average]]
    return markdown(["n", "Confounding", "1 column of z", "5", "10"], rows)


def power(draws: int) -> str:
    """A peer runs only where it holds its level."""
    levels = {test: _run(test, 1000, share * draws) for test, share in SHARES.items()}

    def grid(dependence: str, tests: Iterable[str], cells: list[Any]) -> list[list[str]]:
        results = []
        for test in tests:
            valid = [c for c in cells if test == "ours" or levels[test][c].rate() <= MOST_LEVEL]
            results.append(_run(test, 1000, min(SHARES[test], 0.1) * draws, dependence, valid))
        return [[dependence, *row] for row in _grid(results, 2)]

    rows = grid("linear", SHARES, CELLS) + grid("variance", SHARES, CELLS)
    rows.append(grid("changing sign", ("ours", "rcot"), [("sines", width) for width in WIDTHS])[1])
    return markdown(["Dependence", "Confounding", "1 column of z", "5", "10"], rows)


def _doubts(problem: str, cases: dict[str, list[tuple[int, str, float]]]) -> str:
    """Each case has its rows, its name among the problems, and its draws."""
    rows = []
    for label, sizes in cases.items():
        cells = [
            Cell(problem, (n, name), math.ceil(draws), test="benchmarks.conditional.ours")
            for n, name, draws in sizes
        ]
        rows += [
            [
                label * (cell is cells[0]),
                f"{cell.arguments[0]:,}",
                interval(outcome.rejections(), cell.draws, 2),
                f"{outcome.warned.mean():.2f}",
                f"{np.mean((outcome.pvalues <= 0.05) & ~outcome.warned):.2f}",
            ]
            for cell, outcome in zip(cells, simulate(cells), strict=True)
        ]
    return markdown(["Data", "n", "Rejected", "Warned", "Rejected in silence"], rows)


def sharp(draws: int) -> str:
    shares = [(500, 0.5), (3000, 0.2), (20_000, 0.1)]
    kinds = ("waves", "squares", "cubes")
    cases = {kind: [(n, kind, share * draws) for n, share in shares] for kind in kinds}
    return _doubts("sharply_confounded", cases)


def real(draws: int) -> str:
    cases = {}
    for name, (x, _, given) in problems.REAL_CONFOUNDERS.items():
        most = len(real_table(name))
        shares = [(min(5000, most), 1), (20_000, 0.2), (50_000, 0.1)]
        cases[f"{name}: {x} given {', '.join(given)}"] = [
            (n, name, share * draws) for n, share in shares if n <= most
        ]
    return _doubts("real_confounders", cases)


def speed(_: int) -> str:
    def data(n: int) -> tuple[Any, ...]:
        return problems.confounded_pair(np.random.default_rng(0), n, 5, "sines")

    ours(*data(50_000))  # compiles
    unit, rows = product_seconds(), []
    for n in (1000, 10**4, 10**5, 10**6, 4 * 10**6):
        call = functools.partial(ours, *data(n), rng=0)
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        timed = functools.partial(seconds, repeats=7 if n == 1000 else 1, warm_up=False)
        time = timed(call)
        peers = [
            f"{timed(functools.partial(test, *data(n))) / time:.1f}×" if n <= most else "–"
            for test, most in [(rcot, 10**6), (kci, 1000)]
        ]
        rows.append([f"{n:,}", f"{time / unit:.2f} G", f"{peak / 1e6:.0f} MB", *peers])
    table = markdown(["n", "Time", "Peak memory", "RCoT takes", "KCI takes"], rows)
    return f"{table}\nG was {unit:.1f} s, on {hardware()}.\n"


def skeleton(draws: int) -> str:
    from causallearn.utils.cit import CIT
    from causallearn.utils.PCUtils.SkeletonDiscovery import skeleton_discovery

    tests = {
        "nmhsic": (nmhsic.adapters.causal_learn(rng=0), {}),
        "Fisher's z": ("fisherz", {}),
        "RCoT": ("rcit", {"rcit": False}),
    }
    rows = []
    for n, count in [(2000, math.ceil(draws / 100)), (50_000, math.ceil(draws / 500))]:
        graphs = [
            problems.additive_noise(np.random.default_rng(i), n, 10, 2 / 9) for i in range(count)
        ]
        for label, (name, options) in tests.items():
            np.random.seed(0)  # noqa: NPY002
            scores = []
            for table, edges in graphs:
                start = time.perf_counter()
                graph = skeleton_discovery(
                    table, 0.01, CIT(table, name, **options), show_progress=False
                )
                found = {frozenset(edge) for edge in np.argwhere(graph.G.graph).tolist()}
                true = set(map(frozenset, edges))
                scores.append(
                    [len(true), len(true - found), len(found - true), time.perf_counter() - start]
                )
            rows.append(
                [f"{n:,}", count, label, *(f"{score:.1f}" for score in np.mean(scores, axis=0))]
            )
    return markdown(["n", "Graphs", "Test", "True edges", "Missed", "False", "Seconds"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers warn of deprecations
    run_studies(__doc__, "conditional", [speed, level, power, sharp, real, skeleton])
