"""From the residual features of independent rows to the report of a conditional test."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, as_float64, to_host
from nmhsic._data.sample import Sums
from nmhsic._procedures.conditional.products import (
    PAIRS,
    VARYING,
    ProductSum,
    sum_residual_products,
)
from nmhsic._procedures.conditional.second_regression import ResidualFeatures
from nmhsic._procedures.conditional.strength import Basis, describe_pairs
from nmhsic._results.independence import IndependenceResult
from nmhsic._results.report import with_parts
from nmhsic._scores.adjust.regression import ROWS_PER_BLOCK, Regression
from nmhsic._scores.adjust.roughness import PRIOR_IF_ROUGH
from nmhsic._scores.describe.shape import SHAPES
from nmhsic._scores.refine.check import (
    Check,
    check_pairs,
    leading_directions,
    refine,
    stride_within,
)


def judge(
    empty: IndependenceResult,
    regression: Regression,
    features: ResidualFeatures,
    positions: Sequence[int],
    refines: bool,
) -> IndependenceResult:
    """Test the products of the residual features, and fill in an ``empty`` result.

    The features' variables have these ``positions`` in the result. If ``refines`` is true, a
    rejection is checked against the finer fit.
    """
    sums, cross = sum_residual_products(regression, features)
    evidence = [
        found.evidence(positions, empty.alpha if _is_reported(found, positions) else None)
        for found in sums
    ]
    summary, share_left = None, 1.0
    if refines:
        evidence, summary, share_left = refine(
            evidence,
            [found.product.share for found in sums],
            lambda some, is_rough: _check([sums[i] for i in some], regression, features, is_rough),
            empty.names,
            empty.alpha,
        )
    statistic = empty.n * _squared_hsic(features, cross)
    result = with_parts(replace(empty, statistic=statistic, refinement=summary), evidence)
    if len(empty.names) > 2:
        return result
    first, second = (residual.features for residual in features.residuals)
    k = first.rank
    x, y = Basis.of(first, cross[:k, :k]), Basis.of(second, cross[k:, k:])
    return described(result, share_left * x.coefficients @ cross[:k, k:] @ y.coefficients.T, [x, y])


def _is_reported(found: ProductSum, positions: Sequence[int]) -> bool:
    """Say whether this sum's statistic is the one that the result shows."""
    return len(positions) == 2 and found.product.part == PAIRS and found.product.on_trend is None


def _squared_hsic(features: ResidualFeatures, cross: HostArray) -> float:
    """Add up the squared cross-covariances of each pair's kernel features.

    ``cross`` holds the mean products of all the features, in the shape (features, features).
    """
    owners = np.concatenate(
        [
            np.where(np.arange(residual.features.rank) < residual.features.is_ordered, np.nan, m)
            for m, residual in enumerate(features.residuals)
        ]
    )
    return float(np.sum(cross[owners[:, None] < owners] ** 2))


def described(
    result: IndependenceResult, cross: HostArray, bases: Sequence[Basis]
) -> IndependenceResult:
    """Add a pair's strength, correlation and shape to its result.

    ``cross`` holds the correlations of the scores, in the shape (scores of x, scores of y).
    """
    if not cross.size:
        return result
    x, y = (basis.leading(rank) for basis, rank in zip(bases, cross.shape, strict=True))
    found = describe_pairs(cross[None], np.array([result.n]), [(x, y)])
    result = replace(result, strength=float(found["strength"][0]))
    if math.isnan(correlation := float(found["correlation"][0])):
        return result
    shape = "other" if result.parts[0]["part"] == VARYING else SHAPES[int(found["shape"][0])]
    return replace(
        result, correlation=correlation, shape=shape if result.pvalue <= result.alpha else None
    )


def _check(
    findings: Sequence[ProductSum],
    regression: Regression,
    features: ResidualFeatures,
    is_rough: bool,
) -> list[Check]:
    """Fit the two functions that carry each finding far more finely, on the host.

    Where a product has more than two factors, the further ones are multiplied into the first.
    ``is_rough`` says that the smooth fit has already failed on another finding.
    """
    problem, given, backend = regression.problem, regression.given, regression.problem.backend
    directions = [list(map(backend.upload, leading_directions(found.totals))) for found in findings]
    columns, count = given.all_positions, 2 * len(findings)
    stride = stride_within(backend.max_memory, problem.n, count + len(columns))

    def collect(arrays: list[Array], _: Array | None) -> Sums:
        arrays = [array[::stride, :] for array in arrays]
        left, weights = features.evaluate(arrays), given.design.weights(given.columns(arrays))
        rows = []
        for found, vectors in zip(findings, directions, strict=True):
            factors = found.product.factors(left, weights)
            x, y, *others = (u @ factor for u, factor in zip(vectors, factors, strict=True))
            rows += [math.prod(others, start=x), y]
        rows += [as_float64(arrays[m][:, 0]) for m in columns]
        return {"rows": [to_host(backend.xp.stack(rows))]}

    rows = np.hstack(problem.sum_blocks(collect, features.width, ROWS_PER_BLOCK)["rows"])
    roughnesses = ([features.roughnesses[m] for m in found.product.members] for found in findings)
    priors = [PRIOR_IF_ROUGH if is_rough else x.prior_with(y) for x, y, *_ in roughnesses]
    axes = list(zip(rows[count:], given.are_categories, strict=True))
    return check_pairs(rows[:count], axes, priors, problem.seed, backend.runner)
