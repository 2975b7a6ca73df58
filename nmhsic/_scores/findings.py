"""What the engine is asked about some subsets of the variables, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias

import numpy as np

from nmhsic._common.arrays import HostArray

Parts: TypeAlias = dict[str, HostArray]
"""The log p-values of the parts of a test, by their names, each of shape (subsets,).

Each allows for all the parts, so the smallest is the test's. It is NaN where a part did not run.
"""

FEWEST_ROWS = 4
"""A subset with fewer complete rows is not tested."""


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
    shares: Mapping[int, float] = field(default_factory=dict)
    """In a joint test, each subset's share of the level, by its number of members."""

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
        return cls(**{name: np.full(count, np.nan) for name in VALUES if name not in known} | known)

    def __len__(self) -> int:
        return len(self.log_pvalue)

    def only(self, chosen: HostArray) -> "Findings":
        """Return the values at some positions, without any of the dictionaries' entries."""
        values = {name: getattr(self, name)[chosen] for name in VALUES}
        return replace(self, **values, parts={}, summands={}, details={}, shared={})

    def update(self, positions: HostArray, other: "Findings") -> None:
        """Write what is known in ``other`` over the subsets at these positions."""

        def write(target: HostArray, values: HostArray) -> None:
            is_known = ~np.isnan(values if values.ndim == 1 else values[:, 0])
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
