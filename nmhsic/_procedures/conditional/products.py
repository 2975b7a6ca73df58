"""The statistics of the products of what the regressions leave of the variables' features.

With one feature for each variable this is the generalised covariance measure of Shah and Peters
(2020). With several it resembles RCoT (Strobl, Zhang and Visweswaran 2019), which shrinks its fits.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, to_host
from nmhsic._data.sample import Sums
from nmhsic._features.accumulator import sum_products, tensor_product
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._inference.asymptotic.null import NullDistribution
from nmhsic._inference.asymptotic.subsets import inflation
from nmhsic._inference.combining import bonferroni
from nmhsic._inference.evidence import Evidence
from nmhsic._procedures.conditional.second_regression import ResidualFeatures
from nmhsic._scores.adjust.regression import ROWS_PER_BLOCK, Regression

TREND, PAIRS, VARYING = "trend", "pairs", "varying pairs"
WEIGHTS = {PAIRS: 0.85, VARYING: 0.15, "triples": 0.25, "quadruples": 0.1}
"""The parts that are searched share the level in these proportions."""
_SHARE_OF_TREND = 0.72
"""Two ordered columns give this share of their pair's weight to the product of their ranks."""
_MOST_VARIABLES = {PAIRS: math.inf, VARYING: 8, "triples": 8, "quadruples": 4}
"""A part is searched among at most so many variables, since its subsets multiply."""
_ORDERS = {PAIRS: 2, VARYING: 2, "triples": 3, "quadruples": 4}
"""Each subset of a part has so many members."""
_MOST_FEATURES = {PAIRS: 32, VARYING: 2, "triples": 4, "quadruples": 3}
"""Each member brings at most so many kernel features, which bounds their tensor product."""
_FEWEST_COINCIDENCES = 100
"""The products' covariance is trusted if n is this many times the product of the kurtoses."""


@dataclass(frozen=True)
class Product:
    """Some features of each of some variables, whose tensor product one part of the test sums."""

    part: str
    members: tuple[int, ...]
    chosen: tuple[slice, ...]
    """They pick the features of each member."""
    share: float
    """This is its share of the level."""
    on_trend: HostArray | None = None
    """These are the slopes of the entries on the ranks' product, of shape (entries, 1).

    That much of the ranks' product is taken off each entry. This test and the trend's are then
    nearly independent, so that Bonferroni's rule wastes little on them.
    """
    share_kept: float = 1.0
    """This share of the entries' variance is left once the trend is taken off."""

    def factors(self, features: Sequence[Array], weights: Array) -> list[Array]:
        """Pick from each variable's features and the design's weights, all as (functions, rows)."""
        pairs = zip(self.members, self.chosen, strict=True)
        return [features[m][some, :] for m, some in pairs] + [weights] * (self.part == VARYING)


@dataclass(frozen=True)
class ProductSum:
    """This is the sum of one `Product` over the rows, with its statistic and null distribution."""

    product: Product
    totals: HostArray
    """The sums over the rows, with an axis for each factor."""
    statistic: float
    """This is n times the squared norm of their means."""
    null: NullDistribution

    def evidence(self, positions: Sequence[int], alpha: float | None) -> Evidence:
        """Test the sum, allowing for its share of the level. With ``alpha``, add a critical value.

        ``positions`` are those of the features' variables in the report.
        """
        product = self.product
        found = self.null.evidence(self.statistic, alpha and alpha * product.share)
        members = tuple(positions[m] for m in product.members)
        return bonferroni(replace(found, part=product.part, members=members), product.share)


def sum_residual_products(
    regression: Regression, features: ResidualFeatures
) -> tuple[list[ProductSum], HostArray]:
    """Return each product's sum, and the mean cross-products of all the features, after one pass.

    Those means have the shape (features, features). The parts' shares of the level are fixed by the
    number and the kinds of the variables.
    """
    given, problem, backend = regression.given, regression.problem, regression.problem.backend
    products, n = _products(features), problem.n
    inflations = {k: backend.upload(inflation(given.sizes, k)) for k in set(_ORDERS.values())}
    on_trend = [None if p.on_trend is None else backend.upload(p.on_trend) for p in products]

    def summarise(arrays: list[Array], _: Array | None) -> Sums:
        xp, codes, left = backend.xp, given.codes(arrays), features.evaluate(arrays)
        weights, of_all = given.design.weights(given.columns(arrays)), xp.concat(left)
        sums: Sums = {"cross": sum_products(backend, [of_all], [of_all])}
        for i, (product, slopes) in enumerate(zip(products, on_trend, strict=True)):
            factors = product.factors(left, weights)
            rows = functools.reduce(tensor_product, [f[:, None, :] for f in factors])[:, 0, :]
            if slopes is not None:
                x, y = (left[m][:1, :] for m in product.members)
                rows = rows - slopes * (x * y)
            sums[i, "total"] = xp.sum(rows, axis=1)
            if codes is not None:
                rows = rows * xp.sqrt(xp.take(inflations[len(product.members)], codes))
            norms = xp.stack([xp.sum(f * f, axis=0) for f in (*factors, rows)])
            sums[i, "second"] = sum_products(backend, [rows], [rows])
            sums[i, "norms"] = xp.stack([xp.sum(norms, axis=1), xp.sum(norms * norms, axis=1)])
        return sums

    width = features.width + max(map(len, features.covariances)) ** 2
    sums = problem.sum_blocks(summarise, width, ROWS_PER_BLOCK)
    # The inflations already allow for the levels' means.
    dof_ratio = max(regression.dof - features.fit.rank, 1) / (regression.dof + (not given.absorbed))
    found = []
    for i, product in enumerate(products):
        total, norms = (to_host(sums[i, key]) for key in ("total", "norms"))
        second = sums[i, "second"].total() / n
        null = NullDistribution(_null_mixture(second, norms / n, n, dof_ratio, product.share_kept))
        shape = [some.stop - some.start for some in product.chosen]
        shape += [-1] * (product.part == VARYING)
        found.append(ProductSum(product, total.reshape(shape), float(total @ total) / n, null))
    return found, sums["cross"].total() / n


def _products(features: ResidualFeatures) -> list[Product]:
    """List what is to be summed, for every subset of the variables in every part."""
    count, products = len(features.residuals), []
    parts = [part for part in _ORDERS if _ORDERS[part] <= count <= _MOST_VARIABLES[part]]
    for part in parts:
        subsets = list(itertools.combinations(range(count), _ORDERS[part]))
        share = WEIGHTS[part] / sum(map(WEIGHTS.__getitem__, parts)) / len(subsets)
        for members in subsets:
            of_members = [features.residuals[m].features for m in members]
            chosen = tuple(tested.leading(_MOST_FEATURES[part]) for tested in of_members)
            product = Product(part, members, chosen, share)
            has_trend = part == PAIRS and all(tested.is_ordered for tested in of_members)
            products += _split_off_trend(product, features) if has_trend else [product]
    return products


def _split_off_trend(pair: Product, features: ResidualFeatures) -> list[Product]:
    """Test the product of two columns' ranks by itself, and the rest of their pair beside it."""
    trend = Product(TREND, pair.members, (slice(0, 1),) * 2, pair.share)
    if all(some.stop - some.start == 1 for some in pair.chosen):  # each has only two values
        return [trend]
    slopes, share_of_trend = [], 1.0
    for m, some in zip(pair.members, pair.chosen, strict=True):
        covariance = features.covariances[m]
        slopes.append(covariance[0, some] / max(covariance[0, 0], 1e-300))
        share_of_trend *= slopes[-1] @ covariance[0, some] / np.trace(covariance[some, some])
    rest = replace(
        pair,
        share=pair.share * (1 - _SHARE_OF_TREND),
        on_trend=np.outer(*slopes).reshape(-1, 1),
        share_kept=1 - share_of_trend,
    )
    return [replace(trend, share=pair.share * _SHARE_OF_TREND), rest]


def _null_mixture(
    covariance: HostArray, norms: HostArray, n: int, dof_ratio: float, share_kept: float
) -> ChiSquareMixture:
    """Return the null distribution of a statistic, from the covariance of its product's entries.

    ``covariance`` has the shape (entries, entries). ``norms``, of shape (2, factors + 1), holds the
    means of ‖·‖² and of ‖·‖⁴: of each factor, and then of the product. Fitting shrinks the
    covariance by ``dof_ratio``, the share of the degrees of freedom that it leaves, so that is
    divided out. ``share_kept`` is `Product.share_kept`.
    """
    mixture = ChiSquareMixture.of_squares(np.linalg.eigvalsh(covariance) / dof_ratio)
    if not mixture.weights.size:
        return mixture
    squares, fourths = norms[:, :-1]
    if n < _FEWEST_COINCIDENCES * np.prod(fourths / squares**2):
        # Rare events that happen not to coincide would make the covariance far too small.
        growth = max(share_kept * np.prod(squares) / dof_ratio / mixture.mean, 1.0)
        return mixture.matched(growth * mixture.mean, growth**2 * mixture.variance)
    # Each row's product with itself adds a constant to the statistic, and no variance.
    return mixture.matched(
        mixture.mean,
        max(mixture.variance - 2 * norms[1, -1] / n / dof_ratio**2, mixture.variance / 100),
    )
