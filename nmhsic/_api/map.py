"""The public dependence map."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from nmhsic._api.default import warn_of_doubt
from nmhsic._api.map_request import MapRequest, open_map
from nmhsic._api.reading import checked_question
from nmhsic._common.checks import (
    check_choice,
    check_nan_policy,
)
from nmhsic._common.options import NanPolicy, Seed
from nmhsic._common.random import draw_seed
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY, Resources
from nmhsic._data.skipping import warn_of_skipped
from nmhsic._data.tables import Arguments
from nmhsic._inference.combining import adjust
from nmhsic._results.map import DependenceMap
from nmhsic._scores.findings import FEWEST_ROWS, VALUES, Question
from nmhsic._scores.order import find_suspects, name_pairs, warn_of_order
from nmhsic._scores.structure import Structure
from nmhsic._scores.subsets import padded_to_triples
from nmhsic.kernels._fitting import KernelArgument

_KEPT = tuple(name for name in VALUES if name != "n_resamples")
"""A map keeps these of the engine's findings."""


def dependence_map(
    table: Any,
    *,
    order: Literal[2, 3] = 2,
    target: Any = None,
    correction: Literal["holm", "bh"] = "holm",
    alpha: float = 0.05,
    given: Any = None,
    refine: bool = True,
    groups: Any = None,
    time: Any = None,
    lags: int | None = None,
    clusters: Any = None,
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
    check_choice("correction", correction, ("holm", "bh"))
    check_nan_policy(nan_policy)
    question = replace(checked_question(alpha, n_resamples, refine), is_for_map=True)
    resources, seed = Resources(workers, max_memory, "float64", progress), draw_seed(rng)
    arguments = Arguments([table])
    structure = Structure.of(
        arguments, given=given, groups=groups, time=time, lags=lags, clusters=clusters
    )
    with open_map(
        arguments, structure, target, int(order), kernel, nan_policy, seed, resources
    ) as request:
        found = _test_subsets(request, question, correction, checks_order=structure.is_unstated)
    warn_of_skipped(request.skipped)
    design = request.engine.design
    return DependenceMap._ranked(
        **found,
        names=tuple(design.sample.variables[m].name for m in request.columns),
        skipped={name: skip.reason for name, skip in request.skipped.items()},
        target=request.target,
        correction=correction,
        alpha=question.alpha,
        is_grouped=design.sample.is_grouped or structure.groups is not None,
        given=tuple(name for name, _ in structure.given),
        lags=design.lags,
        n_clusters=design.n_clusters,
        _crossed=design.crossed,
        _labels={
            name: label for name, label in arguments.labels.items() if not isinstance(label, str)
        },
    )


def _test_subsets(
    request: MapRequest, question: Question, correction: str, checks_order: bool
) -> dict[str, Any]:
    """Test the subsets, adjust their p-values, and mark and warn of doubtful findings."""
    engine, (pairs, *_) = request.engine, request.families
    findings = engine.test(request.families, question)
    values = {name: np.concatenate([getattr(found, name) for found in findings]) for name in _KEPT}
    values["n"], values["is_bound"] = values["n"].astype(np.int64), values["is_bound"] > 0
    if (n := values["n"].max()) < FEWEST_ROWS:
        raise ValueError(f"A pair needs at least {FEWEST_ROWS} complete rows; got {n}.")
    for name in set(_KEPT) - {"n", "is_bound"}:
        values[name][np.isnan(values["log_pvalue"])] = np.nan
    values["log_adjusted_pvalue"] = adjust(values["log_pvalue"], correction)
    is_found = values["log_adjusted_pvalue"] <= math.log(question.alpha)
    values["suspect"] = is_suspect = is_found & (values["suspect"] > 0)
    numbered = [np.searchsorted(request.columns, members) for members in request.families]
    members = np.concatenate([padded_to_triples(some) for some in numbered])
    if is_suspect.any():
        sample = engine.design.sample.only(request.columns)
        warn_of_doubt(f"the marked pairs, {name_pairs(sample, members[is_suspect, :2])}")
    if checks_order:
        found = np.flatnonzero(is_found[: len(pairs)])
        if len(suspects := found[find_suspects(engine, pairs[found], question.alpha)]):
            is_suspect[suspects] = True
            consequence = "The map marks those pairs, whose p-values may be far too small"
            warn_of_order(engine.design.sample, pairs[suspects], consequence)
    return {"members": members, "values": values, "_cells": findings[0].shared.get("pictures")}
