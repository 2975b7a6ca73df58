"""How a node may depend on its parents, each with its residual and its likelihood."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic.causal._table import Table

if TYPE_CHECKING:  # SciPy is slow to import
    from nmhsic.causal._splines import Smoother

NOISES = ("additive", "location-scale")
_ROUNDS_OF_SCALE, _ROUNDS_OF_LOGISTIC = 4, 12
_WIDEST_LOG_SCALE, _LARGEST_LOGIT = 6.0, 12.0
_FOLDS = 3


@dataclass(frozen=True)
class Fit:
    log_likelihood: float
    """Of the inliers, up to a constant for each node."""
    freedom: float
    residuals: Callable[[], HostArray] | None
    """None if the parents determine the node."""


def normal_log_likelihood(table: Table, variance: float) -> float:
    return -table.n_fitted / 2 * math.log(max(variance, 1e-300))


def with_scale(
    table: Table, smooth: "Smoother", locate: Callable[[HostArray], tuple[HostArray, float]]
) -> Fit:
    """Fit y = f(x) + g(x)·noise. From weights, ``locate`` gives y − f and its freedom."""
    log_scale = np.zeros(table.n)
    for turn in range(_ROUNDS_OF_SCALE):
        errors, freedom = locate(np.exp(-2 * log_scale))
        sizes = np.abs(errors)
        if turn == 0:
            log_scale = smooth(np.log(sizes + 0.05 * sizes[table.is_inlier].mean()))[0]
            log_scale += np.log(np.mean((sizes / np.exp(log_scale))[table.is_inlier]))
        # A step of a gamma regression of the sizes, with the log link.
        log_scale, more = smooth(log_scale + np.minimum(sizes / np.exp(log_scale), 10) - 1)
        log_scale = np.maximum(log_scale, log_scale.max() - _WIDEST_LOG_SCALE)
    residuals = errors / np.exp(log_scale)
    likelihood = normal_log_likelihood(table, float(np.mean(residuals[table.is_inlier] ** 2)))
    return Fit(likelihood - log_scale[table.is_inlier].sum(), freedom + more, lambda: residuals)


def category(table: Table, node: int, smooth: "Smoother | None", jitter: HostArray) -> Fit:
    """Fit one logistic regression for each level, against those after it.

    The residual is the normal score of a random point in the row's own step of the fitted
    distribution function (Dunn and Smyth 1996). Under the right model it is independent noise.
    """
    from scipy.special import ndtri

    column, freedom = table.columns[node], 0.0
    values, counts = np.unique(column, return_counts=True)
    if smooth is None:
        counts = np.unique(column[table.is_inlier], return_counts=True)[1]
        return Fit(float(counts @ np.log(counts / table.n_fitted)), 0.0, lambda: column)
    below, share, is_later = np.zeros(table.n), np.ones(table.n), np.ones(table.n, dtype=bool)
    for value in values[np.argsort(-counts, kind="stable")][:-1]:
        is_this = column == value
        chances, more = _logistic(smooth, is_this, is_later & table.is_inlier)
        is_later &= ~is_this
        below += np.where(is_later, share * chances, 0)
        share *= np.where(is_this, chances, np.where(is_later, 1 - chances, 1))
        freedom += more
    residuals = ndtri((below + jitter * share).clip(1e-12, 1 - 1e-12))
    return Fit(float(np.log(share[table.is_inlier]).sum()), freedom, lambda: residuals)


def _logistic(smooth: "Smoother", events: HostArray, rows: HostArray) -> tuple[HostArray, float]:
    from scipy.special import expit

    rate = (events[rows].sum() + 0.5) / (rows.sum() + 1)
    logits, freedom = np.full(len(events), math.log(rate / (1 - rate))), 0.0
    for _ in range(_ROUNDS_OF_LOGISTIC * (len(np.unique(events[rows])) == 2)):
        before = expit(logits)
        weights = before * (1 - before)
        logits, freedom = smooth(logits + (events - before) / weights, weights * rows, True)
        logits = logits.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)
        if np.abs(expit(logits) - before)[rows].max() < 0.003:
            break
    return expit(logits), freedom


class Regressor:
    """The user's own, which is copied for each fit."""

    def __init__(self, table: Table, regressor: Any) -> None:
        if isinstance(regressor, type) or not all(
            hasattr(regressor, a) for a in ("fit", "predict")
        ):
            raise TypeError("`regressor` must be an object with fit(X, y) and predict(X).")
        self.table, self.regressor = table, regressor
        self.predicts = not getattr(regressor, "_gives_fitted_values_only", False)

    def errors(self, node: int, parents: Sequence[int]) -> HostArray:
        return self._errors(node, parents, self.table.is_inlier | (not self.predicts))

    def held_out_errors(
        self, node: int, parents: Sequence[int], rng: np.random.Generator
    ) -> HostArray:
        """Its flexibility is unknown, so only these can tell whether one more parent helps."""
        folds, errors = rng.permutation(self.table.n) % _FOLDS, np.empty(self.table.n)
        for fold in range(_FOLDS):
            errors[folds == fold] = self._errors(
                node, parents, self.table.is_inlier & (folds != fold)
            )[folds == fold]
        return errors

    def _errors(self, node: int, parents: Sequence[int], rows: HostArray) -> HostArray:
        table = self.table
        inputs = np.column_stack(
            [
                table.indicators(p)
                if p in table.categorical
                else table.winsorised(table.columns[p])
                for p in parents
            ]
        )
        regressor = copy.deepcopy(self.regressor)
        regressor.fit(inputs[rows], table.winsorised(table.columns[node])[rows])
        fitted = np.ravel(regressor.predict(inputs))
        if len(fitted) != table.n or not np.isfinite(fitted).all():
            raise ValueError(
                f"`regressor` must predict one finite number for each row, "
                f"and did not for {table.name(node)!r}."
            )
        return table.columns[node] - fitted
