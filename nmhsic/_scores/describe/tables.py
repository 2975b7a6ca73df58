"""Describe a pair from its table of counts: its HSIC, strength, interval, correlation and shape."""

from dataclasses import dataclass, fields
from statistics import NormalDist

import numpy as np

from nmhsic._common.arrays import HostArray, to_host
from nmhsic._compute.array import ArrayBackend, Indexed
from nmhsic._scores.describe.shape import Profile, find_shapes
from nmhsic._scores.findings import Findings
from nmhsic._scores.nulls.blocks import Components, degrees_of_freedom
from nmhsic._scores.nulls.table import TableNull
from nmhsic._scores.scores.bin_features import FeatureStacks
from nmhsic._scores.scores.bins import ROWS_FOR_CUTS
from nmhsic._scores.scores.margins import ALL_BINS, RANK_DEGREE, reciprocal
from nmhsic._scores.sums.tables import Side, Tables

_ERROR_OF_SHEPPARD = 0.15
"""This is the standard error of Sheppard's correction, as a share of that correction."""


@dataclass(frozen=True)
class KernelMargin:
    """One side's kernel features f, centred in each group.

    The sums come in one or two kinds: pooled and, if there are groups, by group. It starts with an
    entry for each distinct margin, and `of_pairs` repeats those.
    """

    features: Indexed
    """The features of each distinct margin, of shape (margins, groups, rank, bins)."""
    functions: Indexed
    """These are the functions of a bin in which a row's influence on the strength is linear.

    In order, they are the features, the influence on each kind's log `norms`, the influence on the
    log bandwidth, and 1. The shape is (margins, groups, rank + kinds + 2, bins).
    """
    slopes: HostArray
    """Each pair's `FeatureStacks.slopes`, of shape (pairs, rank)."""
    traces: HostArray
    """The sums of ‖f‖² over the rows, of shape (pairs, groups)."""
    norms: HostArray
    """n times the column's HSIC with itself, of shape (pairs, kinds)."""
    norm_slopes: HostArray
    """The derivatives of their logarithms by the log bandwidth."""
    share_between: HostArray
    """Each pair's `FeatureStacks.share_between`, of shape (pairs,)."""
    bandwidth_deviation: HostArray
    """The standard deviation of a row's influence on the log bandwidth, of shape (pairs,)."""

    @classmethod
    def of(cls, side: Side, features: FeatureStacks, backend: ArrayBackend) -> "KernelMargin":
        """Centre the features on each distinct margin of one side, and sum their moments."""
        values, slopes = features.values[side.columns], features.slopes[side.columns]
        counts, sizes = side.counts, side.counts.sum(axis=2)
        means = counts @ values.mT * reciprocal(sizes)[..., None]
        centred = values[:, None] - means[..., None]
        sums = backend.scatter_matrices(centred, counts)
        kinds = _kinds(sums)
        squares = np.stack([_inner(kind, kind) for kind in kinds], axis=1)
        # A column that its groups determine is left with rounding, which must not count.
        rounding = 1e-20 * np.sum(means**2 * sizes[..., None], axis=(1, 2))
        squares *= squares > rounding[:, None] ** 2

        influences = np.stack([backend.quadratic_forms(centred, kind) for kind in kinds], axis=2)
        influences *= reciprocal(squares)[:, None, :, None]
        on_bandwidth = features.bandwidth_influence[side.columns]
        on_bandwidth = np.broadcast_to(on_bandwidth[:, None], counts.shape)
        extras = np.stack([on_bandwidth, np.ones(counts.shape)], axis=2)
        functions = np.concatenate([centred, influences, extras], axis=2)
        bandwidth_variance = np.sum(on_bandwidth**2 * counts, axis=(1, 2))
        bandwidth_variance *= reciprocal(sizes.sum(axis=1))
        each = np.arange(len(values))
        return cls(
            features=Indexed(centred, each),
            functions=Indexed(functions, each),
            slopes=slopes,
            traces=np.einsum("mgkk->mg", sums),
            norms=np.sqrt(squares),
            norm_slopes=_differentiate(kinds, slopes) * reciprocal(squares),
            share_between=features.share_between[side.columns][:, 0],
            bandwidth_deviation=np.sqrt(bandwidth_variance),
        )

    @property
    def rank(self) -> int:
        return self.slopes.shape[1]

    def of_pairs(self, chosen: HostArray) -> "KernelMargin":
        return KernelMargin(*(getattr(self, field.name)[chosen] for field in fields(self)))


def describe_tables(
    tables: Tables, x: KernelMargin, y: KernelMargin, alpha: float, backend: ArrayBackend
) -> Findings:
    """Return each pair's statistic, n·HSIC², and its strength with an interval at 1 − ``alpha``.

    The squared strength is HSIC²(x, y), less its mean under
    independence, over HSIC(x, x) times HSIC(y, y). With groups it is the larger of the pooled one
    and the one that adds up the groups' own. Its variance comes from the delta method.
    """
    sizes = tables.x.counts.sum(axis=2)[tables.x.of_pair]
    n, share_between = sizes.sum(axis=1), x.share_between * y.share_between
    kinds = _kinds(to_host(backend.project_tables(tables.counts, x.features, y.features)))
    squares = np.stack([_inner(kind, kind) for kind in kinds], axis=1)
    # This is the mean of the squares under permutations.
    by_chance = np.sum(x.traces * y.traces * reciprocal(sizes - 1), axis=1)
    inverse = reciprocal(x.norms * y.norms)
    pair = np.arange(len(n))
    kind = ((squares - by_chance[:, None]) * inverse).argmax(axis=1)
    inverse, raw = inverse[pair, kind], (squares * inverse)[pair, kind]
    squared = ((raw - by_chance * inverse) / share_between).clip(0, 1)

    # A row's influence on ``raw`` is a bilinear form in the two sides' functions.
    form = np.zeros((*sizes.shape, x.rank + len(kinds) + 2, y.rank + len(kinds) + 2))
    chosen = kinds[0] if len(kinds) == 1 else np.where(kind[:, None, None, None], *kinds[::-1])
    np.multiply(chosen, 2 * inverse[:, None, None, None], out=form[..., : x.rank, : y.rank])
    of_bandwidths = np.zeros(len(n))
    for side, part, turned in [(x, form, kinds), (y, form.mT, [sums.mT for sums in kinds])]:
        slope = (
            _differentiate(turned, side.slopes)[pair, kind] * inverse
            - raw * side.norm_slopes[pair, kind]
        )
        part[pair, :, side.rank + kind, -1] = -raw[:, None]
        part[:, :, -2, -1] = (slope * reciprocal(n))[:, None]
        of_bandwidths += np.abs(slope) * side.bandwidth_deviation
    variance = to_host(backend.sums_of_squares(tables.counts, x.functions, form, y.functions))
    # On many rows, the errors of a sampled bandwidth and of the bins are the larger part.
    variance += of_bandwidths**2 * (1 / ROWS_FOR_CUTS - reciprocal(n)).clip(0)
    variance += (_ERROR_OF_SHEPPARD * (1 - share_between) * squared) ** 2

    # Chance inflates the denominator as well, which matters for a strong pair on few rows.
    unbiased = (squared / (1 - by_chance * inverse).clip(0.5)).clip(0, 1)
    at_zero = 2 * np.where(kind == 0, 1, sizes.shape[1]) * reciprocal(n) ** 2
    growth = variance * reciprocal(squared + np.sqrt(at_zero / 2))
    low, high = strength_interval(unbiased, growth, at_zero, alpha)
    return Findings.of(
        len(n),
        statistic=squares[:, 0] / share_between * reciprocal(n),
        strength=np.sqrt(squared),
        strength_low=np.sqrt(np.minimum(low, squared)),
        strength_high=np.sqrt(high),
    )


def find_directions(
    pooled: Components, null: TableNull, is_shown: HostArray
) -> tuple[HostArray, HostArray]:
    """Return the pairs' rank correlations, averaged over the groups, and the shapes of some.

    Both are NaN beside an unordered category, and where no permutation could change the table.
    """
    x, y = null.x, null.y
    has_direction = x.is_ordered & y.is_ordered & null.weights.any(axis=1)
    dof = degrees_of_freedom(x, y).sum(axis=1)
    correlations = (pooled.smooth[:, 0, 0, 0] * np.sqrt(reciprocal(dof))).clip(-1, 1)
    shapes = np.full(len(dof), np.nan)
    if len(shown := np.flatnonzero(has_direction & is_shown)):
        profiles = [
            Profile(
                z[shown, 0, 0],
                side.bins[shown].gathered().sum(axis=1),
                side.dimensions[shown, :, ALL_BINS].max(axis=1),
            )
            for z, side in [(pooled.by_x_bin, x), (pooled.by_y_bin, y)]
        ]
        shapes[shown] = find_shapes(pooled.smooth[shown, 0, :RANK_DEGREE, :RANK_DEGREE], profiles)
    return np.where(has_direction, correlations, np.nan), shapes


def strength_interval(
    squared: HostArray, growth: HostArray, at_zero: HostArray, alpha: float
) -> tuple[HostArray, HostArray]:
    """Return a confidence interval for squared strengths, at the level 1 − ``alpha``.

    Their variance is taken to be ``at_zero``·(1 − value) + ``growth``·value. All the arrays have
    the shape (pairs,). Away from zero, this is the strength plus or minus so many standard errors.
    """
    z = NormalDist().inv_cdf(1 - alpha / 2)
    margin = z**2 * growth / 4
    reach = z * np.sqrt(growth * squared + at_zero * (1 - squared))
    low = np.where(margin < squared, squared + margin - reach, 0.0)
    return low.clip(0, 1), (squared + margin + reach).clip(0, 1)


def _kinds(sums: HostArray) -> list[HostArray]:
    """Return sums of shape (pairs, groups, a, b) pooled and, if there are groups, as they are."""
    return [sums] if sums.shape[1] == 1 else [sums.sum(axis=1, keepdims=True), sums]


def _differentiate(kinds: list[HostArray], slopes: HostArray) -> HostArray:
    """Differentiate each kind's sum of squares by the log bandwidth of the side along its rows.

    The sums have the shape (pairs, groups, a, b), ``slopes`` (pairs, a), and the result (pairs,
    kinds).
    """
    return np.stack([np.einsum("pgab,pgab,pa->p", sums, sums, slopes) for sums in kinds], axis=1)


def _inner(first: HostArray, second: HostArray) -> HostArray:
    """Return each pair's inner product of two arrays of shape (pairs, groups, a, b)."""
    return np.einsum("pgab,pgab->p", first, second)
