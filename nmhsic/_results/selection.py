"""The result of a selection, and its report."""

import math
import textwrap
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from typing import Any

from nmhsic._common.plots import FILL, LITERAL, axes_or_new, optional_import
from nmhsic._common.text import first_few, format_pvalue, plain
from nmhsic._data.tables import display_name
from nmhsic._results.map_plots import shortened
from nmhsic._results.wording import aligned, as_html

_MOST_ROWS, _MOST_NAMED = 30, 2
"""A report and a picture show so many columns, and name so many others beside each."""


@dataclass(frozen=True, kw_only=True, repr=False)
class FeatureSelection:
    """What `select_features` chose. Print it for a report.

    The first five fields are lists with an entry for each chosen column.
    """

    __module__ = "nmhsic"  # so that pickles name the public path

    features: list[Hashable]
    """The columns' labels, in the order chosen. Those of an array are its positions."""
    added: list[float]
    """The share of the target that each explains beyond the earlier ones, on the same rows."""
    log_pvalues: list[float]
    """The natural logarithms of the `pvalues`."""
    partners: list[list[Hashable]]
    """The chosen or given columns with which each has an interaction."""
    stands_in_for: list[list[Hashable]]
    """The unchosen columns that are close to being copies of each, the closest first."""
    target: tuple[str, ...]
    """The names of the target's columns."""
    given: tuple[str, ...]
    """The columns that were known anyway."""
    alpha: float
    """The level."""
    n: int
    """The rows used."""
    n_dropped: int
    """The rows left out, because the target or a given column was missing."""
    n_candidates: int
    """The columns among which it chose."""
    skipped: dict[str, str]
    """The columns that could not be chosen, each with the reason."""

    @property
    def pvalues(self) -> list[float]:
        """The p-value with which each column came in, allowing for all that were searched."""
        return [math.exp(log_pvalue) for log_pvalue in self.log_pvalues]

    def __len__(self) -> int:
        return len(self.features)

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with a row for each chosen column."""
        return optional_import("pandas", "causal").DataFrame(self._columns())

    def to_dict(self) -> dict[str, Any]:
        """Return the fields and the `pvalues`, in plain values that strict JSON takes."""
        return plain(
            {f.name: getattr(self, f.name) for f in fields(self)} | {"pvalues": self.pvalues}
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw what each column added as a bar, and return the Matplotlib axes."""
        count = min(len(self), _MOST_ROWS)
        ax = axes_or_new(ax, (7, 1.6 + 0.3 * count))
        before = [sum(self.added[:k]) for k in range(count)]
        colours = [FILL if pvalue <= self.alpha else "#c8c8c8" for pvalue in self.pvalues]
        bars = ax.barh(range(count), self.added[:count], left=before, color=colours[:count])
        notes = [f"with {_listed(some)}" if some else "" for some in self.partners[:count]]
        ax.bar_label(bars, notes, padding=3, fontsize="small", **LITERAL)
        labels = [shortened(display_name(label)) for label in self.features[:count]]
        ax.set_yticks(range(count), labels, **LITERAL)
        ax.set(xlim=(0, 1.5 * sum(self.added) or 1), ylim=(max(count, 1) - 0.5, -0.5))
        ax.set_xlabel(
            f"share of the target explained (grey: not significant at level {self.alpha:g})"
        )
        ax.set_title(textwrap.shorten(self._report()[0][0], 80), fontsize="medium", **LITERAL)
        return ax

    def __repr__(self) -> str:
        return aligned(*self._report())

    def _repr_html_(self) -> str:
        return as_html(*self._report())

    def _columns(self) -> dict[str, list[Any]]:
        return {
            "feature": self.features,
            "added": self.added,
            "pvalue": self.pvalues,
            "log_pvalue": self.log_pvalues,
            "partners": self.partners,
            "stands_in_for": self.stands_in_for,
        }

    def _report(self) -> tuple[list[str], list[list[str]], list[str]]:
        """Return the lines of the title, the rows of the table, and the notes below it."""
        dropped = f" ({self.n_dropped:,} dropped for missing values)" if self.n_dropped else ""
        title = [
            f"Selected {len(self):,} of {self.n_candidates:,} columns for {_listed(self.target)}",
            f"They explain {sum(self.added):.0%} of it, on {self.n:,} rows{dropped}",
        ]
        if not self.features:
            title[1] = f"None is significant at level {self.alpha:g}, on {self.n:,} rows{dropped}"
        if self.given:
            title.insert(1, textwrap.shorten(f"Given: {', '.join(self.given)}", 100))
        columns = {
            "feature": [display_name(label) for label in self.features],
            "added": [f"{share:.3f}" for share in self.added],
            "p-value": [format_pvalue(log_pvalue) for log_pvalue in self.log_pvalues],
            "interacts with": [_listed(some) for some in self.partners],
            "stands in for": [_listed(some) for some in self.stands_in_for],
        }
        kept = [[name, *texts[:_MOST_ROWS]] for name, texts in columns.items() if any(texts)]
        notes = [f"And {len(self) - _MOST_ROWS:,} more."] if len(self) > _MOST_ROWS else []
        if n_weak := sum(pvalue > self.alpha for pvalue in self.pvalues):
            notes.append(f"Not significant at level {self.alpha:g}: {n_weak:,}")
        if self.skipped:
            notes.append(f"Skipped: {_listed(list(self.skipped), 8)}")
        return title, [list(row) for row in zip(*kept, strict=True)], notes


def _listed(labels: Sequence[Hashable], most: int = _MOST_NAMED) -> str:
    return first_few(labels, most, display_name)
