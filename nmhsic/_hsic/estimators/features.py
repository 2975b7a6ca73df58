"""The HSIC of up to four variables, from each one's leading features. Categories are exact."""

import math

import numpy as np

from nmhsic._common.arrays import Array, HostArray
from nmhsic._compute.problem import Problem
from nmhsic._data.sample import Sums
from nmhsic._features.marginals import marginal_sums, read_marginals
from nmhsic._features.table import FEWEST_FEATURES, MOST_SUMS, Ranks, Values, build_table
from nmhsic._hsic.estimators.base import Estimator, Request
from nmhsic._hsic.nulls.product import product_null
from nmhsic._hsic.resamplers.cross_covariance import can_shift_at_once, shift_at_once
from nmhsic._hsic.sums.product import Product
from nmhsic._inference.asymptotic.null import NullDistribution
from nmhsic._inference.resampling.features import Statistic, shuffle_all_rows
from nmhsic._inference.resampling.rare_values import can_move_unusual_rows, move_unusual_rows
from nmhsic._inference.resampling.resampler import Resampler

_MOST_PRODUCTS = {3: 12**3, 4: 8**4}
"""Each entry of the tensor product costs a multiplication per row, so the entries are capped.

The keys are the numbers of variables.
"""
_MOST_PRODUCTS_BY_CODE = 1024
"""Sums by a category's code are no matrix product, so each entry costs more."""
_MOST_OF_A_SCALAR = 48
"""Only long tails or a narrow bandwidth make a scalar need this many features."""


class Features(Estimator):
    """The V-statistic of the kernels that the leading features define, in linear time."""

    name = "features"
    nulls = ("permutation", "shift", "spectral")
    most_variables = 4
    most_variables_in_groups = 2
    takes = ()

    @classmethod
    def work(cls, n: int, n_variables: int, request: Request, n_resamples: int) -> float:
        return n * n_variables * (1500 + 10 * n_resamples)

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        ranks = Ranks(share=0.999, scalar=_MOST_OF_A_SCALAR, wide=256, contrasts=0, trim=_trimmed)
        self.table = table = build_table(problem, ranks)
        self.product = product = Product.of(table)
        if request.asymptotic_null:
            product = product.in_single_if_large()
        of_marginals = marginal_sums(table, table.ranks if request.asymptotic_null else {})

        def summarise(values: Values, groups: Array | None) -> Sums:
            return product.summarise(values, groups) | of_marginals(values, groups)

        self.sums = table.sum(summarise)
        self.statistic = float(product.statistics(self.sums)[0])

    def null_distribution(self) -> NullDistribution:
        marginals = read_marginals(self.table, self.table.ranks, self.sums)
        return product_null(self.product, marginals, self.problem.group_sizes)

    @property
    def resamples_in_place(self) -> bool:
        return can_move_unusual_rows(self.table, self._all_but_the_commonest())

    def resampler(self, null: str) -> Resampler:
        product, n, ranks = self.product, self.problem.n, self.table.ranks
        is_pair = len(ranks) == self.problem.n_variables == 2
        if null == "shift" and is_pair and can_shift_at_once(self.problem, *ranks.values()):
            values, _ = self.table.held([0, 1])
            return shift_at_once(self.problem, values[0][:, 0, :], values[1][:, 0, :])
        # The difference is taken between sums of the size of n·μ.
        means = [*product.means.values(), *product.shares.values()]
        floor = 1e-14 * (1 + bool(product.shares) * n * math.prod(mean @ mean for mean in means))
        statistic = Statistic(
            range(self.problem.n_variables),
            product.summarise,
            product.statistics,
            size=min(product.cells, 4 * n) * product.width,
            cells=product.cells,
            tolerance=lambda value: 1e-7 * value + floor,
        )
        if null == "permutation" and not self.request.shares_draws and self.resamples_in_place:
            return move_unusual_rows(self.table, statistic, self._all_but_the_commonest())
        return shuffle_all_rows(self.table, statistic)

    def _all_but_the_commonest(self) -> list[int]:
        """List the variables to permute, which leaves out the one with the most unusual rows."""
        unusual = {m: mode.n_unusual for m, mode in self.table.modes.items()}
        return sorted(self.table.features, key=lambda m: unusual.get(m, math.inf))[:-1]


def _trimmed(variances: dict[int, HostArray], cells: int) -> dict[int, int]:
    """Return each variable's rank, less the weakest features that make the product too large.

    ``variances`` has those of each variable's features, and ``cells`` counts the combinations of
    the categories' levels.
    """
    ranks = {m: len(spectrum) for m, spectrum in variances.items()}
    if len(ranks) <= 2 and cells == 1:
        return ranks
    most = min(_MOST_PRODUCTS_BY_CODE, MOST_SUMS // cells)
    if cells == 1:
        is_wide = max(ranks.values()) > _MOST_OF_A_SCALAR
        most = _MOST_PRODUCTS[4 if is_wide else len(ranks)]

    def loss(m: int) -> float:
        return ranks[m] * variances[m][ranks[m] - 1] / max(np.sum(variances[m]), 1e-300)

    while math.prod(rank + 1 for rank in ranks.values()) > most:
        if not (reducible := [m for m, rank in ranks.items() if rank > FEWEST_FEATURES]):
            break
        ranks[min(reducible, key=loss)] -= 1
    return ranks
