"""When an approximate null is not to be trusted. `make calibrate` checks the thresholds."""

import itertools
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from nmhsic._common.arrays import Array, HostArray, to_host
from nmhsic._compute.problem import Problem
from nmhsic._inference.asymptotic.null import Limit
from nmhsic.kernels._base import FittedKernel
from nmhsic.kernels._fitting import Pilot

MOST_VARIABLES = 10
_MOST_VARIABLES_FOR_BOOTSTRAP = 4
FEWEST_EVENTS = 25
_FEWEST_EVENTS_IF_ERROR_IS_KNOWN = 10
_MOST_EXCESS_VARIANCE = 0.05
"""It would move a level of 5% to about 5.4%."""
_MOST_SKEW = 0.1
"""It would move a level of 1% to about 1.2%."""
_LARGEST_ERROR = 0.2
"""It would move a level of 5% to about 3% or 7%."""
_SMALLEST_LEVEL = 0.001
MOST_EXCESS_LEVEL = 0.2
_BLIND = 0.03
_ROWS_FOR_SIGHT = 128


def about_limit(problem: Problem, limit: Limit) -> str | None:
    """Why the law may fit this sample poorly."""
    if doubt := limit.caveat or _many_variables(problem, MOST_VARIABLES):
        return doubt
    if doubt := _rare_events(problem, limit):
        return doubt
    if limit.events:
        events, dof = np.array(limit.events)[:, None]
        if not accurate_laws(events, dof, _SMALLEST_LEVEL)[0]:
            return (
                "too few rows drive the statistic, as happens with rare events or many categories"
            )
    # For discrete kernels this is the rule that a chi-square test needs enough rows per cell.
    if limit.neighbours is not None and limit.neighbours < FEWEST_EVENTS:
        return "too few rows lie near each landmark"
    if limit.excess_variance > _MOST_EXCESS_VARIANCE:
        return "some rows weigh too much, as happens with many columns or categories"
    if limit.skew > _MOST_SKEW or abs(limit.error or 0.0) > _LARGEST_ERROR:
        return "there are too few rows for so many variables or columns"
    return None


def message(null: str, doubt: str, problem: Problem) -> str:
    remedy = 'With null="permutation" the level is exact.'
    if not problem.is_in_memory:
        remedy = 'With null="auto" and a `max_memory` that holds the table, it is permuted instead.'
    return f"The {null} null may be inaccurate here, because {doubt}. {remedy}"


def accurate_laws(events: HostArray, dof: HostArray, probability: float) -> HostArray:
    """Which of some laws with exact mean and variance can be read at this tail probability.

    The best are accepted while their errors together raise the level of all by at most a fifth.
    """
    errors = law_errors(events, dof, -NormalDist().inv_cdf(probability / 2))
    order = np.argsort(errors, kind="stable")
    accepted = np.empty(len(errors), dtype=bool)
    accepted[order] = np.cumsum(errors[order]) <= MOST_EXCESS_LEVEL * len(errors)
    return accepted & (errors <= 1)


def law_errors(events: HostArray, dof: HostArray, z: Array) -> HostArray:
    """Roughly the relative error of a tail as small as a normal's beyond ±z.

    What the laws lack is the skew of a count of events. By the Edgeworth series, the error that
    follows grows fast with the depth of the tail.
    """
    errors = (z**3 / 4 + z**6 / 65 / np.sqrt(dof)) / events
    return np.where(events >= FEWEST_EVENTS, errors, np.inf)


def is_blind(kernels: Sequence[FittedKernel], pilot: Pilot) -> bool:
    """Whether the product of all kernels needs over 30 times the rows of any pair's own test.

    Each other variable scales a pair's signal by its kernel's mean, and the noise by the root of
    its mean square.
    """
    if len(kernels) < 3:
        return False
    factors = []
    for m, kernel in enumerate(kernels):
        rows = pilot[m]
        points = kernel.encode(rows[: min(_ROWS_FOR_SIGHT, rows.shape[0]), :])
        gram = to_host(kernel.gram(points, points))
        values = gram[~np.eye(len(gram), dtype=bool)]
        factors.append(abs(values.mean()) / max(np.sqrt(np.mean(values**2)), 1e-300))
    return bool(np.prod(sorted(factors)[2:]) < _BLIND)


def about_resampling(problem: Problem, null: str) -> str | None:
    """Alone among the resampling nulls, the bootstrap is not exact."""
    return _many_variables(problem, _MOST_VARIABLES_FOR_BOOTSTRAP) if null == "bootstrap" else None


def _many_variables(problem: Problem, most: int) -> str | None:
    return f"there are more than {most} variables" if problem.n_variables > most else None


def _rare_events(problem: Problem, limit: Limit) -> str | None:
    if (kurtoses := limit.kurtoses) is None:
        return None
    varying = [m for m, variable in enumerate(problem.sample.variables) if not variable.is_constant]
    # A rare event does no harm beside two variables that outweigh it.
    weights = limit.weights or [1.0] * len(kurtoses)
    pairs = {(a, b): (weights[a] * weights[b]) ** 2 for a, b in itertools.combinations(varying, 2)}
    total = sum(pairs.values())
    needs = {
        (a, b): kurtoses[a] * kurtoses[b] * (weight / total if total else 1.0)
        for (a, b), weight in pairs.items()
        if weight >= 1e-12 * total
    }
    needed = max(needs.values()) * len(pairs) if limit.weights is None else sum(needs.values())
    fewest = FEWEST_EVENTS if limit.error is None else _FEWEST_EVENTS_IF_ERROR_IS_KNOWN
    if (limit.rows or problem.n) >= fewest * needed:
        return None
    names = [problem.sample.variables[m].name for m in max(needs, key=needs.__getitem__)]
    return f"too few rows drive the statistic of {names[0]!r} and {names[1]!r}"
