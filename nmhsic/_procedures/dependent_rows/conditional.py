"""The conditional test on series and clustered rows.

The regressions are those of the usual test, and their residuals are the scores whose products are
summed within clusters. For series, the recent past of every variable is given too, as in the
momentary conditional independence test of Runge and others (2019).
"""

from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.warnings import collect_unreliable, warn_unreliable
from nmhsic._hsic.options import Options
from nmhsic._inference.evidence import Evidence
from nmhsic._procedures.conditional.judge import described
from nmhsic._procedures.conditional.products import PAIRS, VARYING, WEIGHTS
from nmhsic._procedures.dependent_rows.joint import (
    NULL,
    joint_test_on_dependent_rows,
    report,
    strongest_subset,
    subsets_and_shares,
)
from nmhsic._procedures.dependent_rows.pasts import Pasts
from nmhsic._procedures.dependent_rows.residual_scores import (
    ResidualRows,
    residuals_in_clusters,
    residuals_in_time,
)
from nmhsic._procedures.dependent_rows.subsets import lags_and_weights
from nmhsic._results.independence import IndependenceResult
from nmhsic._results.wording import name_of_lag
from nmhsic._scores.design import (
    ClusteredRows,
    DependentRows,
    SeriesRows,
)
from nmhsic._scores.refine.check import refine

DEFAULT_CONDITIONAL_LAGS = 2
"""It is lower than in the other tests, because each lag needs its own regressions."""
_SCORES_IN_VARYING_PAIRS = (2, 2, 8)
"""A varying pair keeps this many scores of each member, and this many of the design's weights."""


@dataclass(frozen=True)
class _Finding:
    """The strongest subset of one part, with what it takes to check it."""

    evidence: Evidence
    share: float
    """This is the subset's share of the level."""
    residuals: ResidualRows
    factors: tuple[int, ...]
    """These are the positions of its members' scores and, for a varying pair, of the weights."""


def conditional_test_on_dependent_rows(
    rows: DependentRows, count: int, options: Options
) -> IndependenceResult:
    """Test the first ``count`` variables, given the others."""
    given, alpha = tuple(variable.name for variable in rows.variables[count:]), options.alpha
    if isinstance(rows, ClusteredRows) and all(z.is_constant for z in rows.variables[count:]):
        tested = replace(rows, kernels=rows.kernels[:count])
        return replace(joint_test_on_dependent_rows(tested, alpha), given=given)
    # The fits at all lags would give the same warning.
    with collect_unreliable() as messages:
        findings, squared_hsic = (
            _test_series(rows, count)
            if isinstance(rows, SeriesRows)
            else _test_clusters(rows, count)
        )
    for message in messages[:1]:
        warn_unreliable(message)
    nothing = Evidence(1.0, 0.0, NULL, PAIRS, (0, 1))
    evidence, refinement = [found.evidence for found in findings] or [nothing], None
    share_left = 1.0
    if options.refine:
        evidence, refinement, share_left = refine(
            evidence,
            [found.share for found in findings],
            lambda some, is_rough: [
                findings[i].residuals.check(findings[i].factors, is_rough) for i in some
            ],
            [variable.name for variable in rows.variables],
            alpha,
        )
    settings = {"estimator": "residual features", "given": given, "refinement": refinement}
    result = report(
        rows, ["residual"] * count, evidence, rows.sample.n * squared_hsic, alpha, **settings
    )
    if count > 2 or not findings:
        return result
    best = findings[int(np.argmin([found.log_pvalue for found in evidence]))].residuals
    return described(result, share_left * best.cross(), [*best.scores.bases.values()])


def _test_clusters(rows: ClusteredRows, count: int) -> tuple[list[_Finding], float]:
    """Test each size of subset. Return the findings, and the pairs' total HSIC²."""
    residuals, findings, of_pairs = residuals_in_clusters(rows, count), [], 0.0
    for part, (members, share) in subsets_and_shares(count).items():
        found, squared_hsic = _judge(residuals, part, members, share)
        findings += found
        of_pairs += squared_hsic * (part == PAIRS)
    return findings, of_pairs


def _test_series(rows: SeriesRows, count: int) -> tuple[list[_Finding], float]:
    """Test the same step, and then each variable as the leader at each lag.

    Returns the findings, and the pairs' total HSIC² at the same step.
    """
    pasts, parts = Pasts.of(rows, count), subsets_and_shares(count)
    pairs, share_of_pairs = parts.pop(PAIRS)
    lags, weights = lags_and_weights(rows.lags)
    residuals = residuals_in_time(rows, *pasts.table(0, 0), count)
    findings, squared_hsic = _judge(residuals, name_of_lag(0), pairs, share_of_pairs * weights[0])
    for part, (members, share) in parts.items():
        findings += _judge(residuals, part, members, share)[0]
    for lag, weight in zip(lags[lags > 0].tolist(), weights[lags > 0], strict=True):
        for leader in range(count):
            residuals = residuals_in_time(rows, *pasts.table(leader, lag), count)
            for side, signed in enumerate([lag, -lag]):
                members = pairs[pairs[:, side] == leader]
                share = share_of_pairs * weight * len(members) / len(pairs)
                findings += _judge(residuals, name_of_lag(signed), members, share)[0]
    return findings, squared_hsic


def _judge(
    residuals: ResidualRows | None, part: str, members: HostArray, share: float
) -> tuple[list[_Finding], float]:
    """Test one part's subsets, of shape (subsets, size), at its ``share`` of the level.

    Returns the strongest finding, and the subsets' total HSIC². Pairs give a second finding, for
    dependence that varies with the given columns.
    """
    if residuals is None or not len(members):
        return [], 0.0
    found, is_pair = residuals.scored.test(members), members.shape[1] == 2
    tests: list[tuple[HostArray, float, tuple[int, ...]]] = [
        (found.log_pvalues, share * (WEIGHTS[PAIRS] if is_pair else 1), ())
    ]
    if is_pair:
        with_given = np.column_stack([members, np.full(len(members), residuals.count)])
        varying = residuals.scored.test(with_given, _SCORES_IN_VARYING_PAIRS)
        tests.append((varying.log_pvalues, share * WEIGHTS[VARYING], (residuals.count,)))
    findings = [
        _Finding(evidence, weight / len(members), residuals, (*evidence.members, *more))
        for log_pvalues, weight, more in tests
        for evidence in strongest_subset(part, members, log_pvalues, weight)
    ]
    return findings, float(found.mean_squares.sum())
