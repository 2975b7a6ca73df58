"""From a table and the options to its dependence map."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nmhsic._common.arrays import HostArray
from nmhsic._common.checks import check_choice, check_count, check_probability
from nmhsic._common.random import draw_seed
from nmhsic._common.runner import with_progress
from nmhsic._input.errors import TooFewRowsError
from nmhsic._input.sample import Variable
from nmhsic._input.screening import screen
from nmhsic._input.tables import check_distinct, display_name, split_table
from nmhsic._map.measure import measure_pairs, measure_triples
from nmhsic._map.pvalues import Precision, adjust
from nmhsic._map.result import DependenceMap
from nmhsic._map.subsets import all_subsets, by_complete_rows, check_count_of_subsets
from nmhsic._testing.inputs import open_inputs
from nmhsic._testing.options import DEFAULT_MAX_MEMORY, Resources
from nmhsic.kernels import Discrete, Kernel
from nmhsic.kernels._fitting import KernelArgument, resolve_kernels
from nmhsic.kernels._product import Default

_FEWEST_ROWS = 4


def dependence_map(
    table: Any,
    *,
    order: int = 2,
    target: Any = None,
    correction: str = "holm",
    alpha: float = 0.05,
    groups: Any = None,
    kernel: KernelArgument = None,
    n_resamples: int = 9999,
    nan_policy: str = "raise",
    rng: Any = None,
    workers: int | None = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
    progress: bool | None = None,
) -> DependenceMap:
    """Find which columns of a table are dependent, in any way, and how strongly.

    Parameters
    ----------
    table : table
        A data frame, a 2-D array or a dict, whose entries may have several columns each.
        Constant columns and identifiers are skipped, and listed in the result.
    order : {2, 3}
        3 adds the three-way interactions: dependence that the pairs do not account for.
    target : column name or array_like, optional
        Test only the subsets that hold this variable.
    correction : {"holm", "bh"}
        Holm's adjustment bounds the chance of any false finding, and Benjamini and Hochberg's
        the expected share of them.
    alpha : float
        The level, for the report and the pictures.
    n_resamples : int
        The most permutations for a subset whose large-sample null is doubtful.
    nan_policy : {"raise", "omit"}
        Whether to refuse missing values, or let each subset use its own complete rows.
    groups, kernel, rng, workers, max_memory, progress
        As for `independence_test`.

    Returns
    -------
    DependenceMap

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> a, b, c = np.random.default_rng(0).normal(size=(3, 1000))
    >>> found = nmhsic.dependence_map({"a": a, "b": a**2 + b, "c": c}, rng=0)
    >>> [row["variables"] for row in found.to_dict()["subsets"] if row["adjusted_pvalue"] < 0.05]
    [('a', 'b')]
    """
    if isinstance(order, bool) or order not in (2, 3):
        raise ValueError(f"`order` must be 2 or 3, not {order!r}.")
    check_choice("correction", correction, ("holm", "bh"))
    check_choice("nan_policy", nan_policy, ("raise", "omit"))
    alpha, n_resamples = check_probability("alpha", alpha), check_count("n_resamples", n_resamples)
    resources, seed = Resources(workers, max_memory, "float64", progress), draw_seed(rng)
    named, target = _name_columns(table, target)
    orders = range(2, int(order) + 1)
    for own in orders:
        check_count_of_subsets(len(named), own, target is not None)

    kernels = resolve_kernels(kernel, [name for name, _ in named])
    if "gram" in (domains := [own._domain for own in kernels]):
        raise ValueError("`dependence_map` takes no precomputed kernel. Use `independence_test`.")
    screened = screen(named, domains, nan_policy)
    skipped = {
        name: own.reason for (name, _), own in zip(named, screened, strict=True) if own.reason
    }
    kept = [m for m, own in enumerate(screened) if not own.reason]
    names = tuple(named[m][0] for m in kept)
    if target in skipped:
        raise ValueError(f"The target {target!r} cannot be tested: it is {skipped[target]}.")
    if len(kept) < 2:
        reasons = "".join(f" {name!r} is {reason}." for name, reason in skipped.items())
        raise ValueError(f"A map needs two columns that vary; got {len(kept)}.{reasons}")

    families = [
        all_subsets(len(kept), own, None if target is None else names.index(target))
        for own in orders
    ]
    precision = Precision(alpha / sum(map(len, families)), n_resamples)
    columns = [(named[m], _settled(kernels[m], screened[m].variable)) for m in kept]
    gaps = [screened[m].gaps for m in kept]
    runs = [(members, chosen) for members in families for chosen in by_complete_rows(members, gaps)]
    own_bars = resources if len(runs) <= len(families) else replace(resources, progress=False)
    padded, measured = [], []
    for members, chosen in with_progress(
        runs, len(runs), "sets of rows", progress if own_bars is not resources else False
    ):
        padded.append(
            np.pad(members[chosen], [(0, 0), (0, 3 - members.shape[1])], constant_values=-1)
        )
        measured.append(
            _measure(columns, members[chosen], groups, nan_policy, seed, own_bars, precision)
        )
    statistic, strength, log_pvalue, n = np.concatenate(measured, axis=1)
    if n.max() < _FEWEST_ROWS:
        raise ValueError(f"A pair needs at least {_FEWEST_ROWS} complete rows; got {n.max():.0f}.")
    return DependenceMap._ranked(
        np.concatenate(padded),
        {
            "strength": strength,
            "log_pvalue": log_pvalue,
            "log_adjusted_pvalue": adjust(log_pvalue, correction),
            "statistic": statistic,
            "n": n.astype(np.int64),
        },
        names=names,
        skipped=skipped,
        target=target,
        correction=correction,
        alpha=alpha,
        is_grouped=groups is not None,
    )


def _name_columns(table: Any, target: Any) -> tuple[list[tuple[str, Any]], str | None]:
    labelled = split_table(table)
    named = [(display_name(label), value) for label, value in labelled]
    if isinstance(target, list) or len(getattr(target, "shape", ())):
        name = getattr(target, "name", None) if hasattr(target, "rename") else None
        named.append((name if isinstance(name, str) and name else "target", target))
        target = named[-1][0]
    elif target is not None:
        target = display_name(target) if isinstance(target, Hashable) else target
        if target not in [name for name, _ in named]:
            some = ", ".join(repr(name) for name, _ in named[:10]) + ", ..." * (len(named) > 10)
            raise ValueError(f"`target` {target!r} is not among the columns: {some}.")
    check_distinct(name for name, _ in named)
    return named, target


def _settled(kernel: Kernel, variable: Variable | None) -> Kernel:
    """Text that has passed the checks need not pass them again on fewer rows."""
    is_text = variable is not None and all(own is not None for own in variable.levels)
    return Discrete() if is_text and isinstance(kernel, Default) else kernel


def _measure(
    columns: Sequence[tuple[tuple[str, Any], Kernel]],
    members: HostArray,
    groups: Any,
    nan_policy: str,
    seed: int,
    resources: Resources,
    precision: Precision,
) -> HostArray:
    """Statistics, strengths, log p-values and n, for subsets with the same complete rows."""
    used = np.unique(members)
    named, kernels = zip(*(columns[m] for m in used), strict=True)
    members, found = np.searchsorted(used, members), np.full((4, len(members)), np.nan)
    try:
        with open_inputs(
            named,
            kernels,
            nan_policy,
            seed,
            resources,
            groups,
            _FEWEST_ROWS,
            warn_of_constants=False,
        ) as inputs:
            inputs.warn_of_repeated_rows()
            found[:3], found[3] = 0.0, inputs.sample.n
            # A column may be constant on the rows that are complete here.
            varies = ~np.array([own.is_constant for own in inputs.sample.variables])[members].any(
                axis=1
            )
            if varies.any():
                measure = measure_pairs if members.shape[1] == 2 else measure_triples
                problem = inputs.problem(work=1500 * inputs.sample.n * len(used))
                found[:3, varies] = measure(problem, members[varies], precision)
    except TooFewRowsError as error:
        if error.n >= _FEWEST_ROWS and nan_policy == "raise":
            raise
        found[3] = error.n
    return found
