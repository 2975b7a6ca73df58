"""When an approximate null is not to be trusted. `make calibrate` checks the thresholds in part."""

from nmhsic._backend.problem import Problem
from nmhsic._laws.limit import Limit

MOST_VARIABLES = 10
_MOST_VARIABLES_FOR_BOOTSTRAP = 4
_FEWEST_EVENTS = 25
_FEWEST_EVENTS_IF_ERROR_IS_KNOWN = 10
_MOST_EXCESS_VARIANCE = 0.05
"""It would move a level of 5% to about 5.4%."""
_LARGEST_ERROR = 0.2
"""It would move a level of 5% to about 3% or 7%."""


def about_limit(problem: Problem, limit: Limit) -> str | None:
    """Why the law may fit this sample poorly."""
    if doubt := limit.caveat or _many_variables(problem, MOST_VARIABLES):
        return doubt
    if doubt := _rare_events(problem, limit):
        return doubt
    # For discrete kernels this is the rule that a chi-square test needs enough rows per cell.
    if limit.neighbours is not None and limit.neighbours < _FEWEST_EVENTS:
        return "too few rows lie near each landmark"
    if limit.excess_variance > _MOST_EXCESS_VARIANCE:
        return "some rows weigh too much, as happens with many columns or categories"
    if limit.error is not None and abs(limit.error) > _LARGEST_ERROR:
        return "there are too few rows for so many variables or columns"
    return None


def about_resampling(problem: Problem, null: str) -> str | None:
    """Alone among the resampling nulls, the bootstrap is not exact."""
    return _many_variables(problem, _MOST_VARIABLES_FOR_BOOTSTRAP) if null == "bootstrap" else None


def _many_variables(problem: Problem, most: int) -> str | None:
    return f"there are more than {most} variables" if problem.n_variables > most else None


def _rare_events(problem: Problem, limit: Limit) -> str | None:
    if (kurtoses := limit.kurtoses) is None:
        return None
    varying = [m for m, variable in enumerate(problem.sample.variables) if not variable.is_constant]
    first, second = sorted(varying, key=lambda m: kurtoses[m])[-2:]
    fewest = _FEWEST_EVENTS if limit.error is None else _FEWEST_EVENTS_IF_ERROR_IS_KNOWN
    if problem.n >= fewest * kurtoses[first] * kurtoses[second]:
        return None
    names = [problem.sample.variables[m].name for m in sorted((first, second))]
    return f"too few rows drive the statistic of {names[0]!r} and {names[1]!r}"
