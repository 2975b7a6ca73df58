"""One side of a table of counts: its bases of functions, orthonormal on the pair's own rows."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._compute.array import ArrayBackend, Indexed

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

    counts: HostArray
    """The rows in each bin, of shape (pairs, groups, bins)."""
    polynomials: Indexed
    """The 14 polynomials' values in each bin, of shape (pairs, groups, 14, bins).

    Where the bins are too few for a degree, its polynomial is zero.
    """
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
        shares = counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)
        values = np.broadcast_to(values[:, None, :], shares.shape)
        if is_ordered:
            ranks = np.cumsum(shares, axis=-1) - shares / 2
        else:  # by frequency, so that the first polynomials contrast the common levels
            signs = np.sign(values[:, 0, None, :] - values[:, 0, :, None])
            ranks = (1 + shares @ signs) / 2
        polynomials = np.concatenate(
            [
                backend.orthonormal_polynomials(shares, 2 * ranks - 1, RANK_DEGREE),
                backend.orthonormal_polynomials(shares, values, _VALUE_DEGREE),
            ],
            axis=-2,
        )
        return cls(
            counts,
            Indexed(polynomials, np.arange(len(counts))),
            *_moments(shares, polynomials, backend),
            is_ordered,
        )

    @functools.cached_property
    def sizes(self) -> HostArray:
        """The number of rows, of shape (pairs, groups)."""
        return self.counts.sum(axis=-1)

    @functools.cached_property
    def inverse_counts(self) -> HostArray:
        """The reciprocals of `counts`, with 0 for an empty bin."""
        return reciprocal(self.counts)

    @functools.cached_property
    def rarest_bins(self) -> HostArray:
        """Roughly how many bins are as rare as the rarest, of shape (pairs, groups)."""
        inverse = self.inverse_counts
        return np.vecdot(inverse, inverse) * reciprocal(inverse.max(axis=-1) ** 2)

    def of_pairs(self, chosen: HostArray | slice) -> "Margin":
        """Select or repeat pairs, without copying their polynomials."""
        return replace(
            self,
            counts=self.counts[chosen],
            polynomials=replace(self.polynomials, of_table=self.polynomials.of_table[chosen]),
            dimensions=self.dimensions[chosen],
            fourth_moments=self.fourth_moments[chosen],
            squared_skews=self.squared_skews[chosen],
        )

    def fingerprint(self) -> tuple[bool, int]:
        """Return a key that is equal for margins with the same counts and bases."""
        bases = self.polynomials.gathered().round(9) + 0.0  # adding 0 turns −0 into 0
        return self.is_ordered, hash(self.counts.tobytes() + bases.tobytes())

    def trimmed(self, groups: HostArray, bins: HostArray) -> "Margin":
        """Keep only some groups and bins of a single pair, by their positions."""
        functions = np.ascontiguousarray(self.polynomials.gathered()[:, groups][..., bins])
        return replace(
            self,
            counts=self.counts[:, groups][..., bins],
            polynomials=Indexed(functions, np.zeros(1, int)),
            dimensions=self.dimensions[:, groups],
            fourth_moments=self.fourth_moments[:, groups],
            squared_skews=self.squared_skews[:, groups],
        )

    def polynomials_against(self, other: "Margin") -> HostArray:
        """Return the polynomials that some block sets against all the bins of the other side.

        They have the shape (pairs, groups, polynomials, bins).
        """
        count = 1 if other.is_ordered else None
        return self.polynomials.functions[self.polynomials.of_table, :, :count]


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
