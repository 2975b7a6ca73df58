"""The second regression, and the statistics of the products of what it leaves of the features."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, to_host
from nmhsic._data.sample import Sums
from nmhsic._features.cells import tensor_product
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._inference.asymptotic.subsets import inflation
from nmhsic._procedures.conditional.design import NOTHING, Candidates
from nmhsic._procedures.conditional.regression import Regression, sum_rows
from nmhsic._procedures.conditional.residuals import Residual
from nmhsic._procedures.conditional.selection import Fit

PAIRS, VARYING = "pairs", "varying pairs"
WEIGHTS = {PAIRS: 0.85, VARYING: 0.15, "triples": 0.25, "quadruples": 0.1}
_MOST_VARIABLES = {PAIRS: math.inf, VARYING: 8, "triples": 8, "quadruples": 4}
_ORDERS = {PAIRS: 2, VARYING: 2, "triples": 3, "quadruples": 4}
_MOST_FEATURES = {PAIRS: 32, VARYING: 2, "triples": 4, "quadruples": 3}
_FEWEST_EVENTS = 100


@dataclass(frozen=True)
class Measured:
    """n‖mean P‖² for the rows P of products of some variables' residual features."""

    part: str
    members: tuple[int, ...]
    statistic: float
    law: ChiSquareMixture


def measure(regression: Regression, residuals: Sequence[Residual]) -> tuple[list[Measured], Fit]:
    """Two passes."""
    given, problem = regression.given, regression.problem
    backend, widths = problem.backend, [own.rank for own in residuals]

    def curves_and_features(arrays: list[Array], design: Array) -> tuple[list[Array], Array]:
        found = [own.evaluate(arrays, design, given.codes(arrays)) for own in residuals]
        curves = [own for some, _ in found for own in some]
        return curves, namespace(design).concat([features for _, features in found])

    def more(arrays: list[Array], design: Array) -> Array:
        curves, features = curves_and_features(arrays, design)
        return namespace(design).concat([*curves, features])

    # The indexes' curves come first, so that unused bumps at the end need not be evaluated.
    own, size = regression.candidates, regression.candidates.size
    indexes = sum(
        (Candidates.doubling(len(c), 2) for r in residuals for _, c in r.indexes), NOTHING
    )
    used = np.unique(np.concatenate([r.fit.chosen for r in residuals]))
    candidates = indexes + Candidates(size, used, own.groups)
    order = np.r_[
        size : size + indexes.size, :size, candidates.size : candidates.size + sum(widths)
    ]
    products = regression.products_with(more, indexes.size + sum(widths)).only(order)
    fit, predictor = regression.fit(products, candidates, widths)

    subsets = _subsets(len(residuals))
    ends, needed = np.cumsum(widths).tolist(), predictor.count - indexes.size
    inflations = {k: backend.upload(inflation(given.sizes, k)) for k in set(_ORDERS.values())}

    def summarise(arrays: list[Array]) -> Sums:
        xp, columns, codes = backend.xp, given.columns(arrays), given.codes(arrays)
        design = given.design.evaluate(columns, needed)
        curves, features = curves_and_features(arrays, design)
        left = (features - predictor(xp.concat([*curves, design]), codes))[:, None, :]
        weights = given.design.weights(columns)[:, None, :]
        sums: Sums = {}
        for part, members in subsets:
            factors = [left[ends[m] - widths[m] : ends[m], :, :] for m in members]
            factors = [f[: min(_MOST_FEATURES[part], f.shape[0]), :, :] for f in factors]
            factors += [weights] * (part == VARYING)
            rows = functools.reduce(tensor_product, factors)[:, 0, :]
            sums[part, members, "total"] = xp.sum(rows, axis=1)
            if codes is not None:
                rows = rows * xp.sqrt(xp.take(inflations[len(members)], codes))
            norms = xp.concat([xp.sum(f * f, axis=0) for f in (*factors, rows[:, None, :])])
            sums[part, members, "second"] = rows @ rows.T
            sums[part, members, "norms"] = xp.stack(
                [xp.sum(norms, axis=1), xp.sum(norms * norms, axis=1)]
            )
        return sums

    sums = sum_rows(problem, summarise, candidates.size + max(widths) ** 2)
    # The inflations already allow for the levels' means.
    freedom = max(regression.rows - fit.rank, 1) / (regression.rows + (not given.absorbed))
    measured = []
    for part, members in subsets:
        total, second, norms = (
            to_host(sums[part, members, key]) for key in ("total", "second", "norms")
        )
        law = _law(second / problem.n, norms / problem.n, problem.n, freedom)
        measured.append(Measured(part, members, float(total @ total) / problem.n, law))
    return measured, fit


def _subsets(count: int) -> list[tuple[str, tuple[int, ...]]]:
    return [
        (part, members)
        for part, order in _ORDERS.items()
        if count <= _MOST_VARIABLES[part]
        for members in itertools.combinations(range(count), order)
    ]


def _law(covariance: HostArray, norms: HostArray, n: int, freedom: float) -> ChiSquareMixture:
    """``norms`` holds the means of ‖·‖² and of ‖·‖⁴: of each factor, then of the product.

    Fitting shrinks the residuals' products by more than it shrinks their sum, by ``freedom``.
    """
    law = ChiSquareMixture.of_squares(np.linalg.eigvalsh(covariance) / freedom)
    if not law.weights.size:
        return law
    squares, fourths = norms[:, :-1]
    if n < _FEWEST_EVENTS * np.prod(fourths / squares**2):
        # Rare events that happen not to coincide would make the covariance far too small.
        growth = max(np.prod(squares) / freedom / law.mean, 1.0)
        return law.matched(growth * law.mean, growth**2 * law.variance)
    # Each row's product with itself adds a constant to the statistic, and no variance.
    return law.matched(
        law.mean, max(law.variance - 2 * norms[1, -1] / n / freedom**2, law.variance / 100)
    )
