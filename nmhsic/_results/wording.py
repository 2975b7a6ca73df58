"""How the reports speak of series and clusters."""

from collections.abc import Sequence


def describe_lag(names: Sequence[str], lag: int) -> str:
    """Say which of two variables leads. At a positive lag it is the first."""
    first, second = names
    if not lag:
        return f"{first} & {second}, at the same step"
    leader, follower = (first, second) if lag > 0 else (second, first)
    return f"{leader} leads {follower} by {_steps(abs(lag))}"


def hypothesis(
    lags: int | None, n_clusters: int | None, is_conditional: bool = False, has_given: bool = False
) -> str:
    """State the null hypothesis of a test with ``time``, with ``clusters`` or with both."""
    if lags is None:
        given = " once the given columns are known" * has_given
        return f"the variables are independent{given}, in {n_clusters:,} independent clusters"
    claim = "the series' innovations are independent"
    if is_conditional:
        known = "their pasts and the given series" if has_given else "their pasts"
        claim = f"the series are independent once {known} are known"
    when = f"up to {_steps(lags)} apart" if lags else "at the same step"
    where = "" if n_clusters is None else f", within {n_clusters:,} cluster{'s' * (n_clusters > 1)}"
    return f"{claim}, {when}{where}"


def _steps(count: int) -> str:
    return f"{count} step{'s' * (count > 1)}"
