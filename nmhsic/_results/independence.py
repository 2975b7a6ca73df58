"""The result of a test, and its report."""

import math
import textwrap
from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.text import format_pvalue, plain
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._results.plots import plot_null, plot_parts
from nmhsic._results.wording import (
    describe_design,
    describe_finding,
    describe_method,
    hypothesis,
    hypothesis_of_survey,
)
from nmhsic._scores.combine import ALL_VARIABLES

_LANDMARK_NOUNS = {"rff": "frequencies", "nfsic": "locations", "incomplete": "off-diagonals"}
_MOST_LISTED = 12
_ADJUSTED = ("residual features", "scores", "scores of innovations")
"""These estimators belong to the tests with ``given``, ``clusters`` or ``time``."""
_USUAL_KERNELS = {"Gaussian", "discrete", "constant", "residual"}
"""A default test's report names its kernels only if one of them is none of these."""


@dataclass(frozen=True, kw_only=True, repr=False)
class IndependenceResult:
    """What a test found, and the settings it really used. Print it for a report."""

    __module__ = "nmhsic"  # so that pickles name the public path

    statistic: float
    """n times the squared HSIC, as in dHSIC (for ``"nfsic"``, that test's own statistic)."""
    pvalue: float
    """The p-value. Independence is rejected when it is at most `alpha`."""
    log_pvalue: float
    """Its natural logarithm, which stays finite where `pvalue` underflows to 0."""
    critical_value: float
    """The statistic above which the test rejects; infinite if the resamples are too few.

    With `parts`, it is −∞ where the test rejects on other evidence than the statistic, and ∞ where
    it does not reject and the statistic is no part of the evidence.
    """
    alpha: float
    """The level."""
    n: int
    """The rows used."""
    n_dropped: int
    """The rows left out for missing values."""
    names: tuple[str, ...]
    """The variables' names: their own, or else x0, x1, … by position."""
    estimator: str
    """The estimator used; never ``"auto"``."""
    null: str
    """The null used; never ``"auto"``."""
    kernels: tuple[str, ...]
    """The name of each variable's kernel."""
    bandwidths: tuple[float | None, ...]
    """Each variable's bandwidth, or None. After aggregation, those of the strongest test."""
    n_landmarks: int | None = None
    """The landmarks used, not counting a row twice."""
    n_resamples: int | None = None
    """The resamples drawn; None for a large-sample null."""
    resamples: HostArray | None = field(default=None, compare=False)
    """The resampled statistics."""
    n_groups: int | None = None
    """The groups within which rows were resampled."""
    n_aggregated: int | None = None
    """The bandwidth settings aggregated over."""
    redraw_landmarks: bool = False
    """Whether every resample drew new landmarks."""
    comparisons: tuple["IndependenceResult", ...] = ()
    """The two-variable tests behind a pairwise test, each with its own bandwidths."""
    interactions: bool = False
    """Whether pairs and triples were tested too."""
    parts: tuple[dict[str, Any], ...] = field(default=(), compare=False)
    """Where the test looked for several kinds of dependence: their evidence, strongest first.

    Each is a dict of ``part``, its most significant ``variables``, ``null``, and a ``pvalue`` and
    ``log_pvalue`` that allow for all parts. ``is_bound`` marks an upper bound. `statistic`,
    `resamples` and `estimator` describe the part "all variables". The parts "columns" and
    "direction" also list each variable's ``columns`` that carry them, by name or by position.
    """
    given: tuple[str, ...] = ()
    """The columns that a conditional test was given.

    Unless they are all categories, `statistic` is that of the pairs' residual features.
    """
    is_bound: bool = False
    """Whether `pvalue` is an upper bound, because it lies beyond the reach of the permutations."""
    correlation: float | None = None
    """Spearman's correlation of two numbers or ordered categories; partial, if any are `given`."""
    shape: str | None = None
    """The shape of their dependence, as in `DependenceMap`, if independence was rejected."""
    lags: int | None = None
    """With ``time``, the most steps by which one series was allowed to lead another."""
    lag: int | None = None
    """The steps by which the strongest pair's first variable leads; negative if it trails."""
    n_clusters: int | None = None
    """With ``clusters``, their number. Of two crossed columns, it counts the one with fewer."""
    strength: float | None = None
    """After a default test of two variables, their strength as in `DependenceMap`."""
    refinement: dict[str, Any] | None = field(default=None, compare=False)
    """How a conditional test's rejection fared under a much finer fit, if it was checked.

    ``smooth`` and ``fine`` are the two fits' correlations of the features that carried the finding.
    ``smooth_pvalue`` is the p-value before the check. The ``verdict`` says that the finding
    "stands", "shrinks", "melts away" or "is in doubt".
    """
    skipped: dict[str, str] | None = field(default=None, compare=False)
    """The columns of a lone table that could not be tested, with the reasons, if there are any."""
    n_effective: float | None = None
    """In a survey, the rows of equal weight that the weighted ones are worth, after Kish."""
    n_strata: int | None = None
    """In a survey, the number of strata, which may be 1."""
    design_dof: int | None = None
    """In a survey, the design's degrees of freedom: its clusters, or rows, less its strata."""
    _law: dict[str, Any] | None = field(default=None, compare=False)
    _crossed: tuple[int, int] | None = None
    _levels: str = field(default="", compare=False)

    @classmethod
    def _trivial(cls, **settings: Any) -> "IndependenceResult":
        """Return the result of a test that had nothing to find, or has not run yet."""
        return cls(statistic=0.0, pvalue=1.0, log_pvalue=0.0, critical_value=math.inf, **settings)

    def __repr__(self) -> str:
        verdict = "rejected" if self.pvalue <= self.alpha else "not rejected"
        dropped = f" ({self.n_dropped:,} dropped for missing values)" if self.n_dropped else ""
        lines = {
            "variables": _listed(self.names),
            "given": _listed(self.given),
            "skipped": _listed(tuple(self.skipped or ())),
            "hypothesis": self._describe_hypothesis(),
            "n": f"{self.n:,}{dropped}",
            "design": self._describe_design(),
            "statistic": self._describe_statistic(),
            "p-value": self._describe_pvalue(),
            "conclusion": f"independence is {verdict} at level {self.alpha:g}",
            **self._describe_findings(),
            **self._describe_method(),
        }
        body = (f"  {label:<11} {text}" for label, text in lines.items() if text)
        return "\n".join([self._title(), *body])

    def to_dict(self) -> dict[str, Any]:
        """Return the fields in values that strict JSON takes. An infinite one becomes None."""
        names = (field.name for field in fields(self) if not field.name.startswith("_"))
        public = {name: getattr(self, name) for name in names}
        return plain(public | {"comparisons": [result.to_dict() for result in self.comparisons]})

    def plot(self, ax: Any = None) -> Any:
        """Draw the null distribution and the observed statistic; returns the Matplotlib axes.

        For a test with several `parts`, it draws their p-values instead.
        """
        title = (
            f"{textwrap.shorten(', '.join(self.names), 50)}: p = {format_pvalue(self.log_pvalue)}"
        )
        if self.parts and not self._rests_on_statistic():
            labels = [describe_finding(part) for part in self.parts]
            return plot_parts(
                ax, title, labels, [part["log_pvalue"] for part in self.parts], self.alpha
            )
        return plot_null(ax, title, self.statistic, self.critical_value, self._null_histogram())

    def _null_histogram(self) -> tuple[HostArray, HostArray] | None:
        """Return bin edges and densities; None where the null has no spread to show."""
        if self.resamples is not None and np.ptp(self.resamples) > 1e-9 * abs(self.statistic):
            density, edges = np.histogram(self.resamples, bins=40, density=True)
            return edges, density
        if self._law is not None and self._law["weights"].size:
            return ChiSquareMixture(**self._law).histogram()
        return None

    def _rests_on_statistic(self) -> bool:
        """Say whether the p-value is that of `statistic` alone, as in a named test."""
        if not self.parts:
            return self.estimator not in _ADJUSTED
        return [part["part"] for part in self.parts] == [ALL_VARIABLES]

    def _title(self) -> str:
        kind = "conditional" if self.given or self.estimator == "residual features" else "joint"
        return f"{'HSIC test' if self._rests_on_statistic() else 'Test'} of {kind} independence"

    def _describe_design(self) -> str:
        return describe_design(self.n_effective, self.n_strata, self.n_clusters, self.design_dof)

    def _describe_hypothesis(self) -> str:
        if self.n_effective:
            return hypothesis_of_survey(self.estimator == "residual features")
        if self.lags is None and self.n_clusters is None:
            return ""
        is_conditional = self.estimator == "residual features"
        return hypothesis(
            self.lags, self._crossed or [self.n_clusters], is_conditional, bool(self.given)
        )

    def _describe_statistic(self) -> str:
        if not self._rests_on_statistic():
            return ""
        return f"{self.statistic:.5g} (critical value {self.critical_value:.5g})"

    def _describe_findings(self) -> dict[str, str]:
        """Return the lines that say what was found, by their labels. Some may be empty."""
        lines = {}
        if self.parts and not self._rests_on_statistic():
            if self.pvalue <= self.alpha:
                lines["found"] = describe_finding(self.parts[0])
            elif self.pvalue < 1:
                lines["closest"] = describe_finding(self.parts[0])
            lines["also"] = "; ".join(
                f"{describe_finding(part)} (p = {format_pvalue(part['log_pvalue'])})"
                for part in self.parts[1:]
                if "columns" in part and part["pvalue"] <= self.alpha
            )
        if self.correlation is not None:
            correlation = f"rank correlation {self.correlation:.2f}"
            lines["shape"] = f"{self.shape or 'none found'} ({correlation})"
        lines["levels"] = self._levels
        # The strength is that of whole variables, which says little about a link of two columns.
        if self.strength is not None and not (self.parts and "columns" in self.parts[0]):
            lines["strength"] = f"{self.strength:.3f}, on a scale from 0 to 1"
        if self.refinement is not None:
            # The sign is that of two scores, which may be the opposite of the columns' own.
            smooth, fine = self.refinement["smooth"], self.refinement["fine"]
            lines["check"] = (
                f"size {abs(smooth):.3f} after the smooth fit, {fine if smooth > 0 else -fine:.3f} "
                f"after a finer one: the finding {self.refinement['verdict']}"
            )
        return lines

    def _describe_method(self) -> dict[str, str]:
        """Return the lines that say how the p-value came about, by their labels."""
        if self.parts or not self._rests_on_statistic():
            null = self.parts[0]["null"] if self.parts else self.null
            count = self.n_resamples if null == self.null else None
            method = describe_method(
                null, count, self.estimator in _ADJUSTED, self.lags is not None
            )
            if self.n_effective:
                method = "large-sample test, allowing for the survey's design"
            if self.n_groups:
                method += f", within {self.n_groups:,} groups"
            is_usual = set(self.kernels) <= _USUAL_KERNELS and not self._rests_on_statistic()
            return {"method": method, "kernels": "" if is_usual else self._describe_kernels()}
        lines = {"estimator": self._describe_estimator(), "null": self._describe_null()}
        if not self.comparisons:
            return lines | {"kernels": self._describe_kernels()}
        strongest = min(self.comparisons, key=lambda result: result.log_pvalue)
        return lines | {
            "kernels": strongest._describe_kernels(),
            "pairwise": f"strongest of {len(self.comparisons)}, Bonferroni-corrected: "
            + " against ".join(strongest.names),
        }

    def _describe_pvalue(self) -> str:
        text = format_pvalue(self.log_pvalue)
        if self.is_bound:
            return f"{text} (an upper bound)"
        if self.n_resamples and self.pvalue == 1 / (self.n_resamples + 1):
            return f"{text} (the smallest possible with {self.n_resamples:,} resamples)"
        return text

    def _describe_estimator(self) -> str:
        if self.n_landmarks is None:
            return self.estimator
        noun = _LANDMARK_NOUNS.get(self.estimator, "landmarks")
        redrawn = ", redrawn for each resample" if self.redraw_landmarks else ""
        return f"{self.estimator}, {self.n_landmarks:,} {noun}{redrawn}"

    def _describe_null(self) -> str:
        details = (
            self.n_resamples and f"{self.n_resamples:,} resamples",
            self.n_groups and f"within {self.n_groups:,} groups",
            self.n_aggregated and f"aggregated over {self.n_aggregated} bandwidths",
        )
        return ", ".join([self.null, *(detail for detail in details if detail)])

    def _describe_kernels(self) -> str:
        if len(self.kernels) > _MOST_LISTED or self.interactions:
            return ", ".join(f"{count} {name}" for name, count in Counter(self.kernels).items())
        return ", ".join(
            kernel if bandwidth is None else f"{kernel} (bandwidth {bandwidth:.4g})"
            for kernel, bandwidth in zip(self.kernels, self.bandwidths, strict=True)
        )


def _listed(names: tuple[str, ...]) -> str:
    shown = ", ".join(names[:_MOST_LISTED])
    return shown if len(names) <= _MOST_LISTED else f"{shown}, ... ({len(names):,} in all)"
