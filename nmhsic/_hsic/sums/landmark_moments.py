"""The means and covariances of landmark features, from a single pass over the rows.

An estimator with landmarks gets its statistic from these moments, so it sums them before the means
are known, about a reference point, and corrects them afterwards. Features that have been centred by
an earlier pass need no such correction, and `marginals.py` summarises those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nmhsic._common.arrays import Array, HostArray, to_host
from nmhsic._common.random import random_rows, stream
from nmhsic._compute.problem import Problem, require_memory
from nmhsic._data.sample import Sums
from nmhsic._features.accumulator import sum_products
from nmhsic._features.feature_map import LandmarkFeatures

_POWERS = ("first", "third", "fourth")
"""These name the sums that a backend's `centre` returns, in its order."""
_MOST_FEATURES_FOR_ALL_ROWS = 128
"""A covariance costs the square of the features in each row, and a mean only their number."""
_ROWS_FOR_COVARIANCE = 20_000
"""So many random rows give a covariance to about 1%."""


@dataclass(frozen=True)
class LandmarkMoments:
    """One variable's sums over ``count`` rows of d, the raw features less their reference."""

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
        """The features' mean μ, of shape (features,)."""
        return self.features.expand(self.features.reference + self.first / self.count)

    def means_in(self, groups: slice | HostArray) -> HostArray:
        """Return the features' means in some groups, of shape (features, groups)."""
        raw = np.asarray(self.group_means)[:, groups] + self.features.reference[:, None]
        return self.features.expand(raw)

    @cached_property
    def covariance(self) -> HostArray:
        """The features' covariance, of shape (features, features)."""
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

    def norm_variance(self, n: int) -> float:
        """Return roughly the variance of ‖f − μ‖² over all n rows, relative to its squared mean."""
        spread, typical = self.kurtosis - 1, np.trace(self.covariance)
        if self.features.at_landmarks is not None and typical > 0:
            centred = self.features.expand(self.features.at_landmarks) - self.mean[:, None]
            spread += float(np.sum((np.sum(centred**2, axis=0) / typical - 1) ** 2)) / n
        return spread

    def covariance_with(self, other: "LandmarkMoments", product_sums: HostArray) -> HostArray:
        """Return the cross-covariance of two variables' features, from the sum of d·d′ᵀ.

        The sum has the shape (rank, other rank), and the result (features, other features).
        """
        of_means = np.outer(self.first, other.first) / self.count
        return self._expanded(other, (product_sums - of_means) / self.count)

    def covariance_within_groups(
        self, other: "LandmarkMoments", product_sums: HostArray, sizes: HostArray
    ) -> HostArray:
        """Do as `covariance_with` does, but centre within groups of these sizes."""
        of_means = (np.asarray(self.group_means) * sizes) @ np.asarray(other.group_means).T
        return self._expanded(other, (product_sums - of_means) / self.count)

    def _expanded(self, other: "LandmarkMoments", raw: HostArray) -> HostArray:
        """Turn a cross-covariance of raw features into that of the features."""
        return other.features.expand(self.features.expand(raw).T).T

    def without(self, part: "LandmarkMoments") -> "LandmarkMoments":
        """Return the moments of the rows that are not among those of ``part``."""
        second = None if self.second is None or part.second is None else self.second - part.second
        sums = self.first - part.first, self.third - part.third, self.fourth - part.fourth
        return LandmarkMoments(self.features, self.count - part.count, *sums, second)


def has_cheap_covariance(features: LandmarkFeatures, n: int) -> bool:
    """Say whether a covariance should come from all n rows, in the same pass as the mean."""
    return features.rank <= _MOST_FEATURES_FOR_ALL_ROWS or n <= _ROWS_FOR_COVARIANCE


def sum_features(
    problem: Problem,
    maps: Sequence[LandmarkFeatures],
    pairs: Sequence[tuple[int, int]],
    also: Callable[[list[Array]], Sums] | None = None,
) -> tuple[list[LandmarkMoments], Sums]:
    """Sum each variable's moments in one pass, and the products of some ``pairs`` of variables.

    The second result maps each pair to its Σ d·d′ᵀ, of shape (rank, other rank). A variable that is
    paired with itself gets its covariance. ``also`` adds more sums, from a block's points.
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
            LandmarkMoments(
                features, problem.n, first, third, fourth, sums.get((m, m)), by_group[m]
            )
        )
    return moments, sums


def rows_for_covariance(problem: Problem) -> HostArray:
    """Return the random rows that stand in for all of them where a covariance is costly."""
    return random_rows(stream(problem.seed, "covariance"), problem.n, _ROWS_FOR_COVARIANCE)


def with_covariances(
    problem: Problem, moments: Sequence[LandmarkMoments], held_rows: HostArray | None = None
) -> list[LandmarkMoments]:
    """Replace the moments that lack a covariance by those of a subsample, without the held rows."""
    missing = [(m, m) for m, variable in enumerate(moments) if variable.second is None]
    if not missing:
        return list(moments)
    rows = np.setdiff1d(rows_for_covariance(problem), () if held_rows is None else held_rows)
    subsample = problem.restricted([rows] * problem.n_variables)
    sampled, _ = sum_features(subsample, [variable.features for variable in moments], missing)
    return [new if old.second is None else old for old, new in zip(moments, sampled, strict=True)]
