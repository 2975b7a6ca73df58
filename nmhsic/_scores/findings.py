"""What the engine is asked about some subsets of the variables, and what it answers."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._hsic.plain import PlainTest

Parts: TypeAlias = dict[str, HostArray]
"""The log p-values of the parts of a test, by their names, each of shape (subsets,).

Each allows for all the parts, so the smallest is the test's. It is NaN where a part did not run.
"""

FEWEST_ROWS = 4
"""A subset with fewer complete rows is not tested."""
LEAST_RATIO_TO_LARGE_SAMPLE = 0.2
"""The choice of subsets to permute assumes that exact p / large-sample p is at least this."""
_LARGEST_THAT_MATTERS = 0.12
"""A p-value above this decides nothing, so it need not be accurate."""
_MORE_DRAWS_AMONG_MANY = 10


@dataclass(frozen=True)
class Question:
    """This says how much is wanted of each subset."""

    alpha: float
    n_resamples: int
    """The most permutations for a subset whose large-sample null is unreliable."""
    refine: bool = True
    """Whether to check conditional findings against a much finer fit."""
    is_for_map: bool = False
    """A map keeps a picture of each pair, and has no use for the parts of its test."""
    adjust: Callable[[HostArray], HostArray] | None = None
    """In a map, this adjusts the pairs' log p-values for all its tests."""
    shares: Mapping[int, float] = field(default_factory=dict)
    """In a joint test, each subset's share of the level, by its number of members."""
    of_all: Callable[[], PlainTest] | None = None
    """In a joint test, this gives the HSIC of all the variables, whose sums may serve subsets."""

    @property
    def wants_strongest(self) -> bool:
        """Whether only the smallest p-value of each family is used, as in a joint test.

        Nothing is then described. Passing over a subset is allowed too, since that can only raise
        the smallest p-value.
        """
        return bool(self.shares)

    def share(self, order: int) -> float:
        """Return the share of the level of one subset with this many members."""
        return self.shares.get(order, 1.0)

    def among_many(self, shares: Mapping[int, float]) -> "Question":
        """Ask only for the strongest of some subsets, whose p-values must be known further out."""
        n_resamples = self.n_resamples
        if not (self.wants_strongest or self.is_for_map):
            n_resamples = _MORE_DRAWS_AMONG_MANY * (n_resamples + 1) - 1
        return replace(self, n_resamples=n_resamples, is_for_map=False, shares=shares)

    def may_matter(
        self,
        log_pvalues: HostArray,
        order: int,
        ratios: HostArray | float = LEAST_RATIO_TO_LARGE_SAMPLE,
    ) -> HostArray:
        """Say which large-sample p-values could decide anything, if the exact ones were lower."""
        return log_pvalues + np.log(ratios) < math.log(_LARGEST_THAT_MATTERS * self.share(order))

    def is_beyond_permutations(self, log_pvalues: Any) -> Any:
        """Say which p-values are smaller than any that the permutations could give."""
        return log_pvalues <= -math.log(self.n_resamples + 1)

    def is_worth_permuting(self, found: "Findings") -> HostArray:
        """Say which subsets have only a bound, and one that permutations could improve on."""
        return (found.is_bound > 0) & ~self.is_beyond_permutations(found.log_pvalue)


@dataclass
class Findings:
    """What was found in each of some subsets of one size.

    The arrays have the shape (subsets,). They are NaN where a value does not apply, or was not
    asked for. A flag is 0 or 1, so that it can be NaN as well.
    """

    n: HostArray
    """The rows in which all the members are present."""
    log_pvalue: HostArray
    n_resamples: HostArray
    """The permutations behind the p-value, or 0 for a large-sample null."""
    is_bound: HostArray
    """Whether the p-value is only an upper bound."""
    statistic: HostArray
    """n times the squared HSIC of a pair, or the Lancaster statistic of a larger subset."""
    strength: HostArray
    strength_low: HostArray
    strength_high: HostArray
    correlation: HostArray
    shape: HostArray
    """A position in `SHAPES`."""
    lag: HostArray
    """The steps by which the first member leads. The descriptions above are those at this lag."""
    suspect: HostArray
    """Whether the finer fit leaves a conditional finding in doubt."""
    parts: Parts = field(default_factory=dict)
    summands: dict[str, HostArray] = field(default_factory=dict)
    """What a joint test adds up over the pairs, by name, with a first axis of length subsets."""
    details: dict[int, dict[str, Any]] = field(default_factory=dict)
    """What only a few subsets have, by their positions, such as the columns that carry a link."""
    shared: dict[str, Any] = field(default_factory=dict)
    """What belongs to all the subsets together, such as their pictures."""

    @classmethod
    def of(cls, count: int, **known: Any) -> "Findings":
        """Return the findings of so many subsets, of which only some values are ``known``."""
        unknown: dict[str, Any] = {name: np.full(count, np.nan) for name in VALUES}
        return cls(**unknown | known)

    def __len__(self) -> int:
        return len(self.log_pvalue)

    def only(self, chosen: HostArray) -> "Findings":
        """Return the values at some positions, without any of the dictionaries' entries."""
        values = {name: getattr(self, name)[chosen] for name in VALUES}
        return replace(self, **values, parts={}, summands={}, details={}, shared={})

    def erase(self, is_erased: HostArray, names: Collection[str] | None = None) -> None:
        """Forget some subsets' values, or only those that have these ``names``."""
        if not is_erased.any():
            return
        arrays = [getattr(self, name) for name in names or VALUES]
        if names is None or "log_pvalue" in names:
            arrays += [*self.parts.values(), *self.summands.values()]
        for array in arrays:
            array[is_erased] = np.nan

    def update(self, positions: HostArray, other: "Findings") -> None:
        """Write what is known in ``other`` over the subsets at these positions."""

        def write(target: HostArray, values: HostArray) -> None:
            is_known = ~np.isnan(values if values.ndim == 1 else values[:, 0])
            if is_known.all():
                target[positions] = values
            elif is_known.any():
                target[positions[is_known]] = values[is_known]

        for name in VALUES:
            write(getattr(self, name), getattr(other, name))
        for ours, theirs in [(self.parts, other.parts), (self.summands, other.summands)]:
            for name, values in theirs.items():
                if name not in ours:
                    ours[name] = np.full((len(self), *values.shape[1:]), np.nan)
                write(ours[name], values)
        for i, details in other.details.items():
            self.details.setdefault(int(positions[i]), {}).update(details)
        self.shared |= other.shared


VALUES = tuple(value.name for value in fields(Findings) if value.type is HostArray)
"""The names of the arrays that all findings have."""
OF_THE_TEST = ("log_pvalue", "n_resamples", "is_bound")
"""These come from a subset's test, and not from its description."""
