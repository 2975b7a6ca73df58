"""Check a finding of the smooth fit against a much finer one.

No fit is both valid and powerful for every z (Shah and Peters 2020). The smooth fit is powerful,
but what it misses in both variables looks like dependence. Such an artefact shows in two ways. One
variable's residuals correlate with the other's in the *neighbouring* rows, and the correlation
melts away under the finer fit. A true dependence does neither.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.runner import Runner
from nmhsic._common.warnings import warn_unreliable
from nmhsic._inference.evidence import Evidence
from nmhsic._scores.refine.grids import FinerFit

_SHARE_THAT_STAYS = 0.8
"""Of a true correlation, at least about this much is left by the finer fit."""
_WEIGHT_OF_MELTING = 0.5
"""Each standard error by which less than that is left adds this much to the artefact score."""
_MELTED = 1.85
"""Above this artefact score the finer fit decides. A lower one would cost much power."""
_CONFIRMED, _PER_ARTEFACT_SCORE = 2.0, 0.7
"""Otherwise `Check.score` must reach this intercept plus this slope times the artefact score."""
_FIRM_SCORE, _FIRM_SHARE = 5.0, 0.25
"""What is left of a melted finding is beyond doubt if it reaches both of these."""
_BYTES_PER_ROW, _BYTES_PER_VALUE = 400, 80
"""The finer fit holds this much for the grids, and for each function or given column."""


@dataclass(frozen=True)
class Check:
    """The two fits' estimates of one finding."""

    smooth: float
    """The correlation of the two functions that carried it, after the smooth fit."""
    fine: float
    """The same correlation after the finer fit."""
    score: float
    """The finer fit's estimate in standard errors, positive if it has the same sign."""
    artefact_score: float
    """The evidence of an artefact. For a true finding it is about standard normal, or lower."""
    n_given: int
    """The number of given columns."""

    @classmethod
    def of(
        cls,
        fit: FinerFit,
        directions: tuple[HostArray, HostArray],
        prior: float,
        n_given: int,
        clusters: HostArray | None = None,
    ) -> "Check":
        """Check the product of two combinations of the fit's functions.

        The ``directions`` hold their coefficients, each of shape (functions,). ``prior`` is
        `Roughness.prior_with`. ``clusters``, of shape (rows,), numbers any clusters of the rows.
        """

        def combined(values: HostArray) -> list[HostArray]:
            return [
                direction[at] @ values[at] for direction in directions for at in [direction != 0]
            ]

        def score(products: HostArray) -> float:
            error = np.linalg.norm(products)
            if clusters is not None:
                error = max(
                    error, np.bincount(clusters, products).std() * (clusters.max() + 1) ** 0.5
                )
            return float(products.sum() / (error or 1))

        (x, y), (fine_x, fine_y), (near_x, near_y) = map(
            combined, (fit.before, fit.after, fit.neighbours)
        )
        in_both = (x != 0) & (y != 0)
        x, y, fine_x, fine_y = (values * in_both for values in (x, y, fine_x, fine_y))
        smooth, fine = _correlation(x, y), _correlation(fine_x, fine_y)
        sign = math.copysign(1, smooth)
        # What a true dependence would pass on from one variable's own neighbours is taken off.
        shared = score(_regress_out(x, y) * near_y) + score(_regress_out(y, x) * near_x)
        root = math.sqrt(fit.effective_share)
        melting = (_SHARE_THAT_STAYS * abs(smooth) - sign * fine) * root * math.sqrt(in_both.sum())
        artefact_score = sign * shared / 2 + _WEIGHT_OF_MELTING * melting + prior
        return cls(smooth, fine, sign * root * score(fine_x * fine_y), artefact_score, n_given)

    @property
    def has_melted(self) -> bool:
        """Say whether an artefact is so likely that the finer fit's p-value must count."""
        return self.artefact_score > _MELTED

    @property
    def share_left(self) -> float:
        """Return the factor by which the strength that the smooth fit found is to be believed."""
        return min(max(self.fine / self.smooth, 0.0), 1.0) if self.has_melted else 1.0

    @property
    def is_in_doubt(self) -> bool:
        """Say whether a rejection, if one is left, may still be an artefact.

        On a single column the smooth fit is itself so fine that only evidence counts against it.
        """
        if self.has_melted:
            return self.score < _FIRM_SCORE or self.share_left < _FIRM_SHARE
        return (
            self.n_given > 1 and self.score < _CONFIRMED + _PER_ARTEFACT_SCORE * self.artefact_score
        )

    def log_pvalue(self, of_smooth: float, share: float) -> float:
        """Return the log p-value to report, for a part that has this ``share`` of the level.

        It is the smooth fit's, unless the finding has melted and the finer fit's is larger.
        """
        from scipy.special import log_ndtr

        if not self.has_melted:
            return of_smooth
        return max(of_smooth, min(float(log_ndtr(-max(self.score, 0))) + math.log(2 / share), 0.0))

    def applied(self, evidence: Evidence, share: float) -> Evidence:
        """Return the smooth fit's evidence, with the p-value that `log_pvalue` gives."""
        if not self.has_melted:
            return evidence
        log_pvalue = self.log_pvalue(evidence.log_pvalue, share)
        found = Evidence.of_log(log_pvalue, evidence.null)
        return replace(found, part=evidence.part, members=evidence.members)


def check_pairs(
    functions: HostArray,
    given: Sequence[tuple[HostArray, bool]],
    priors: Sequence[float],
    seed: int,
    runner: Runner,
    clusters: HostArray | None = None,
) -> list[Check]:
    """Check the product of the first two functions, that of the next two, and so on, in one fit.

    ``functions`` has the shape (2 × pairs, rows), and ``priors`` has an entry for each pair.
    """
    count, centred = len(functions), functions - functions.mean(axis=1, keepdims=True)
    fit = FinerFit.of(centred, range(count), given, max(priors) > 0, seed, runner)
    pairs = zip(np.eye(count).reshape(-1, 2, count), priors, strict=True)
    return [Check.of(fit, (x, y), prior, len(given), clusters) for (x, y), prior in pairs]


def refine(
    evidence: Sequence[Evidence],
    shares: Sequence[float],
    check: Callable[[list[int], bool], list[Check]],
    names: Sequence[str],
    alpha: float,
) -> tuple[list[Evidence], dict[str, Any] | None, float]:
    """Check the strongest finding, and if it melts, all the others too.

    A finding is evidence whose p-value is at most ``alpha``, and each has one of the ``shares`` of
    the level. ``check`` takes the positions of some evidence, and whether the smooth fit has
    already failed. Return the new evidence, the report's summary of the check, and the strongest
    finding's `Check.share_left`.
    """
    evidence = list(evidence)
    order = sorted(range(len(evidence)), key=lambda i: evidence[i].log_pvalue)
    if not (findings := [i for i in order if evidence[i].pvalue <= alpha]):
        return evidence, None, 1.0
    smooth_pvalue, (first,) = evidence[findings[0]].pvalue, check(findings[:1], False)
    others = check(findings[1:], True) if first.has_melted and findings[1:] else []
    checks = dict(zip(findings, [first, *others], strict=False))
    for i, found in checks.items():
        evidence[i] = found.applied(evidence[i], shares[i])

    left = [i for i in checks if evidence[i].pvalue <= alpha]
    verdict = "melts away" if not left else "shrinks" if first.has_melted else "stands"
    if left and all(checks[i].is_in_doubt for i in left):
        verdict = "is in doubt"
        listed = " and ".join(repr(names[m]) for m in evidence[left[0]].members)
        warn_of_doubt(f"the dependence of {listed}")
    summary = {"smooth": first.smooth, "fine": first.fine, "smooth_pvalue": smooth_pvalue}
    return evidence, summary | {"verdict": verdict}, first.share_left


def warn_of_doubt(subject: str) -> None:
    """Warn that the finer fit does not confirm the finding that ``subject`` names."""
    warn_unreliable(
        f"A much finer fit does not confirm {subject}. It may be weak but true, or an artefact of "
        "changing with the given columns more sharply than the fit can follow."
    )


def stride_within(max_memory: int, n: int, n_values: int) -> int:
    """Return the least k for which the finer fit of every k-th row stays within ``max_memory``.

    ``n_values`` counts the functions and the given columns together.
    """
    return math.ceil(n * (_BYTES_PER_ROW + _BYTES_PER_VALUE * n_values) / max_memory)


def leading_directions(totals: HostArray) -> list[HostArray]:
    """Return a unit vector for each axis of a tensor, whose outer product nearly spans it."""
    unfolded = (np.moveaxis(totals, i, 0).reshape(size, -1) for i, size in enumerate(totals.shape))
    vectors = [np.linalg.svd(matrix, full_matrices=False)[0][:, 0] for matrix in unfolded]
    return [vector * np.sign(vector[np.abs(vector).argmax()]) for vector in vectors]


def _correlation(x: HostArray, y: HostArray) -> float:
    """Return the correlation of two centred vectors, or 0 if either is zero."""
    return float(x @ y / (np.linalg.norm(x) * np.linalg.norm(y) or 1))


def _regress_out(x: HostArray, y: HostArray) -> HostArray:
    """Return the residuals of the vector x after a regression on y, without an intercept."""
    return x - y * (x @ y / (y @ y or 1))
