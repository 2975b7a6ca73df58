"""One side of a table of counts: its bases of functions, orthonormal on the pair's own rows."""

import functools
from dataclasses import dataclass, fields

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute.array import ArrayBackend, Indexed
from nmhsic._scores.scores.bins import mid_ranks

RANK_DEGREE, _VALUE_DEGREE = 12, 2
"""These are the highest degrees of the polynomials of the mid-rank, and of the value."""
RANK_1, RANK_4, RANK_12, VALUE_1, VALUE_2, ALL_BINS = range(6)
"""These number the six bases: polynomials of the mid-rank or the value, and all contrasts."""
SIZES_OF_BASES = np.array([1, 4, RANK_DEGREE, 1, _VALUE_DEGREE, 2**31])
"""These count each basis's functions, of which the last has as many as there are."""
IN_BASIS = np.zeros((ALL_BINS, RANK_DEGREE + _VALUE_DEGREE))
"""It marks the polynomials that belong to each of the first five, in the shape (5, 14)."""
IN_BASIS[RANK_1, :1] = IN_BASIS[RANK_4, :4] = IN_BASIS[RANK_12, :12] = 1
IN_BASIS[VALUE_1, 12:13] = IN_BASIS[VALUE_2, 12:14] = 1


@dataclass(frozen=True)
class Margin:
    """One side of some tables. Every array starts with the axes (pairs, groups).

    Below, f is the vector of a basis's functions at a row.
    """

    bins: Indexed
    """The rows in each bin, of shape (pairs, groups, bins)."""
    functions: Indexed
    """The 14 polynomials and the heights of the bins' indicators: (pairs, groups, 15, bins).

    Where the bins are too few for a degree, its polynomial is zero. With n rows, all are scaled by
    the root of √(n − 1)/n, so that the sums of two sides' products have the variance 1.
    """
    sizes: HostArray
    """The number of rows, of shape (pairs, groups)."""
    rarest_bins: HostArray
    """Roughly how many bins are as rare as the rarest, of shape (pairs, groups)."""
    dimensions: HostArray
    """The dimension of each basis, of shape (pairs, groups, 6), as the next two have."""
    fourth_moments: HostArray
    """E‖f‖⁴ of each basis."""
    squared_skews: HostArray
    """Each basis's squared skewness at its peak, or its excess kurtosis if that is larger.

    It is about 1/p if the basis can single out a share p of the rows.
    """
    is_ordered: bool

    @classmethod
    def of(
        cls, counts: HostArray, values: HostArray, is_ordered: bool, backend: ArrayBackend
    ) -> "Margin":
        """Build the bases from counts of shape (pairs, groups, bins) and values (pairs, bins)."""
        n = counts.sum(axis=-1, keepdims=True)
        shares = counts / np.maximum(n, 1)
        values = np.broadcast_to(values[:, None, :], shares.shape)
        if is_ordered:
            ranks = mid_ranks(shares)
        else:  # by frequency, so that the first polynomials contrast the common levels
            signs = np.sign(values[:, 0, None, :] - values[:, 0, :, None])
            ranks = shares @ signs
        polynomials = np.concatenate(
            [
                backend.orthonormal_polynomials(shares, ranks, RANK_DEGREE),
                backend.orthonormal_polynomials(shares, values, _VALUE_DEGREE),
            ],
            axis=-2,
        )
        inverse, each = reciprocal(shares), np.arange(len(counts))
        functions = np.concatenate([polynomials, np.sqrt(inverse)[..., None, :]], axis=-2)
        functions *= np.sqrt(np.sqrt(np.maximum(n - 1, 0)) * reciprocal(n))[..., None]
        return cls(
            Indexed(counts, each),
            Indexed(functions, each),
            n[..., 0],
            np.vecdot(inverse, inverse) * reciprocal(inverse.max(axis=-1) ** 2),
            *_moments(shares, polynomials, backend),
            is_ordered,
        )

    @functools.cached_property
    def counts(self) -> HostArray:
        return self.bins.gathered()

    def of_pairs(self, chosen: HostArray | slice) -> "Margin":
        """Select or repeat pairs, without copying what they have for each bin."""
        arrays = (getattr(self, field.name)[chosen] for field in fields(self)[:-1])
        return Margin(*arrays, self.is_ordered)  # type: ignore[call-arg]

    def fingerprint(self) -> tuple[bool, int]:
        """Return a key that is equal for margins with the same counts and bases."""
        bases = self.functions.gathered().round(9) + 0.0  # adding 0 turns −0 into 0
        return self.is_ordered, hash(self.counts.tobytes() + bases.tobytes())

    def trimmed(self, groups: HostArray, bins: HostArray, multiple: int = 1) -> "Margin":
        """Keep only some groups and bins of a single pair, and empty ones up to a ``multiple``."""
        empty = np.flatnonzero(~self.counts[0, groups].any(axis=0))
        bins = np.append(bins, empty[: -len(bins) % multiple])
        counts, functions = (
            Indexed(np.ascontiguousarray(some.gathered()[:, groups][..., bins]), np.zeros(1, int))
            for some in (self.bins, self.functions)
        )
        others = (getattr(self, field.name)[:, groups] for field in fields(self)[2:-1])
        return Margin(counts, functions, *others, self.is_ordered)  # type: ignore[call-arg]

    @property
    def depth(self) -> int:
        """How many of the other side's polynomials some block sets against this side's bins."""
        return 1 if self.is_ordered else IN_BASIS.shape[1]


def _moments(
    shares: HostArray, polynomials: HostArray, backend: ArrayBackend
) -> tuple[HostArray, HostArray, HostArray]:
    """Return the bases' dimensions, fourth moments and squared skews: each (pairs, groups, 6)."""
    second, fourth, skews, kurtoses = backend.basis_moments(shares, polynomials, IN_BASIS)
    odds = (1 - shares) * reciprocal(shares)  # ‖f‖² of all contrasts
    largest = odds.max(axis=-1)
    return (
        np.dstack([second, np.vecdot(odds, shares)]).round(),
        np.dstack([fourth, np.vecdot(odds**2, shares)]),
        np.dstack([np.maximum(skews**2, kurtoses - 3), (largest - 1) ** 2 * reciprocal(largest)]),
    )


def reciprocal(values: HostArray) -> HostArray:
    """Return 1/x for values that are not negative, and 0 where x is 0 or nearly so."""
    return (values > 1e-30) / np.maximum(values, 1e-30)
