"""The nulls of interaction statistics when each variable's rows are permuted within groups.

A null has the shape of its large-sample limit, and the permutations' exact mean and variance.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray, spans
from nmhsic._common.runner import Runner
from nmhsic._features.marginals import Marginal
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._inference.asymptotic.null import NullDistribution
from nmhsic._inference.asymptotic.saddlepoint import chi_square_deviance, log_tails

_VALUES_AT_ONCE = 2**20
"""This keeps each temporary array to 8 MB."""
_GROUPS_FOR_SHAPE = 2000
"""Only the largest groups shape a null, since its mean and variance are matched afterwards."""
_SUBSETS_FOR_SHAPE = 100
"""For the same reason, so many evenly spaced pairs shape the null of the sum over pairs."""
_TERMS = 5
"""A spectrum is cut to so many terms for the saddlepoint, whose work goes with their square."""
_TAILS_AT_ONCE = 2000
"""The terms of so many mixtures fit in the processor's cache."""
_PATTERNS = ((1, 1), (2, 4), (2, 1), (2, 2), (3, 2), (3, 4), (4, 1))
"""For each pattern of indices in K_ij·K_kl, how many differ and how many patterns are alike.

`_group_moments` lists the patterns in the same order.
"""


@dataclass(frozen=True)
class SubsetNulls:
    """The nulls of a family of subsets. From ``mean`` on, the arrays have the shape (subsets,)."""

    members: HostArray
    """Each subset's variables, of shape (subsets, order)."""
    marginals: Mapping[int, Marginal]
    sizes: HostArray
    """The number of rows in each group, of shape (groups,)."""
    by_group: bool
    """Whether a statistic adds up the groups' own, and does not pool their rows."""
    mean: HostArray
    within_variance: HostArray
    """The sum of the groups' own statistics' variances."""
    variance: HostArray
    """It is exact, except for a statistic pooled over groups, which needs `exact_variances`."""
    skewness: HostArray
    """It is rough, and serves only to rank the statistics."""
    coincidences: HostArray
    """The rows over the product of the members' skews. For rare events, how often they coincide."""
    dof: HostArray
    """The effective degrees of freedom, (Σλ)² / Σλ² for the mixture's weights λ."""

    @classmethod
    def of(
        cls,
        members: HostArray,
        marginals: Mapping[int, Marginal],
        sizes: HostArray,
        by_group: bool = False,
    ) -> "SubsetNulls":
        """Find the nulls of subsets, of shape (subsets, order), from their members' marginals."""
        n, positions = float(sizes.sum()), np.searchsorted(list(marginals), members)

        def product(values: Sequence[float]) -> HostArray:
            return np.prod(np.array(values)[positions], axis=1)

        mean, within_variance, squared_means = _group_moments(
            positions, list(marginals.values()), sizes
        )
        spectra = [
            marginal.spectrum / marginal.spectrum.sum() if marginal.varies else np.ones(1)
            for marginal in marginals.values()
        ]
        dof = 1 / product([np.sum(spectrum**2) for spectrum in spectra])
        skewness = 8**0.5 * product([np.sum(spectrum**3) for spectrum in spectra]) * dof**1.5
        variance, rows = within_variance, n - int(np.count_nonzero(sizes))
        if by_group:
            copies = mean**2 / np.maximum(squared_means, 1e-300)
            dof, skewness = dof * copies, skewness / np.sqrt(copies).clip(1)
            rows = math.sqrt(np.sum(np.maximum(sizes - 1.0, 0) ** 2))
        elif len(sizes) > 1:
            variance = within_variance + 2 * (mean**2 - squared_means).clip(0) / dof
        coincidences = max(rows, 1) / product(
            [max(marginal.skew, marginal.kurtosis - 1, 1.0) for marginal in marginals.values()]
        )
        skewness = skewness + 2**0.5 / np.sqrt(coincidences * (coincidences + 2**0.5))
        # What no permutation can change is left with rounding for its variance.
        variance = np.where(variance > 1e-13 * squared_means + 1e-300, variance, 0.0)
        moments = mean / n, within_variance / n**2, variance / n**2
        return cls(members, marginals, sizes, by_group, *moments, skewness, coincidences, dof)

    def only(self, chosen: HostArray) -> "SubsetNulls":
        return replace(
            self,
            members=self.members[chosen],
            mean=self.mean[chosen],
            within_variance=self.within_variance[chosen],
            variance=self.variance[chosen],
            skewness=self.skewness[chosen],
            coincidences=self.coincidences[chosen],
            dof=self.dof[chosen],
        )

    def deviances(self, statistics: HostArray) -> HostArray:
        """Return roughly −log p for statistics of shape (..., subsets). It only ever ranks them."""
        return _half_deviance((statistics - self.mean) / np.sqrt(self.variance), self.skewness)

    def deviance_of_sum(self, statistics: HostArray) -> HostArray:
        """Return roughly −log p for the sum over the last axis, with each term scaled to mean 1."""
        variances = self.variance / self.mean**2
        excess = (np.sum(statistics / self.mean, axis=-1) - len(self.mean)) / variances.sum() ** 0.5
        return _half_deviance(excess, self.skewness @ variances**1.5 / variances.sum() ** 1.5)

    def __getitem__(self, i: int) -> NullDistribution:
        """Return the whole null distribution of the i-th subset."""
        marginals = [self.marginals[m] for m in self.members[i]]
        if len(self.sizes) == 1:
            shape = ChiSquareMixture.of_products([marginal.spectrum for marginal in marginals])
        elif self.by_group:
            shape = ChiSquareMixture.of_squares(self._weights_by_group(marginals))
        else:
            shape = ChiSquareMixture.of_squares(np.linalg.eigvalsh(self._pooled_covariance(i)))
        mixture = shape.matched(self.mean[i], self.exact_variances(np.array([i]))[0])
        return NullDistribution(mixture, coincidences=(self.coincidences[i], self.dof[i]))

    def log_pvalues(self, statistics: HostArray, runner: Runner) -> HostArray:
        """Return the asymptotic log p-values, for statistics of shape (subsets,)."""
        if len(self.sizes) > 1 or self.members.shape[1] > 2:
            return np.array([self[i].mixture.log_sf(value) for i, value in enumerate(statistics)])
        terms = np.array([_few_terms(marginal.spectrum) for marginal in self.marginals.values()])
        terms = np.ascontiguousarray(terms.transpose(1, 2, 0))
        first, second = np.searchsorted(list(self.marginals), self.members).T
        excess = (statistics - self.mean) / np.sqrt(self.variance)

        def tails(some: slice) -> HostArray:
            products = terms[:, :, None, first[some]] * terms[:, None, :, second[some]]
            weights, dof = products.reshape(2, -1, products.shape[-1])
            return log_tails(weights, dof, excess[some])

        batches = spans(len(excess), _TAILS_AT_ONCE)
        return np.concatenate([excess[:0], *runner.map(tails, batches, len(batches), "p-values")])

    def of_sum(self) -> NullDistribution:
        """Return the null of the sum over pairs, which are uncorrelated under permutations."""
        count = len(self.mean)
        weights, dof = [], []
        alone = functools.cache(lambda m: ChiSquareMixture.of_squares(self.marginals[m].spectrum))
        for members in self.members[:: math.ceil(count / _SUBSETS_FOR_SHAPE)]:
            a, b = map(alone, members.tolist())
            weights.append(np.outer(a.weights / a.mean, b.weights / b.mean).ravel())
            dof.append(np.outer(a.dof, b.dof).ravel())
        repeats = np.concatenate(dof) * count / len(dof)
        shape = ChiSquareMixture.of_squares(np.concatenate(weights), repeats=repeats)
        variance = float(np.sum(self.exact_variances(np.arange(count)) / self.mean**2))
        return NullDistribution(shape.matched(count, variance))

    def exact_variances(self, chosen: HostArray) -> HostArray:
        """Return the variances over all permutations, for the subsets at these positions."""
        if self.by_group or len(self.sizes) == 1:
            return self.variance[chosen]
        between = np.zeros(len(chosen))
        for k, i in enumerate(chosen.tolist()):
            squares = math.prod(self.marginals[m].squares for m in self.members[i])
            between[k] = (
                np.sum(self._pooled_covariance(i) ** 2) - self._group_weights() ** 2 @ squares
            )
        return self.within_variance[chosen] + 2 * between.clip(0)

    def _group_weights(self) -> HostArray:
        """Return each group's weight w_g in the covariance of the sum, of shape (groups,)."""
        return self.sizes * inflation(self.sizes, self.members.shape[1]) / self.sizes.sum()

    def _pooled_covariance(self, i: int) -> HostArray:
        """Return Σ_g w_g ⊗_m C_gm, the covariance of the i-th subset's sum over all rows, over n.

        It is square, and its side is the product of the members' ranks.
        """
        *earlier, last = (np.asarray(self.marginals[m].covariances) for m in self.members[i])
        weights, total = self._group_weights(), np.zeros(1)
        size = math.prod(covariances.shape[1] for covariances in earlier)
        for some in spans(len(weights), _VALUES_AT_ONCE // size**2):
            left = weights[some, None, None]
            for covariances in earlier:
                left = np.einsum("gab,gcd->gacbd", left, covariances[some])
                left = left.reshape(len(left), left.shape[1] * left.shape[2], -1)
            total = total + np.tensordot(left, last[some], axes=(0, 0))
        return total.transpose(0, 2, 1, 3).reshape(size * last.shape[1], -1)

    def _weights_by_group(self, marginals: Sequence[Marginal]) -> HostArray:
        """Return the mixture's weights for a statistic that adds up the groups' own."""
        weights = self._group_weights()
        masses = weights * math.prod(marginal.traces for marginal in marginals)
        largest = np.argsort(masses)[-_GROUPS_FOR_SHAPE:]
        products = weights[largest, None]
        for marginal in marginals:
            spectra = np.linalg.eigvalsh(np.asarray(marginal.covariances)[largest]).clip(0)
            products = (products[:, :, None] * spectra[:, None, :]).reshape(len(largest), -1)
        return products.ravel()


def inflation(sizes: HostArray, order: int) -> HostArray:
    """Return the variance of a permuted sum of centred products, over that of independent rows.

    The products have ``order`` factors, and the result has an entry for each of the groups' sizes.
    """
    return np.where(sizes > 1, 1 + (-1) ** order / np.maximum(sizes - 1.0, 1) ** (order - 1), 0.0)


def _few_terms(spectrum: HostArray) -> HostArray:
    """Shorten a spectrum to its leading eigenvalues, and one term for the rest.

    Return their weights and degrees of freedom, as an array of shape (2, terms).
    """
    leading, rest = np.split(np.pad(np.sort(spectrum)[::-1], (0, _TERMS)), [_TERMS - 1])
    weight = rest @ rest / rest.sum() if rest.any() else 0.0
    return np.array([[*leading, weight], [*[1.0] * len(leading), rest.sum() / (weight or 1.0)]])


def _half_deviance(z: HostArray, skewness: HostArray) -> HostArray:
    """Return about −log p for chi-squares of this skewness, z standard deviations out.

    Below the mean it is z itself, which keeps the statistics in order.
    """
    dof = 8 / skewness**2
    return chi_square_deviance(z.clip(0) * np.sqrt(2 * dof), dof) / 2 + z.clip(None, 0)


def _group_moments(
    positions: HostArray, marginals: Sequence[Marginal], sizes: HostArray
) -> HostArray:
    """Return the permutation moments of Σ_ij Π_m K_m[i, j], for centred Gram matrices K_m.

    ``positions`` has each subset's places among the marginals, of shape (subsets, order). The
    result has the shape (3, subsets): the sums over the groups of the mean, the variance and the
    squared mean. Each pattern of equal indices adds its count times the product of the variables'
    averages.
    """
    n = sizes.astype(np.float64)
    falling = np.cumprod([np.maximum(n - j, 0) for j in range(4)], axis=0)
    counts = falling[[0, 1, *(distinct - 1 for distinct, _ in _PATTERNS)]]
    averages = []
    for marginal in marginals:
        trace = n * marginal.traces  # Σ K_ii
        diagonal = n * marginal.fourths  # Σ K_ii²
        squares = n**2 * marginal.squares  # Σ K_ij²
        totals = [
            trace,  # ii
            -trace,  # ij
            diagonal,  # ii ii
            -diagonal,  # ii ij
            trace**2 - diagonal,  # ii jj
            squares - diagonal,  # ij ij
            2 * diagonal - trace**2,  # ii jk
            2 * diagonal - squares,  # ij ik
            trace**2 + 2 * squares - 6 * diagonal,  # ij kl
        ]
        averages.append(totals / np.maximum(counts, 1))
    stacked, alike = np.array(averages), np.array([count for _, count in _PATTERNS])
    moments = []
    for some in spans(len(positions), _VALUES_AT_ONCE // counts.size):
        terms = counts * math.prod(stacked[column] for column in positions[some].T)
        mean = terms[:, 0] + terms[:, 1]
        variance = np.einsum("p,spg->sg", alike, terms[:, 2:]) - mean**2
        moments.append(np.sum([mean, variance, mean**2], axis=2))
    return np.concatenate(moments, axis=1)
