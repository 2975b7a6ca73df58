"""Run one test on many simulated samples, on every core, keeping finished cells on disk."""

import hashlib
import json
import pkgutil
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import nmhsic
from benchmarks import problems
from benchmarks.common import ROOT

CACHE = ROOT / "build" / "simulations"
"""Lets an interrupted run resume. The make targets empty it first."""


@dataclass(frozen=True)
class Cell:
    problem: str
    """A function in ``problems``."""
    arguments: tuple[Any, ...]
    draws: int
    options: dict[str, Any] = field(default_factory=dict)
    test: str = "nmhsic.independence_test"
    """A function that returns a result, or a bare p-value."""


@dataclass(frozen=True)
class Draws:
    pvalues: np.ndarray
    warned: np.ndarray
    tests: np.ndarray
    """The estimator and null that each draw really used."""

    def rejections(self, alpha: float = 0.05) -> int:
        return int(np.count_nonzero(self.pvalues <= alpha))

    def rate(self) -> float:
        return self.rejections() / len(self.pvalues)


def simulate(cells: Sequence[Cell]) -> Iterator[Draws]:
    CACHE.mkdir(parents=True, exist_ok=True)
    nmhsic.hsic(*np.ones((2, 5000)).cumsum(axis=1))  # loads the fused loops for the small cells too
    with ProcessPoolExecutor() as pool:
        for records in pool.map(_run, cells):
            yield Draws(*map(np.array, zip(*records, strict=True)))


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _run(cell: Cell) -> list[tuple[float, bool, str]]:
    path = CACHE / f"{_digest(cell)}.json"
    if not path.exists():
        with threadpool_limits(1):
            path.write_text(json.dumps([_draw(cell, index) for index in range(cell.draws)]))
    return json.loads(path.read_text())


def _draw(cell: Cell, index: int) -> tuple[float, bool, str]:
    # Seeded by the problem alone, so that tests being compared see the same samples.
    rng = np.random.default_rng([int(_digest((cell.problem, cell.arguments)), 16), index])
    variables = getattr(problems, cell.problem)(rng, *cell.arguments)
    options = dict(cell.options)
    if isinstance(variables, dict):  # a table, perhaps with its groups
        options["groups"] = variables.pop("groups", None)
        variables = [variables]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pkgutil.resolve_name(cell.test)(*variables, rng=rng, workers=1, **options)
    if isinstance(result, float):
        return result, bool(caught), cell.test
    warned = any("may be inaccurate" in str(warning.message) for warning in caught)
    return result.pvalue, warned, f"{result.estimator}, {result.null}"
