"""The functions of the given columns on which the variables may be regressed."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.levels import Levels
from nmhsic._features.accumulator import tensor_product
from nmhsic._procedures.conditional.splines import Distribution, LinearSplines
from nmhsic.kernels._radial import FittedRadial

MOST_INDICATORS = 128
_MOST_LEADING = 7
_MOST_COLUMNS_FOR_PRODUCTS = 25
_FEWEST_LANDMARKS, _MOST_LANDMARKS = 16, 256
_MOST_WEIGHTS = 32
_FEW_COLUMNS = 3


@dataclass(frozen=True)
class Term:
    """What one given column offers."""

    splines: Callable[[Array], Array]
    """From its values to its own functions, the smoothest first."""
    size: int
    coordinates: Callable[[Array], Array]
    """To a few numbers of about unit size, for functions of all the columns at once."""
    is_whole: bool = True
    """Whether the splines span every function of the column."""
    is_category: bool = False

    @classmethod
    def of_numbers(cls, backend: ArrayBackend, distribution: Distribution, count: int) -> "Term":
        splines = LinearSplines.through(backend, *distribution.basis(count))
        nodes, values = (
            distribution.line() if distribution.is_bell_like else distribution.normal_scores()
        )
        coordinates = LinearSplines.through(backend, nodes, values[None])
        return cls(
            splines, len(splines), coordinates, len(splines) + 1 >= len(distribution.distinct)
        )

    @classmethod
    def of_category(cls, backend: ArrayBackend, levels: Levels) -> "Term":
        """Return indicators of the commonest levels."""
        code, commonest = levels.coder(backend.like), np.argsort(-levels.counts, kind="stable")
        size = min(len(commonest) - 1, MOST_INDICATORS)

        def indicators(count: int) -> Callable[[Array], Array]:
            wanted = backend.upload(commonest[:count, None])
            return lambda values: backend.xp.astype(code(values[:, None]) == wanted, values.dtype)

        return cls(indicators(size), size, indicators(min(size, _MOST_LEADING)), is_category=True)


@dataclass(frozen=True)
class Candidates:
    """Positions among some functions: those always used, and groups that are used if they help."""

    size: int
    always: HostArray
    groups: list[HostArray]
    finest: tuple[HostArray, ...] = ()
    """The last functions of each series that could have gone on."""

    def __add__(self, other: "Candidates") -> "Candidates":
        always = np.append(self.always, other.always + self.size)
        groups = self.groups + [group + self.size for group in other.groups]
        finest = self.finest + tuple(group + self.size for group in other.finest)
        return Candidates(self.size + other.size, always, groups, finest)

    @classmethod
    def doubling(
        cls, size: int, first: int, always: int = 0, is_whole: bool = True
    ) -> "Candidates":
        """Each group is as large as all before it."""
        starts = [always, *(first * 2**k for k in range(10) if always < first * 2**k < size), size]
        groups = [np.arange(a, b) for a, b in itertools.pairwise(starts) if a < b]
        return cls(size, np.arange(always), groups, () if is_whole else tuple(groups[-1:]))


NOTHING = Candidates(0, np.arange(0), [])


@dataclass(frozen=True)
class Design:
    """Splines of each column, their products, and radial basis functions. It holds no rows."""

    backend: ArrayBackend
    terms: Sequence[Term]
    leading: Sequence[int]
    """How many of each term's functions enter products."""
    landmarks: Array | None
    weight_means: Array

    @classmethod
    def of(
        cls, backend: ArrayBackend, terms: Sequence[Term], rows: Sequence[Array], n: int
    ) -> "Design":
        """``rows`` holds some random rows of each column."""
        xp, n_pairs = backend.xp, math.comb(len(terms), 2)
        budget = min(2 * math.sqrt(n), 120) / max(n_pairs, 1)
        depth = int(np.clip(math.sqrt(budget), 1, _MOST_LEADING)) * (
            len(terms) <= _MOST_COLUMNS_FOR_PRODUCTS
        )
        leading = [min(term.size, 2 * depth if term.is_category else depth) for term in terms]
        wanted = (6 if len(terms) <= _FEW_COLUMNS else 3) * math.sqrt(n)
        count = min(2 ** int(math.log2(wanted)), _MOST_LANDMARKS, rows[0].shape[0])
        coordinates, landmarks = _coordinates(terms, rows), None
        if n_pairs and count >= _FEWEST_LANDMARKS:
            landmarks = xp.asarray(coordinates[:, :count].T, copy=True)
        means = xp.mean(_weights(coordinates), axis=1, keepdims=True)
        return cls(backend, terms, leading, landmarks, means)

    @property
    def candidates(self) -> Candidates:
        found = NOTHING
        for term in self.terms:
            found += Candidates.doubling(
                term.size, 1, term.size if term.is_category else 1, term.is_whole
            )
        firsts = []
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
        """Return an array of shape (functions, rows).

        ``count`` may cut the last, radial ones short.
        """
        xp = self.backend.xp
        pieces = [term.splines(column) for term, column in zip(self.terms, columns, strict=True)]
        leading = [piece[:size, None, :] for piece, size in zip(pieces, self.leading, strict=True)]
        pieces += [tensor_product(leading[a], leading[b])[:, 0, :] for a, b in self._pairs]
        wanted = None if count is None else count - sum(piece.shape[0] for piece in pieces)
        if self.landmarks is not None and (wanted is None or wanted > 0):
            points, landmarks = _coordinates(self.terms, columns).T, self.landmarks[:wanted, :]
            kernel = FittedRadial(math.inf, scale=1.0, centre=0.0, reach=100.0)
            pieces += [
                self.backend.precise_gram(kernel, landmarks[some, :] / width, points / width)
                for some, width in _bandwidths(len(self.terms), landmarks.shape[0])
            ]
        return xp.concat(pieces)

    def weights(self, columns: Sequence[Array]) -> Array:
        """Return a few bounded functions with mean zero, along which dependence may vary."""
        return _weights(_coordinates(self.terms, columns)) - self.weight_means

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(np.flatnonzero(self.leading).tolist(), 2))


def count_splines(n: int, n_columns: int) -> int:
    """Give each column many functions while they are few in all, or few beside the rows."""
    affordable = np.clip(n / 16, 128, 256) / n_columns
    return 64 if affordable >= 64 else 32 if affordable >= 32 or n >= 400 * n_columns**2 else 16


def _coordinates(terms: Sequence[Term], columns: Sequence[Array]) -> Array:
    pairs = zip(terms, columns, strict=True)
    return namespace(columns[0]).concat([term.coordinates(column) for term, column in pairs])


def _weights(coordinates: Array) -> Array:
    xp = namespace(coordinates)
    bounded = xp.tanh(coordinates)
    count = min(2 * bounded.shape[0], _MOST_WEIGHTS)
    return xp.concat([bounded, bounded * bounded])[:count, :]


def _bandwidths(n_columns: int, count: int) -> Iterator[tuple[slice, float]]:
    """Yield runs of landmarks and their widths. Crowded ones must be narrower to add anything."""
    start, width = 0, 0.5 * n_columns**0.75
    stop = 2 ** (n_columns + 3) if n_columns <= _FEW_COLUMNS else count
    while start < count:
        yield slice(start, min(stop, count)), width
        start, stop, width = stop, 2 * stop, width / 2 ** (1 / n_columns)
