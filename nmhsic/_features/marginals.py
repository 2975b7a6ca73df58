"""What the null laws need to know of each variable's centred features."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, to_host
from nmhsic._features.cells import cell_sums
from nmhsic._features.table import FeatureTable, Summarise, Values
from nmhsic._features.variable import Coordinates, Indicators
from nmhsic._input.sample import Sums

_LEVELS_DECOMPOSED = 64
_ROWS_FOR_SKEW = 400
_FEATURES_FOR_SKEW = 8
_ROUNDING = 1e-20


@dataclass(frozen=True)
class Marginal:
    """The first three have an entry for each group, in which f has the covariance C."""

    traces: HostArray
    """tr C."""
    squares: HostArray
    """‖C‖²."""
    fourths: HostArray
    """E‖f‖⁴."""
    spectrum: HostArray
    """The eigenvalues of the mean of C over all rows."""
    kurtosis: float
    """E‖f‖⁴ / (E‖f‖²)², over all rows. A value seen in a share p of them makes it 1/p."""
    skew: float
    """Of ⟨f, f′⟩ for two random rows: 1/p again, or √L for L equal levels."""
    covariances: HostArray | None = None
    """C itself, unless the features are indicators."""

    @property
    def varies(self) -> bool:
        return bool(self.spectrum.any())


def marginal_sums(table: FeatureTable, ranks: Mapping[int, int]) -> Summarise:
    """For the leading ``ranks`` coordinates of each variable."""
    backend, n_groups = table.problem.backend, len(table.problem.group_sizes)

    def summarise(values: Values, groups: Array | None) -> Sums:
        xp = backend.xp
        sums: Sums = {}
        codes = [] if groups is None else [(groups, n_groups)]
        for m, rank in ranks.items():
            own = values[m][:rank, :, :]
            norms = xp.sum(own * own, axis=0, keepdims=True)
            sums["second", m, rank] = cell_sums(backend, codes, [own], [own])
            sums["fourth", m, rank] = cell_sums(backend, codes, [norms], [norms])
        return sums

    return summarise


def read_marginals(
    table: FeatureTable, ranks: Mapping[int, int], sums: Sums
) -> dict[int, Marginal]:
    return {
        m: _of_indicators(own.shares)
        if isinstance(own, Indicators)
        else _of_coordinates(table, m, own, ranks[m], sums)
        for m, own in table.features.items()
    }


def _of_coordinates(
    table: FeatureTable, m: int, features: Coordinates, rank: int, sums: Sums
) -> Marginal:
    problem = table.problem
    sizes = np.maximum(problem.group_sizes, 1)
    second, fourth = sums["second", m, rank].whole(), sums["fourth", m, rank].whole()[:, 0, 0]
    spectrum = np.linalg.eigvalsh(second.sum(axis=0) / problem.n).clip(0)
    # A variable that its group determines is left with rounding, which must not count.
    if spectrum.sum() <= _ROUNDING * (features.variances.sum() + features.rest**2):
        zeros = np.zeros(len(sizes))
        return Marginal(zeros, zeros, zeros, 0 * spectrum, 1.0, 0.0, 0 * second)
    covariances = second / sizes[:, None, None]

    rows = problem.pilot[m][: min(_ROWS_FOR_SKEW, problem.pilot[m].shape[0]), :]
    pilot = to_host(features.evaluate(problem.kernels[m].encode(rows)))[:rank]
    pilot = pilot - pilot.mean(axis=1, keepdims=True)
    # The moments of ⟨f, f′⟩ are squared norms of the moments of f.
    pilot = pilot[:_FEATURES_FOR_SKEW] / spectrum.sum() ** 0.5
    products = (pilot[:, None] * pilot).reshape(-1, pilot.shape[1])
    squares, cubes = (
        np.sum(products.mean(axis=1) ** 2),
        np.sum((products @ pilot.T / pilot.shape[1]) ** 2),
    )
    return Marginal(
        traces=np.trace(covariances, axis1=1, axis2=2),
        squares=np.einsum("gij,gij->g", covariances, covariances),
        fourths=fourth / sizes,
        spectrum=spectrum,
        kurtosis=float(fourth.sum() / problem.n / spectrum.sum() ** 2),
        skew=float(cubes / max(squares, 1e-12) ** 1.5),
        covariances=covariances,
    )


def _of_indicators(p: HostArray) -> Marginal:
    """C is diag(p) − ppᵀ, and ⟨f, f′⟩ for the levels a and b is [a = b] + v_a + v_b."""
    match = p @ p
    v = match / 2 - p
    trace, fourth = p @ (1 - p), p @ (1 + 2 * v) ** 2
    squares = (p * (1 - p)) @ (p * (1 - p)) + p**2 @ (match - p**2)
    cubes = 2 * p @ v**3 + 6 * (p @ v) * (p @ v**2) + p**2 @ ((1 + 2 * v) ** 3 - (2 * v) ** 3)
    # Beyond the commonest levels, C is nearly diagonal.
    common, rare = np.split(np.sort(p)[::-1], [_LEVELS_DECOMPOSED])
    leading = np.linalg.eigvalsh(np.diag(common) - np.outer(common, common)).clip(0)
    return Marginal(
        traces=np.array([trace]),
        squares=np.array([squares]),
        fourths=np.array([fourth]),
        spectrum=np.concatenate([leading, rare * (1 - rare)]),
        kurtosis=float(fourth / trace**2),
        skew=float(cubes / squares**1.5),
    )
