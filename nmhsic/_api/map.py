"""The public dependence map."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from nmhsic._api.default import warn_of_doubt
from nmhsic._api.map_table import MapTable
from nmhsic._api.map_tests import Tested, all_tested, strongest_tested
from nmhsic._api.reading import checked_question
from nmhsic._common.checks import (
    check_choice,
    check_count,
    check_nan_policy,
)
from nmhsic._common.options import NanPolicy, Seed
from nmhsic._common.random import draw_seed
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY, Resources
from nmhsic._data.skipping import warn_of_skipped
from nmhsic._data.tables import Arguments
from nmhsic._inference.combining import adjust
from nmhsic._results.map import DependenceMap
from nmhsic._scores.describe.cells import renumbered
from nmhsic._scores.findings import FEWEST_ROWS
from nmhsic._scores.order import name_pairs, warn_of_order
from nmhsic._scores.structure import Structure
from nmhsic.kernels._fitting import KernelArgument


def dependence_map(
    table: Any,
    *,
    order: Literal[2, 3] = 2,
    target: Any = None,
    top: int | None = None,
    correction: Literal["holm", "bh"] = "holm",
    alpha: float = 0.05,
    given: Any = None,
    refine: bool = True,
    groups: Any = None,
    time: Any = None,
    lags: int | None = None,
    clusters: Any = None,
    weights: Any = None,
    strata: Any = None,
    counts: Any = None,
    kernel: KernelArgument = None,
    n_resamples: int = 9999,
    nan_policy: NanPolicy = "raise",
    rng: Seed = None,
    workers: int | None = None,
    max_memory: int = DEFAULT_MAX_MEMORY,
    progress: bool | None = None,
) -> DependenceMap:
    """Find which columns of a table are dependent, how strongly, and in what shape.

    Parameters
    ----------
    table : table
        A data frame, a 2-D array or a dict, whose entries may have several columns each.
        Constant columns and identifiers are skipped, and listed in the result.
    order : {2, 3}
        3 adds the three-way interactions: dependence that the pairs do not account for.
    target : column name or array_like, optional
        Test only the subsets that hold this variable.
    top : int, optional
        Keep only so many pairs, those of the greatest strength. The table may then have any number
        of columns, and a sparse matrix is read a block at a time. A quick screen picks the pairs to
        measure, and the adjusted p-values allow for all pairs.
    correction : {"holm", "bh"}
        Holm's adjustment bounds the chance of any false finding, and Benjamini and Hochberg's
        the expected share of them.
    alpha : float
        The level, for the report and the pictures. The strengths' intervals are at 1 − ``alpha``.
    given : array_like, table or column names, optional
        Covariates for which every pair is adjusted, as in `conditional_test`. The strengths and
        correlations are then partial ones. Each column is regressed once.
    refine : bool
        With ``given``, whether to check the findings against a much finer fit.
    n_resamples : int
        The most permutations for a subset whose large-sample null is unreliable.
    nan_policy : {"raise", "omit"}
        Whether to refuse missing values, or let each subset use its own complete rows.
    time, lags, clusters
        As for `independence_test`. With ``time``, each pair has a ``lag``, and its strength and
        shape describe the two series' innovations at that lag.
    weights, strata, counts
        As for `independence_test`. With ``weights``, all the descriptions and pictures are those of
        the population.
    groups, kernel, rng, workers, max_memory, progress
        As for `independence_test`.

    Returns
    -------
    DependenceMap
        The strength and the p-value of each subset, with tables and pictures of them.

    Raises
    ------
    ValueError
        If fewer than two columns can be tested, a column cannot be read, or the subsets are too
        many. The message says why.

    Warns
    -----
    NmhsicWarning
        If the order of the rows or rough effects of ``given`` could explain some significant
        pairs. They are marked ``suspect``.

    See Also
    --------
    independence_test : Get one p-value for the whole table.
    dependence_scores : Use the map to select features in scikit-learn.

    Notes
    -----
    Each column is cut into bins, and each pair is counted in one table. The p-value combines smooth
    tests of that table (Kallenberg and Ledwina 1999) by their harmonic mean (Wilson 2019). The
    strength is the normalised HSIC, which tends to 0 for independent columns and to 1 for copies.

    References
    ----------
    Kallenberg, W. C. M. and Ledwina, T. (1999). Data-driven rank tests for independence. *Journal
    of the American Statistical Association* 94, 285–301.

    Wilson, D. J. (2019). The harmonic mean p-value for combining dependent tests. *Proceedings of
    the National Academy of Sciences* 116, 1195–1200.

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
    if top is not None and (top := check_count("top", top)) and order == 3:
        raise ValueError("`top` keeps the strongest pairs, so it cannot be combined with order=3.")
    check_choice("correction", correction, ("holm", "bh"))
    check_nan_policy(nan_policy)
    question = replace(checked_question(alpha, n_resamples, refine), is_for_map=True)
    resources, seed = Resources(workers, max_memory, "float64", progress), draw_seed(rng)
    arguments = Arguments([table])
    structure = Structure.of(
        arguments,
        given=given,
        groups=groups,
        time=time,
        lags=lags,
        clusters=clusters,
        weights=weights,
        strata=strata,
        counts=counts,
    )
    columns = MapTable.of(arguments, structure, target, kernel, nan_policy, seed, resources)
    if top is None:
        tested = all_tested(columns, int(order), question, correction)
    else:
        tested = strongest_tested(columns, top, question, correction)
    labels = {name: label for name, label in arguments.labels.items() if not isinstance(label, str)}
    return _report(columns, tested, top, correction, question.alpha, labels)


def _report(
    table: MapTable,
    tested: Tested,
    top: int | None,
    correction: str,
    alpha: float,
    labels: dict[str, Hashable],
) -> DependenceMap:
    """Adjust the p-values, mark and warn of doubtful findings, and build the map."""
    values, all_names = dict(tested.values), [name for name, _ in table.columns]
    n, is_bound, in_order = values.pop("n"), values.pop("is_bound"), values.pop("in_order")
    if n.max() < FEWEST_ROWS:
        raise ValueError(f"A pair needs at least {FEWEST_ROWS} complete rows; got {n.max():.0f}.")
    for column in values.values():
        column[np.isnan(values["log_pvalue"])] = np.nan
    count, n_pairs = len(all_names) - len(table.skipped), table.count_pairs()
    adjusted = adjust(values["log_pvalue"], correction, 0 if top is None else n_pairs - len(n))
    is_found, pairs = adjusted <= math.log(alpha), tested.members[:, :2]
    if (in_doubt := is_found & (values["suspect"] > 0)).any():
        warn_of_doubt(f"the marked pairs, {name_pairs(all_names, pairs[in_doubt])}")
    if (in_order := is_found & in_order).any():
        consequence = "The map marks those pairs, whose p-values may be far too small"
        warn_of_order(all_names, pairs[in_order], consequence)
    warn_of_skipped(table.skipped)
    values |= {"n": n.astype(np.int64), "is_bound": is_bound > 0, "suspect": in_doubt | in_order}
    # The last entry keeps a pair's third member at −1.
    used, positions = np.unique(pairs), np.full(len(all_names) + 1, -1)
    positions[used] = np.arange(len(used))
    names = tuple(all_names[j] for j in used)
    return DependenceMap._ranked(
        positions[tested.members],
        values | {"log_adjusted_pvalue": adjusted},
        names=names,
        skipped={name: skip.reason for name, skip in table.skipped.items()},
        target=None if table.target is None else all_names[table.target],
        correction=correction,
        alpha=alpha,
        top=top,
        _searched=None if top is None else (count, n_pairs),
        _labels={name: labels[name] for name in names if name in labels},
        _cells=[renumbered(kept, positions) for kept in tested.pictures],
        **tested.rows,
    )
