"""Look for one linked column among many, or one linked direction.

This finds the likeliest links. Each is a pair of single columns, which the caller then tests.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, to_host
from nmhsic._common.random import random_rows, stream
from nmhsic._common.whitening import inverse_cholesky, whitener
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.blocks import sum_blocks
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import MemorySample, Sample, Sums, Variable, surveyed
from nmhsic._scores.scores.wide import WideFeatures, for_each
from nmhsic._scores.sums.wide import Moments, sum_moments
from nmhsic.kernels._radial import FittedRadial

_CANDIDATES = 3
"""The screen is rough, so this many pairs of columns are tested."""
_SHARE_HELD_OUT, _MOST_HELD_OUT = 0.2, 4000
"""This share of the rows, up to this many, tests a direction that the other rows chose."""
_ROUNDS_OF_POWER_METHOD = 40
_COLUMNS_NAMED = 3
"""The report names at most this many columns on each side of a direction."""


@dataclass(frozen=True)
class Link:
    """A link names two variables, and for each the columns that may carry their dependence."""

    members: tuple[int, int]
    columns: tuple[tuple[int, ...], ...]
    rough_log_pvalue: float
    """This holds for normal data, and says only whether a test is worth its time."""
    count: int = 1
    """It was picked as the likeliest among so many, on the rows on which it will be tested."""

    def labels(self, sample: Sample) -> tuple[tuple[int | str, ...], ...]:
        """Return the columns by their names or positions. A single column needs neither."""
        variables = (sample.variables[m] for m in self.members)
        return tuple(
            tuple(variable.labels[j] if variable.labels else j for j in some if variable.width > 1)
            for variable, some in zip(variables, self.columns, strict=True)
        )


def linked_columns(
    problem: Problem,
    features: Mapping[int, WideFeatures],
    moments: Moments,
    pairs: Sequence[tuple[int, int]],
) -> list[Link]:
    """Return the few most correlated pairs of columns of each pair of variables."""
    from scipy.special import chdtrc

    standardisers = {m: _Standardiser.of(problem, m, features[m], moments) for m in features}
    links = []
    for a, b in pairs:
        x, y = standardisers[a], standardisers[b]
        cross = moments.covariance(a, b)[: len(features[a].columns), : len(features[b].columns)]
        squares = y.summed(y.standardised(x.standardised(cross).T) ** 2).T
        squares, dof = problem.n * x.summed(squares), x.dof * y.dof
        # Damping as in Bernstein's inequality keeps a coincidence of rare values from winning.
        bound = np.outer(x.half_ranges / (3 * math.sqrt(problem.n)), y.half_ranges)
        promise = (squares - dof) / (1 + np.sqrt(squares) * bound)
        count = problem.sample.variables[a].width * problem.sample.variables[b].width
        for _ in range(min(_CANDIDATES, promise.size)):
            i, j = np.unravel_index(promise.argmax(), promise.shape)
            rough = math.log(max(chdtrc(dof, squares[i, j]), 1e-300))
            columns = ((int(features[a].columns[i]),), (int(features[b].columns[j]),))
            links.append(Link((a, b), columns, rough, count))
            promise[i, j] = -np.inf
    return links


def sample_of_columns(sample: Sample, links: Sequence[Link]) -> Sample:
    """Return a sample with two single columns for each link, on all the rows."""
    chosen = [(m, j) for link in links for m, (j,) in zip(link.members, link.columns, strict=True)]
    variables = tuple(
        whole.columns(np.array([j])) if (whole := sample.variables[m]).width > 1 else whole
        for m, j in chosen
    )
    columns = sample.transformed(lambda arrays: [arrays[m][:, j : j + 1] for m, j in chosen])
    return replace(columns, variables=variables)


@dataclass(frozen=True)
class _Standardiser:
    """This turns covariances with the features of a variable's columns into correlations.

    A category's contrasts are whitened, and count together as one column.
    """

    weights: HostArray
    """A number's have the shape (features,), and a category's (dof, features)."""
    half_ranges: HostArray
    """These are roughly half of each feature's range in standard deviations; a category has 1."""

    @classmethod
    def of(
        cls, problem: Problem, m: int, features: WideFeatures, moments: Moments
    ) -> "_Standardiser":
        kernel, variable = problem.kernels[m], problem.sample.variables[m]
        covariance = _covariance_of_columns(moments, m, features)
        if not isinstance(kernel, FittedRadial):
            return cls(whitener(covariance, 1e-9), np.ones(1))
        weights = _inverse_deviations(covariance, (variable.high > variable.low)[features.columns])
        units = kernel.scale * (1.0 if kernel.units is None else to_host(kernel.units))
        ranges = np.minimum((variable.high - variable.low) / units, 1.0)  # features are bounded
        return cls(weights, (ranges * weights[: variable.width] / 2)[features.columns])

    @property
    def dof(self) -> int:
        """Return the degrees of freedom of one column."""
        return 1 if self.weights.ndim == 1 else len(self.weights)

    def standardised(self, cross: HostArray) -> HostArray:
        """Standardise the first axis of covariances of shape (features, others)."""
        return self.weights[:, None] * cross if self.weights.ndim == 1 else self.weights @ cross

    def summed(self, squares: HostArray) -> HostArray:
        """Add up a category's squared correlations, of shape (dof, others), into one row."""
        return squares if self.weights.ndim == 1 else squares.sum(axis=0, keepdims=True)


@dataclass(frozen=True)
class CanonicalDirections:
    """These are, for each pair of variables, the two directions that correlate most.

    This is canonical correlation with a ridge. The pairing of the held-out rows has no part in the
    choice, so any test of the two projections on them is valid, whatever the tails and the number
    of columns.
    """

    links: list[Link]
    held_out: Problem
    features: Mapping[int, WideFeatures]
    weights: list[tuple[HostArray, HostArray]]
    """For each link, these vectors weigh the features of its two members' columns."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        features: Mapping[int, WideFeatures],
        moments: Moments,
        pairs: Sequence[tuple[int, int]],
    ) -> "CanonicalDirections | None":
        """Find the directions, unless no pair of variables has enough rows for that."""
        from scipy.special import log_ndtr

        n, widths = problem.n, [variable.width for variable in problem.sample.variables]
        # With more columns than this, even a perfect link stands no higher than the noise does.
        pairs = [(a, b) for a, b in pairs if widths[a] * widths[b] < n**2]
        if not pairs:
            return None
        rng = stream(problem.seed, "held-out rows")
        rows = np.sort(random_rows(rng, n, min(int(_SHARE_HELD_OUT * n), _MOST_HELD_OUT)))
        held_out = problem.restricted([rows] * problem.n_variables)
        held_moments = sum_moments(held_out, features)[0]
        whitening = for_each(
            problem,
            sorted({m for pair in pairs for m in pair}),
            lambda m: _Whitening.of(_covariance_of_columns(moments, m, features[m]), n),
        )
        links, weights = [], []
        for a, b in pairs:
            x, y = whitening[a], whitening[b]
            first = np.s_[: len(x.scales), : len(y.scales)]
            held = held_moments.covariance(a, b)[first]
            shifts = (held_moments.mean(m) - moments.mean(m) for m in (a, b))
            # Taking off the held-out rows' sums leaves those of the other rows.
            training = n * moments.covariance(a, b)[first] - len(rows) * (
                held + np.outer(*shifts)[first]
            )
            u, v = _leading_singular_vectors(x.matrix @ training @ y.matrix.T)
            u, v = u @ x.matrix, v @ y.matrix
            deviation = math.sqrt(max((u @ x.covariance @ u) * (v @ y.covariance @ v), 1e-300))
            rough = float(log_ndtr(-math.sqrt(len(rows)) * (u @ held @ v) / deviation))
            columns = (x.leading_columns(u, features[a]), y.leading_columns(v, features[b]))
            links.append(Link((a, b), columns, rough))
            weights.append((u, v))
        return cls(links, held_out, features, weights)

    def sample(self, positions: Sequence[int]) -> MemorySample:
        """Return the held-out rows' projections, as two columns for each chosen link."""
        backend, features = self.held_out.backend, self.features
        chosen = [
            (m, backend.xp.astype(backend.upload(vector), features[m].dtype))
            for i in positions
            for m, vector in zip(self.links[i].members, self.weights[i], strict=True)
        ]

        def project(arrays: list[Array]) -> Sums:
            blocks = {m: fitted.pieces(arrays[m])[0] for m, fitted in features.items()}
            return {i: [u @ blocks[m][: u.shape[0], :]] for i, (m, u) in enumerate(chosen)}

        width = sum(fitted.rank for fitted in features.values())
        pieces = sum_blocks(self.held_out.sample, backend, project, width, 256)
        arrays = [_rounded(backend.xp.concat(pieces[i]), backend)[:, None] for i in pieces]
        blank = Variable("projection", np.zeros(1), np.zeros(1), np.zeros(1), (None,))
        variables = tuple(surveyed(blank, array) for array in arrays)
        return MemorySample(variables, self.held_out.n, 0, arrays)


def _rounded(values: Array, backend: ArrayBackend) -> Array:
    """Scale a vector to whole numbers up to 10⁴, so that equal rows get equal projections.

    A product's rounding error depends on the row's place in its block, which ranks would magnify.
    """
    xp = backend.xp
    values = xp.astype(values, xp.float64)
    return xp.round(values / (xp.max(xp.abs(values)) + 1e-300) * 1e4)


@dataclass(frozen=True)
class _Whitening:
    """This makes the features of a variable's columns about uncorrelated, with unit variance."""

    covariance: HostArray
    """This is the features' covariance, of shape (features, features)."""
    scales: HostArray
    """These are their inverse standard deviations, of shape (features,)."""
    matrix: HostArray
    """This is the whitening map, of shape (features, features)."""

    @classmethod
    def of(cls, covariance: HostArray, n: int) -> "_Whitening":
        scales, size = _inverse_deviations(covariance, True), len(covariance)
        ridged = covariance * np.outer(scales, scales) + (size / n + 1e-3) * np.eye(size)
        return cls(covariance, scales, inverse_cholesky(ridged) * scales)

    def leading_columns(self, weights: HostArray, features: WideFeatures) -> tuple[int, ...]:
        """Return the columns that correlate most with the projection on these weights."""
        order = np.argsort(-np.abs(self.scales * (self.covariance @ weights)), kind="stable")
        return tuple(dict.fromkeys(features.columns[order].tolist()))[:_COLUMNS_NAMED]


def _leading_singular_vectors(matrix: HostArray) -> tuple[HostArray, HostArray]:
    """Approximate a matrix's leading singular vectors by the power method."""
    left = matrix[:, np.linalg.norm(matrix, axis=0).argmax()]
    for _ in range(_ROUNDS_OF_POWER_METHOD):
        right = left @ matrix
        right /= np.linalg.norm(right) or 1
        left = matrix @ right
    return left / (np.linalg.norm(left) or 1), right


def _covariance_of_columns(moments: Moments, m: int, features: WideFeatures) -> HostArray:
    """Return the covariance of those features that belong to single columns."""
    return moments.covariance(m, m)[: len(features.columns), : len(features.columns)]


def _inverse_deviations(covariance: HostArray, varies: HostArray | bool) -> HostArray:
    """Return the features' inverse standard deviations, with 0 for those that are constant."""
    variances = np.diagonal(covariance)
    return np.where(varies & (variances > 1e-30), variances.clip(1e-30) ** -0.5, 0.0)
