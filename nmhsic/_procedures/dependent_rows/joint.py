"""The test of joint independence on series and clustered rows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.warnings import warn
from nmhsic._hsic.options import Options
from nmhsic._inference.evidence import Evidence
from nmhsic._procedures.conditional.products import PAIRS
from nmhsic._procedures.dependent_rows.subsets import DependentRowTests, lags_and_weights
from nmhsic._results.independence import IndependenceResult
from nmhsic._results.report import with_parts
from nmhsic._results.wording import lag_of, name_of_lag
from nmhsic._scores.adjust.series import PREDICTABLE
from nmhsic._scores.design import DependentRows, Rows
from nmhsic._scores.subsets import all_subsets

NULL = "cluster-robust"
_TOO_MANY_GAPS = (
    "Too few rows follow each other without a gap to test their innovations. If there are many "
    "short series, leave out `time` and pass only `clusters`."
)
_PARTS = {PAIRS: (2, 0.75, math.inf), "triples": (3, 0.25, 12), "quadruples": (4, 0.1, 5)}
"""Each part has a size of subsets, a weight, and the most variables among which it is searched."""


def refuse_other_tests(options: Options) -> None:
    """Refuse the options that ask for a test of independent rows, or for the shift null."""
    if options.null == "shift":
        raise ValueError(
            'null="shift" cannot be combined with `time` or `clusters`. It compares whole '
            "stationary series in their stored order, whereas `time` tests their innovations. "
            "Choose one."
        )
    if options.names_the_test or options.interactions is False:
        raise ValueError(
            "`time` and `clusters` have a test of their own, so they cannot be combined with "
            "`estimator`, `null`, landmarks, `aggregate`, `pairwise` or interactions=False."
        )


def joint_test_on_dependent_rows(rows: DependentRows, alpha: float) -> IndependenceResult:
    """Test the pairs at each lag and larger subsets at the same step, by Bonferroni's rule."""
    tests = DependentRowTests.of(rows)
    for variable, innovations in zip(rows.variables, tests.innovations, strict=False):
        if innovations.scores is None and not innovations.is_predictable:
            raise ValueError(_TOO_MANY_GAPS)
        if innovations.scores is None and not variable.is_constant:
            warn(f"Variable {variable.name!r} is {PREDICTABLE}, so nothing is left of it to test.")
    evidence, statistic = [], 0.0
    for part, (members, share) in subsets_and_shares(len(rows.kernels)).items():
        if part != PAIRS:
            evidence += strongest_subset(
                part, members, tests.at_same_step(members).log_pvalues, share
            )
            continue
        found = tests.at_each_lag(members)
        statistic = rows.sample.n * float(found.mean_squares[:, 0].sum())
        for lag, log_pvalues in zip(
            lags_and_weights(tests.lags)[0], found.log_pvalues.T, strict=True
        ):
            name = part if rows.lags is None else name_of_lag(lag)
            evidence += strongest_subset(name, members, log_pvalues, share)
    estimator = "scores" if rows.lags is None else "scores of innovations"
    return report(rows, tests.labels, evidence, statistic, alpha, estimator=estimator)


def subsets_and_shares(count: int) -> dict[str, tuple[HostArray, float]]:
    """Return each part's subsets of ``count`` variables, and its share of the level.

    The subsets have the shape (subsets, size).
    """
    parts = {name: part for name, part in _PARTS.items() if part[0] <= count <= part[2]}
    total = sum(weight for _, weight, _ in parts.values())
    return {
        name: (all_subsets(count, size, None), weight / total)
        for name, (size, weight, _) in parts.items()
    }


def strongest_subset(
    part: str, members: HostArray, log_pvalues: HostArray, share: float
) -> list[Evidence]:
    """Return the evidence of a part by Bonferroni's rule, or none if no subset could be tested.

    ``members`` has the shape (subsets, size), and ``log_pvalues`` the shape (subsets,).
    """
    if np.isnan(log_pvalues).all():
        return []
    best = int(np.nanargmin(log_pvalues))
    found = Evidence.of_log(min(log_pvalues[best] + math.log(len(members) / share), 0.0), NULL)
    return [replace(found, part=part, members=tuple(members[best].tolist()))]


def report(
    rows: Rows,
    labels: Sequence[str],
    evidence: Sequence[Evidence],
    statistic: float,
    alpha: float,
    **settings: Any,
) -> IndependenceResult:
    """Report a test of the first variables, whose kernels have these ``labels``."""
    if not evidence:
        raise ValueError(_TOO_MANY_GAPS)
    result = IndependenceResult._trivial(
        alpha=alpha,
        n=rows.sample.n,
        n_dropped=rows.sample.n_dropped,
        names=tuple(variable.name for variable in rows.variables[: len(labels)]),
        null=NULL,
        kernels=tuple(labels),
        bandwidths=(None,) * len(labels),
        interactions=len(labels) > 2,
        lags=rows.lags,
        n_clusters=rows.n_clusters,
        **settings,
    )
    result = with_parts(replace(result, statistic=statistic), evidence)
    return replace(result, lag=lag_of(result.parts[0]["part"]) if result.pvalue < 1 else None)
