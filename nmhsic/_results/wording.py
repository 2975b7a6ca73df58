"""How the reports speak of findings, methods, series and clusters."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from nmhsic._scores.combine import ALL_VARIABLES, IN_EACH_GROUP, WITHIN, split_part
from nmhsic._scores.subsets import lag_of

_FINDINGS = {
    "trend": "a trend between {}",
    "means": "a difference in means, between {}",
    "curve": "a curve between {}",
    "trend and spread": "a trend or a change of spread between {}",
    "means and spreads": "a difference in means or spreads, between {}",
    "smooth pattern": "a smooth pattern between {}",
    "whole table": "a pattern in the table of {}",
    "pairs": "the pair {}",
    "varying pairs": "a link between {} that changes with the given columns",
    "sum of pairs": "all the pairs together, led by {}",
    "triples": "an interaction of {}",
    "quadruples": "an interaction of {}",
    "columns": "the columns {}",
    "direction": "a combination of columns, led by {}",
    ALL_VARIABLES: "the HSIC of all the variables together",
}
"""What each part of a test has found, when it decides. The braces take the variables."""
_PLACES = {"": "", IN_EACH_GROUP: ", group by group", WITHIN: ", within clusters"}


def aligned(title: list[str], rows: list[list[str]], notes: list[str]) -> str:
    """Write a report in plain text. The first of the table's rows is its header."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join([*title, *lines, *(textwrap.fill(note, 100) for note in notes)])


def as_html(title: list[str], rows: list[list[str]], notes: list[str]) -> str:
    """Write the same report for a notebook."""

    def tagged(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    head = "".join(f"<tr>{tagged('th', row)}</tr>" for row in rows[:1])
    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows[1:])
    table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    content = tagged("p", title) + table + tagged("p", notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def describe_finding(part: Mapping[str, Any]) -> str:
    """Say what one of a result's `parts` found, and in which variables."""
    if (lag := lag_of(part["part"])) is not None:
        return describe_lag(part["variables"], lag)
    name, where = split_part(part["part"])
    return _FINDINGS[name].format(_list_members(part)) + _PLACES[where]


def describe_method(null: str, n_resamples: int | None, is_adjusted: bool, is_series: bool) -> str:
    """Say how the part that decided a default test got its p-value."""
    if null in ("permutation", "bootstrap"):
        count = f"{n_resamples:,} " if n_resamples else ""
        return count + ("permutations" if null == "permutation" else "bootstrap resamples")
    if is_series:
        return "large-sample test, robust to dependence over time"
    if null == "cluster-robust":
        return "large-sample test, robust to dependence within clusters"
    if is_adjusted:
        return "large-sample test of residuals, robust to unequal variances"
    return "large-sample form of the permutation test"


def describe_lag(names: Sequence[str], lag: int) -> str:
    """Say which of two variables leads. At a positive lag it is the first."""
    first, second = names
    if not lag:
        return f"{first} and {second}, at the same step"
    leader, follower = (first, second) if lag > 0 else (second, first)
    return f"{leader} leads {follower} by {_steps(abs(lag))}"


def hypothesis(
    lags: int | None, counts: Sequence[int | None], is_conditional: bool, has_given: bool
) -> str:
    """State the null hypothesis of a test with ``time``, with ``clusters`` or with both.

    ``counts`` has the number of any clusters, for each way of clustering.
    """
    clusters = " by ".join(f"{count:,}" for count in counts if count)
    if lags is None:
        kind = "independent" if len(counts) == 1 else "crossed"
        given = " once the given columns are known" if has_given else ""
        return f"the variables are independent{given}, in {clusters} {kind} clusters"
    claim = "the series' innovations are independent"
    if is_conditional:
        known = "their pasts and the given series" if has_given else "their pasts"
        claim = f"the series are independent once {known} are known"
    when = f"up to {_steps(lags)} apart" if lags else "at the same step"
    where = f", within {clusters} cluster{'s' * (clusters != '1')}" if clusters else ""
    return f"{claim}, {when}{where}"


def hypothesis_of_survey(is_conditional: bool) -> str:
    given = ", once the given columns are known" if is_conditional else ""
    return f"the variables are independent in the population{given}"


def describe_design(
    n_effective: float | None, n_strata: int | None, n_clusters: int | None, dof: int | None
) -> str:
    """Describe a survey, or return nothing for other rows."""
    if n_effective is None:
        return ""
    phrases = [f"{n_effective:,.0f} effective rows"]
    if n_clusters:
        phrases.append(f"{n_clusters:,} clusters")
    if n_strata != 1:
        phrases.append(f"{n_strata:,} strata")
    return ", ".join([*phrases, f"{dof:,} degrees of freedom"])


def _steps(count: int) -> str:
    return f"{count} step{'s' * (count > 1)}"


def _list_members(part: Mapping[str, Any]) -> str:
    """Write a part's variables with any columns that it singles out, as in "x[2] and y"."""
    columns = part.get("columns") or [()] * len(part["variables"])
    names = [
        f"{name}[{', '.join(map(str, some))}]" if some else name
        for name, some in zip(part["variables"], columns, strict=True)
    ]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
