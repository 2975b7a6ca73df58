"""Means and covariances of each variable's features, from sums that stream over the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nmhsic._common.arrays import Array, HostArray, to_host
from nmhsic._common.random import random_rows, stream
from nmhsic._compute.problem import Problem, require_memory
from nmhsic._data.sample import Sums
from nmhsic._features.accumulator import sum_products
from nmhsic._features.feature_map import FeatureMap

_POWERS = ("first", "third", "fourth")
_CHEAP_SIZE = 128
_ROWS_FOR_COVARIANCE = 20_000


@dataclass(frozen=True)
class LandmarkFeatures(FeatureMap):
    """The features are ``expansion @ evaluate(points)``. Only the second factor meets the rows."""

    reference: HostArray
    """Near the raw features' mean. Summing deviations from it saves digits."""
    expansion: HostArray | None = None
    at_landmarks: HostArray | None = None
    """The raw features of the landmarks' own rows, where the expansion may magnify them."""

    def expand(self, raw: HostArray) -> HostArray:
        return raw if self.expansion is None else self.expansion @ raw


@dataclass(frozen=True)
class Moments:
    """Sums over ``count`` rows of d, the raw features less their reference."""

    features: LandmarkFeatures
    count: int
    first: HostArray
    """Σ d, of shape (rank,)."""
    third: HostArray
    """Σ ‖d‖²·d, of shape (rank,)."""
    fourth: HostArray
    """Σ ‖d‖⁴."""
    second: HostArray | None
    """Σ d·dᵀ, of shape (rank, rank), if it was asked for."""
    group_means: HostArray | None = None
    """Each group's mean of d, of shape (rank, groups)."""

    @property
    def mean(self) -> HostArray:
        return self.features.expand(self.features.reference + self.first / self.count)

    def means_in(self, groups: slice | HostArray) -> HostArray:
        """Return the features' means, of shape (features, groups)."""
        raw = np.asarray(self.group_means)[:, groups] + self.features.reference[:, None]
        return self.features.expand(raw)

    @cached_property
    def covariance(self) -> HostArray:
        return self.covariance_with(self, np.asarray(self.second))

    @property
    def kurtosis(self) -> float:
        """E‖f − μ‖⁴ / (E‖f − μ‖²)², from sums about the reference rather than the mean μ."""
        shift, second = self.first / self.count, np.asarray(self.second) / self.count
        gap = shift @ shift
        spread = np.trace(second) - gap
        fourth = (self.fourth - 4 * shift @ self.third) / self.count + 4 * shift @ second @ shift
        fourth += 2 * gap * np.trace(second) - 3 * gap**2
        return float(fourth / spread**2) if spread > 1e-7 * gap else np.inf

    def norm_spread(self, n: int) -> float:
        """Return roughly the variance of ‖f − μ‖² over all n rows, relative to its squared mean."""
        spread, typical = self.kurtosis - 1, np.trace(self.covariance)
        if self.features.at_landmarks is not None and typical > 0:
            centred = self.features.expand(self.features.at_landmarks) - self.mean[:, None]
            spread += float(np.sum((np.sum(centred**2, axis=0) / typical - 1) ** 2)) / n
        return spread

    def covariance_with(self, other: "Moments", product_sums: HostArray) -> HostArray:
        raw = (product_sums - np.outer(self.first, other.first) / self.count) / self.count
        return other.features.expand(self.features.expand(raw).T).T

    def covariance_within_groups(
        self, other: "Moments", product_sums: HostArray, sizes: HostArray
    ) -> HostArray:
        between = (np.asarray(self.group_means) * sizes) @ np.asarray(other.group_means).T
        return other.features.expand(
            self.features.expand((product_sums - between) / self.count).T
        ).T

    def without(self, part: "Moments") -> "Moments":
        second = None if self.second is None or part.second is None else self.second - part.second
        sums = self.first - part.first, self.third - part.third, self.fourth - part.fourth
        return Moments(self.features, self.count - part.count, *sums, second)


def is_cheap(features: LandmarkFeatures, n: int) -> bool:
    """Say whether a covariance should come from all rows, in the same pass as the mean."""
    return features.rank <= _CHEAP_SIZE or n <= _ROWS_FOR_COVARIANCE


def sum_features(
    problem: Problem,
    maps: Sequence[LandmarkFeatures],
    pairs: Sequence[tuple[int, int]],
    also: Callable[[list[Array]], Sums] | None = None,
) -> tuple[list[Moments], Sums]:
    """Sum each variable's moments in one pass, and the products of some ``pairs`` of variables.

    A variable that is paired with itself gets its covariance. ``also`` adds more sums, from a
    block's points.
    """
    backend = problem.backend
    references = [backend.upload(features.reference) for features in maps]

    is_grouped, sizes = problem.sample.is_grouped, problem.group_sizes
    if is_grouped:
        needed = 4 * 8 * len(sizes) * sum(features.rank for features in maps)
        subject = f"Working with {len(sizes):,} groups"
        require_memory(problem, needed, subject, "fewer `n_landmarks`")

    def summarise(points: list[Array], groups: Array | None) -> Sums:
        sums: Sums = {}
        centred = []
        for m, features in enumerate(maps):
            raw = features.evaluate(points[m])
            block, *powers = backend.centre(raw, references[m])
            sums |= {(power, m): total for power, total in zip(_POWERS, powers, strict=True)}
            if groups is not None:
                sums["groups", m] = sum_products(backend, [], [block], [(groups, len(sizes))])
            centred.append(block)
        sums |= {(a, b): sum_products(backend, [centred[a]], [centred[b]]) for a, b in pairs}
        return sums | (also(points) if also else {})

    totals = problem.sum_blocks(summarise, max(features.rank for features in maps))
    by_group = [
        totals.pop(("groups", m)).whole()[:, 0].T / np.maximum(sizes, 1) if is_grouped else None
        for m in range(len(maps))
    ]
    sums = {key: total.total() if key in pairs else to_host(total) for key, total in totals.items()}
    moments = []
    for m, features in enumerate(maps):
        first, third, fourth = (sums[power, m] for power in _POWERS)
        moments.append(
            Moments(features, problem.n, first, third, fourth, sums.get((m, m)), by_group[m])
        )
    return moments, sums


def with_covariances(
    problem: Problem, moments: Sequence[Moments], held_rows: HostArray | None = None
) -> list[Moments]:
    """Where all rows were too dear for a covariance, take the moments from a subsample."""
    missing = [(m, m) for m, marginal in enumerate(moments) if marginal.second is None]
    if not missing:
        return list(moments)
    rng = stream(problem.seed, "covariance")
    rows = random_rows(rng, problem.n, _ROWS_FOR_COVARIANCE)
    rows = np.setdiff1d(rows, () if held_rows is None else held_rows)
    subsample = problem.restricted([rows] * problem.n_variables)
    sampled, _ = sum_features(subsample, [marginal.features for marginal in moments], missing)
    return [new if old.second is None else old for old, new in zip(moments, sampled, strict=True)]
