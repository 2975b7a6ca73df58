"""The functions of the given columns on which the variables may be regressed.

The basis has three kinds, in this order: splines or indicators of each column, products of the
smoothest of those for each pair of columns, and Gaussian radial basis functions of all columns.
`least_squares.py` decides which of them a fit uses.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.levels import Levels
from nmhsic._features.accumulator import tensor_product
from nmhsic._scores.adjust.splines import Distribution, LinearSplines
from nmhsic.kernels._radial import FittedRadial

MOST_INDICATORS = 128
"""A category gets indicators for at most this many of its levels, which bounds the basis's size.
"""
_MOST_LEADING = 7
"""At most this many of a numeric column's splines enter the products with other columns."""
_MOST_COLUMNS_FOR_PRODUCTS = 25
"""With more columns than this there are too many pairs, and the basis has no products."""
_FEWEST_LANDMARKS, _MOST_LANDMARKS = 16, 256
"""These bound the number of radial basis functions, which grows as √n between them."""
_MOST_COLUMNS_FOR_NARROWING = 3
"""In so few columns landmarks crowd, so the basis has more of them, with narrowing bandwidths."""


@dataclass(frozen=True)
class Term:
    """A term holds the functions of one given column."""

    splines: Callable[[Array], Array]
    """This maps the column, of shape (rows,), to (size, rows), with the smoothest function first.
    """
    size: int
    coordinates: Callable[[Array], Array]
    """This maps it to a few functions of about unit size, on which the radial ones are built."""
    is_saturated: bool = True
    """This says whether the splines span every function of the column."""
    is_category: bool = False

    @classmethod
    def of_numbers(cls, backend: ArrayBackend, distribution: Distribution, count: int) -> "Term":
        """Return up to ``count`` splines, with a coordinate that is about standard normal."""
        splines = LinearSplines.through(backend, *distribution.basis(count))
        nodes, values = (
            distribution.line() if distribution.is_near_normal else distribution.normal_scores()
        )
        coordinates = LinearSplines.through(backend, nodes, values[None])
        is_saturated = len(splines) + 1 >= len(distribution.distinct)
        return cls(splines, len(splines), coordinates, is_saturated)

    @classmethod
    def of_category(
        cls, backend: ArrayBackend, levels: Levels, most: int = MOST_INDICATORS
    ) -> "Term":
        """Return indicators of the commonest levels."""
        code, commonest = levels.coder(backend.like), np.argsort(-levels.counts, kind="stable")
        size = min(len(commonest) - 1, most)

        def indicators(count: int) -> Callable[[Array], Array]:
            wanted = backend.upload(commonest[:count, None])
            return lambda values: backend.xp.astype(code(values[:, None]) == wanted, values.dtype)

        return cls(indicators(size), size, indicators(min(size, _MOST_LEADING)), is_category=True)


@dataclass(frozen=True)
class Candidates:
    """This tells forward selection how to choose among ``size`` functions, by their positions.

    Those in ``always`` are used in every fit. Each of the ``groups`` is used as a whole, if it
    helps. Adding two sets of candidates puts the functions of the second after those of the first.
    """

    size: int
    always: HostArray
    groups: list[HostArray]
    finest: tuple[HostArray, ...] = ()
    """These are the roughest functions of each kind that was truncated."""

    def __add__(self, other: "Candidates") -> "Candidates":
        always = np.append(self.always, other.always + self.size)
        groups = self.groups + [group + self.size for group in other.groups]
        finest = self.finest + tuple(group + self.size for group in other.finest)
        return Candidates(self.size + other.size, always, groups, finest)

    @classmethod
    def doubling(
        cls, size: int, first: int, always: int = 0, is_saturated: bool = True
    ) -> "Candidates":
        """Group functions that run from smooth to rough, cutting at ``first`` and its doublings.

        The first ``always`` functions are used in every fit.
        """
        starts = [always, *(first * 2**k for k in range(10) if always < first * 2**k < size), size]
        groups = [np.arange(a, b) for a, b in itertools.pairwise(starts) if a < b]
        return cls(size, np.arange(always), groups, () if is_saturated else tuple(groups[-1:]))


NO_CANDIDATES = Candidates(0, np.arange(0), [])
"""Sums of candidates start from this empty set."""


@dataclass(frozen=True)
class Basis:
    """The basis evaluates all the functions on any block of rows. It holds no rows itself."""

    backend: ArrayBackend
    terms: Sequence[Term]
    leading: Sequence[int]
    """This says how many of each term's functions enter products."""
    landmarks: Array | None
    """These are the centres of the radial functions, of shape (landmarks, coordinates), if any."""

    @classmethod
    def of(
        cls, backend: ArrayBackend, terms: Sequence[Term], rows: Sequence[Array], n: int
    ) -> "Basis":
        """Size the basis for ``n`` rows, given a vector of the same random rows of each column."""
        xp, n_pairs = backend.xp, math.comb(len(terms), 2)
        products_per_pair = min(2 * math.sqrt(n), 120) / max(n_pairs, 1)
        depth = 0
        if len(terms) <= _MOST_COLUMNS_FOR_PRODUCTS:
            depth = int(np.clip(math.sqrt(products_per_pair), 1, _MOST_LEADING))
        leading = [min(term.size, 2 * depth if term.is_category else depth) for term in terms]
        wanted = (6 if len(terms) <= _MOST_COLUMNS_FOR_NARROWING else 3) * math.sqrt(n)
        count = min(2 ** int(math.log2(wanted)), _MOST_LANDMARKS, rows[0].shape[0])
        coordinates, landmarks = _coordinates(terms, rows), None
        if n_pairs and count >= _FEWEST_LANDMARKS:
            landmarks = xp.asarray(coordinates[:, :count].T, copy=True)
        return cls(backend, terms, leading, landmarks)

    @property
    def candidates(self) -> Candidates:
        """Return the groups in which the functions are offered, in the order of `evaluate`."""
        found = NO_CANDIDATES
        for term in self.terms:
            always = term.size if term.is_category else 1  # all indicators, or the line
            found += Candidates.doubling(term.size, 1, always, term.is_saturated)
        firsts = []  # each pair's first product, which for two numbers is that of their lines
        for a, b in self._pairs:
            firsts.append(found.size)
            size = self.leading[a] * self.leading[b]
            groups = [np.arange(1), np.arange(1, size)] if size > 1 else [np.arange(1)]
            found += Candidates(size, np.arange(0), groups)
        if len(firsts) > 1:  # each may be too weak to show alone
            found = replace(found, groups=[*found.groups, np.array(firsts)])
        if self.landmarks is not None:
            radial = Candidates.doubling(self.landmarks.shape[0], _FEWEST_LANDMARKS)
            # Twice as many are only a little finer, but the first two groups are broad.
            finest = radial.groups[2:][-2:] or radial.groups[-1:]
            found += replace(radial, finest=(np.concatenate(finest),))
        return found

    def evaluate(self, columns: Sequence[Array], count: int | None = None) -> Array:
        """Evaluate the functions on a vector for each column, into the shape (functions, rows).

        If only the first ``count`` are needed, the radial functions after them are left out.
        """
        xp = self.backend.xp
        pieces = [term.splines(column) for term, column in zip(self.terms, columns, strict=True)]
        leading = [piece[:size, None, :] for piece, size in zip(pieces, self.leading, strict=True)]
        pieces += [tensor_product(leading[a], leading[b])[:, 0, :] for a, b in self._pairs]
        wanted = None if count is None else count - sum(piece.shape[0] for piece in pieces)
        if self.landmarks is not None and (wanted is None or wanted > 0):
            points, landmarks = _coordinates(self.terms, columns).T, self.landmarks[:wanted, :]
            kernel = FittedRadial.unit_gaussian(reach=100.0)
            pieces += [
                self.backend.precise_gram(kernel, landmarks[some, :] / width, points / width)
                for some, width in _bandwidths(len(self.terms), landmarks.shape[0])
            ]
        return xp.concat(pieces)

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        """Return the positions of the pairs of terms that have products."""
        return list(itertools.combinations(np.flatnonzero(self.leading).tolist(), 2))


def count_splines(n: int, n_columns: int) -> int:
    """Return the number of splines for each of the given columns: 64, 32 or 16.

    A column gets many as long as they are few in all, or few beside the ``n`` rows.
    """
    affordable = np.clip(n / 16, 128, 256) / n_columns
    if affordable >= 64:
        return 64
    return 32 if affordable >= 32 or n >= 400 * n_columns**2 else 16


def _coordinates(terms: Sequence[Term], columns: Sequence[Array]) -> Array:
    """Stack the coordinates of all terms, into the shape (coordinates, rows)."""
    pairs = zip(terms, columns, strict=True)
    return namespace(columns[0]).concat([term.coordinates(column) for term, column in pairs])


def _bandwidths(n_columns: int, count: int) -> Iterator[tuple[slice, float]]:
    """Yield runs of the ``count`` landmarks, each with the bandwidth of its radial functions.

    In few columns, each doubling of the landmarks halves the volume that one of them covers.
    Crowded functions must be narrower to add anything.
    """
    start, width = 0, 0.5 * n_columns**0.75
    stop = 2 ** (n_columns + 3) if n_columns <= _MOST_COLUMNS_FOR_NARROWING else count
    while start < count:
        yield slice(start, min(stop, count)), width
        start, stop, width = stop, 2 * stop, width / 2 ** (1 / n_columns)
