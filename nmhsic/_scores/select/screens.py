"""Estimate what any column, or any product of two, would add to a model.

Evidence is roughly −log p, as if the rows were independent. It only decides which terms are tested.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from nmhsic._common.arrays import Array, HostArray, namespace, spans, to_host
from nmhsic._common.whitening import sweep
from nmhsic._inference.asymptotic.saddlepoint import log_chi_square_tail
from nmhsic._scores.select.columns import Columns
from nmhsic._scores.select.model import LEAST_VARIANCE_LEFT, ROWS_PER_SUM, Fit, Model

_BLOCKS = {1: 0.5, 2: 0.2, 32: 0.3}
"""A column's first so many scores are tested together, with this share of its level."""
_MOST_DIRECTIONS = 3
"""Products are compared with only so many principal directions of the residuals."""
_CAP_OF_DETAIL = 20.0
"""This is just enough evidence to be chosen among a million columns."""
_COLUMNS_PER_TILE = 1024


@dataclass(frozen=True)
class Proposal:
    """A term that might be worth adding: a column's first scores, or products with a partner's."""

    column: int
    partner: int | None
    size: int
    """This counts the scores of each member."""
    log_share: float
    """This is the logarithm of its share of the level."""
    evidence: float

    @property
    def margin(self) -> float:
        """Its evidence, once the search for it has been allowed for."""
        return self.evidence + self.log_share


class Screens:
    """This keeps the products of all the candidates' scores with a model's functions."""

    def __init__(self, columns: Columns, model: Model) -> None:
        self._columns, self._model = columns, model
        self._cross = [np.empty((*variances.shape, 0)) for variances in columns.variances]
        self._left: tuple[HostArray | None, list[HostArray]] = None, []
        """These are the latest basis, and the covariances that it leaves of each one's scores."""

    def refresh(self, fit: Fit, partners: Array | None) -> HostArray:
        """Sum the products with the model's new functions, and screen those with some partners.

        ``partners`` holds their first two scores, in the shape (partners, 2, rows). Return the
        evidence of each candidate with each, by one score and by two: (candidates, partners, 2).
        """
        model, xp = self._model, self._model.backend.xp
        known = self._cross[0].shape[2]
        if known == len(model.gram) and partners is None:
            return np.empty((len(self._columns), 0, 2))
        known = min(known, len(model.gram) - 1)  # not every library takes an empty slice there
        new = model.weighted(model.functions[known:, :])
        residuals = self._directions(fit, _MOST_DIRECTIONS)

        def summarise(rows: slice, stacks: list[Array]) -> list[Array]:
            sums = [_times(scores, new[:, rows]) for scores in stacks]
            if partners is not None:
                terms = partners[:, :, None, rows] * residuals[:, rows]
                terms = xp.reshape(terms, (-1, terms.shape[-1]))
                sums += [xp.concat([_sum_with_squares(s[:2, ...], terms) for s in stacks], axis=2)]
            return sums

        sums = self._columns.sum_blocks(summarise)
        self._cross = [
            np.concatenate([old[:, :, :known], some.swapaxes(0, 1)], axis=2)
            for old, some in zip(self._cross, sums, strict=False)
        ]
        if partners is None:
            return np.empty((len(self._columns), 0, 2))
        return self._evidence_of_products(sums[-1], residuals.shape[0])

    def among(self, fit: Fit, partners: Array) -> HostArray:
        """Return what `refresh` does, but for the pairs among the partners themselves."""
        xp, residuals = self._model.backend.xp, self._directions(fit, _MOST_DIRECTIONS)
        scores, sums = xp.permute_dims(partners, (1, 0, 2)), 0.0
        for rows in spans(partners.shape[2], ROWS_PER_SUM):
            terms = partners[:, :, None, rows] * residuals[:, rows]
            sums = sums + _sum_with_squares(
                scores[..., rows], xp.reshape(terms, (-1, terms.shape[-1]))
            )
        return self._evidence_of_products(to_host(sums), residuals.shape[0])  # type: ignore[arg-type]

    def alone(self, fit: Fit) -> tuple[HostArray, HostArray, HostArray]:
        """Return each candidate's best block of scores: its evidence, its size and its share."""
        if self._left[0] is not fit.basis:
            explained = (_covariances_along(cross, fit.basis) for cross in self._cross)
            wholes = (some[:, :, None] * np.eye(some.shape[1]) for some in self._columns.variances)
            self._left = fit.basis, [a - b for a, b in zip(wholes, explained, strict=True)]
        variances, axes = _principal_axes(fit)
        gains, counts = [], []
        for cross, left in zip(self._cross, self._left[1], strict=True):
            covariances = left + _covariances_along(cross, fit.removed)
            z, is_kept = sweep(
                covariances, _along(cross, axes @ fit.residuals), LEAST_VARIANCE_LEFT
            )
            ends = np.minimum(list(_BLOCKS), cross.shape[1]) - 1
            gains.append(np.cumsum(z**2, axis=1)[:, ends])
            counts.append(np.cumsum(is_kept, axis=1)[:, ends])
        evidence = _evidence_of_gains(
            np.concatenate(gains), np.concatenate(counts), variances, fit.dof
        )
        best = np.argmax(evidence + np.log(list(_BLOCKS.values())), axis=1)
        sizes, weights = np.array(list(_BLOCKS.items()))[best].T
        return evidence[np.arange(len(best)), best], sizes.astype(int), weights

    def between(self, smaller: Fit, larger: Fit) -> float:
        """Return the evidence of all that one fit has beyond another."""
        variances, axes = _principal_axes(smaller)
        gains = variances - np.diagonal(axes @ larger.covariance @ axes.T)
        count = np.array([smaller.dof - larger.dof])
        return float(_evidence_of_gains(gains[None], count, variances, smaller.dof)[0])

    def of_all_pairs(self, fit: Fit, count: int) -> list[tuple[float, int, int]]:
        """Return the pairs whose first scores' product has the most evidence, with that."""
        columns, xp = self._columns, self._model.backend.xp
        residuals, best = self._directions(fit, 1), list[tuple[float, int, int]]()
        tiles = spans(len(columns), _COLUMNS_PER_TILE)
        for first, second in itertools.combinations_with_replacement(tiles, 2):

            def summarise(
                rows: slice, stacks: list[Array], a: slice = first, b: slice = second
            ) -> list[Array]:
                scores = (
                    stacks[0][:1, ...]
                    if len(stacks) == 1
                    else xp.concat([s[:1, ...] for s in stacks], axis=1)
                )
                return [_sum_with_squares(scores[:, a, :], scores[0, b, :] * residuals[:, rows])]

            z = _squared_z(columns.sum_blocks(summarise, rank=1)[0])[0]
            z = np.triu(z, 1) if first == second else z
            rows = np.argsort(-z.max(axis=1))[:count]
            partners = z[rows].argmax(axis=1)
            evidence = _evidence(z[rows, partners].astype(float), np.ones(1)).tolist()
            best += zip(
                evidence,
                (rows + first.start).tolist(),
                (partners + second.start).tolist(),
                strict=True,
            )
        return [pair for pair in sorted(best, reverse=True)[:count] if pair[1] != pair[2]]

    def shares_explained(self, term: range) -> HostArray:
        """Say how nearly each candidate and a column of the model are copies, from 0 to 1.

        It is the share of either one's first score that the other's scores explain.
        """
        squares = [cross[:, :, term] ** 2 for cross in self._cross]
        return np.concatenate(
            [np.maximum(s[:, 0].sum(axis=1), s[:, :, 0].sum(axis=1)) for s in squares]
        )

    def _directions(self, fit: Fit, most: int) -> Array:
        """Return the leading residuals, weighted so that a sum with a score is standard normal."""
        variances, axes = _principal_axes(fit)
        count = min(most, max(np.count_nonzero(variances > variances[0] / 2), 1))
        scales = np.sqrt(max(fit.dof, 1) / variances[:count])
        return self._model.weighted(
            self._model.combined(scales[:, None] * axes[:count] @ fit.residuals)
        )

    def _evidence_of_products(self, sums: HostArray, n_directions: int) -> HostArray:
        z = _squared_z(sums).reshape(2, sums.shape[2], -1, 2, n_directions).sum(axis=4, dtype=float)
        statistics = np.stack([z[0, :, :, 0], z.sum(axis=(0, 3))], axis=2)
        # One score of each member makes one product, and two make four.
        return _evidence(statistics, n_directions * np.array([1.0, 4.0]))


def _principal_axes(fit: Fit) -> tuple[HostArray, HostArray]:
    """Return the variances of the residuals along their axes, and those as rows, largest first."""
    variances, vectors = np.linalg.eigh(fit.covariance)
    return variances[::-1].clip(LEAST_VARIANCE_LEFT / 100), vectors.T[::-1]


def _evidence_of_gains(
    gains: HostArray, counts: HostArray, variances: HostArray, dof: float
) -> HostArray:
    """Judge terms of so many functions by the variance that they explain along each axis.

    The first statistic is a likelihood ratio for the whole target, with as many axes as those are
    worth. The second counts all axes alike, and so sees a spread or a rare class. It is capped, so
    that such a column waits until none is left that predicts the bulk.
    """
    total, counts, dof = variances.sum(), counts.clip(1), max(dof, 1)
    worth = total**2 / (variances @ variances)
    of_whole = -dof * worth * np.log1p(-(gains.sum(axis=-1) / total).clip(0, 1 - 1e-9))
    by_axis = _evidence(dof * (gains @ (1 / variances)), len(variances) * counts)
    # The second statistic pays a factor of e for being a second try.
    return np.maximum(_evidence(of_whole, worth * counts), np.minimum(by_axis - 1, _CAP_OF_DETAIL))


def _along(cross: HostArray, combinations: HostArray) -> HostArray:
    """Turn products with a model's functions, as (columns, rank, those), into ones with others."""
    return (cross.reshape(-1, cross.shape[2]) @ combinations.T).reshape(*cross.shape[:2], -1)


def _covariances_along(cross: HostArray, basis: HostArray) -> HostArray | float:
    """Return the part of each column's covariance that some orthonormal functions explain."""
    return (loadings := _along(cross, basis)) @ loadings.mT if len(basis) else 0.0


def _times(scores: Array, functions: Array) -> Array:
    """Sum the products of scores (rank, columns, rows) and k functions, as (rank, columns, k)."""
    xp = namespace(scores)
    flat = xp.reshape(scores, (-1, scores.shape[2])) @ functions.T
    return xp.reshape(flat, (*scores.shape[:2], functions.shape[0]))


def _sum_with_squares(scores: Array, terms: Array) -> Array:
    """Stack what `_times` gives for the values and for their squares."""
    return namespace(scores).stack([_times(scores, terms), _times(scores * scores, terms * terms)])


def _squared_z(sums: HostArray) -> HostArray:
    """Divide squared sums by the sandwich's variance, or by that under independence if larger."""
    return sums[0] ** 2 / np.maximum(sums[1], 1)


def _evidence(statistics: HostArray, dof: HostArray) -> HostArray:
    """Return −log p for chi-squares, or 0 where it is too slight to matter."""
    statistics, dof = np.broadcast_arrays(statistics, dof)
    # The saddlepoint is unsteady at the mean, and √2 is the least standard deviation.
    evidence, is_large = np.zeros(statistics.shape), statistics > dof + math.sqrt(2)
    evidence[is_large] = -log_chi_square_tail((statistics - dof)[is_large], dof[is_large])
    return evidence
