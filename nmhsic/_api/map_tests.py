"""Test the subsets of a map: all of them, or only the pairs that may be the strongest."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmhsic._api.map_table import MapTable
from nmhsic._api.reading import warn_of_misreading
from nmhsic._common.arrays import HostArray, spans
from nmhsic._common.runner import with_progress
from nmhsic._common.warnings import each_warning_once
from nmhsic._inference.combining import adjust
from nmhsic._scores.describe.cells import renumbered
from nmhsic._scores.design import Design
from nmhsic._scores.engine import Engine
from nmhsic._scores.findings import VALUES, Question
from nmhsic._scores.order import find_suspects
from nmhsic._scores.screen import Candidates, Sketch, sketch
from nmhsic._scores.subsets import all_subsets, check_count_of_subsets, padded_to_triples

_KEPT = tuple(name for name in VALUES if name != "n_resamples")
"""A map keeps these of the engine's findings."""
_CANDIDATES_PER_PAIR, _FURTHER_CANDIDATES = 2, 1000
"""The screen passes so many pairs for each one that is wanted, and so many more."""
_MOST_COLUMNS_IN_BLOCK = 512
"""Two blocks then make a product that is large enough to be quick, and fits in the cache."""
_BYTES_PER_VALUE = 200
"""Reading and sketching a block takes this much for each value, and a quarter of the memory."""


@dataclass(frozen=True)
class Tested:
    """Some subsets of a map's columns, and what was found of them."""

    members: HostArray
    """These are the columns' numbers, of shape (subsets, 3), with −1 as a pair's third."""
    values: dict[str, HostArray]
    """Each has the shape (subsets,). ``in_order`` marks what the rows' order could explain."""
    pictures: list[dict[str, Any]]
    """These are `Cells.kept`, with the columns' numbers."""
    rows: dict[str, Any]
    """These are the fields in which a map describes its rows."""


def all_tested(table: MapTable, order: int, question: Question, correction: str) -> Tested:
    """Test every subset of up to ``order`` columns."""
    sizes = range(2, order + 1)
    for size in sizes:
        check_count_of_subsets(len(table.columns), size, table.target is not None)
    with table.open(range(len(table.columns))) as (engine, places):
        assert engine is not None
        numbers = list(places)
        target = None if table.target is None else numbers.index(table.target)
        families = [np.take(numbers, all_subsets(len(numbers), size, target)) for size in sizes]
        warn_of_misreading(engine.design, table.structure)
        return _test(table, engine, places, families, question, correction)


def strongest_tested(table: MapTable, top: int, question: Question, correction: str) -> Tested:
    """Screen all pairs, measure the best of them exactly, and test the ``top`` of those."""
    quiet = replace(table, resources=replace(table.resources, progress=False))
    with each_warning_once():
        # The screen holds two blocks of columns with their scores, so each gets a quarter of
        # the budget. The tests hold one batch, which gets all of it.
        size = max(table.resources.max_memory // (4 * _BYTES_PER_VALUE * quiet.count_rows()), 2)
        count = _CANDIDATES_PER_PAIR * top + _FURTHER_CANDIDATES
        pairs = _screen(quiet, count, min(size, _MOST_COLUMNS_IN_BLOCK), table.resources.progress)
        if table.target is not None:
            pairs = np.where(pairs[:, 1:] == table.target, pairs[:, ::-1], pairs)
        if len(pairs) > top:
            roughly = replace(question, n_resamples=0, refine=False, is_for_map=False)
            measured = _in_batches(table, pairs, 4 * size, roughly, None)
            best = np.lexsort((measured.values["log_pvalue"], -measured.values["strength"]))
            pairs = measured.members[best[:top], :2]
        return _in_batches(table, pairs, 4 * size, question, correction)


def _screen(table: MapTable, count: int, size: int, progress: bool | None) -> HostArray:
    """Return the pairs with the greatest estimates, reading ``size`` columns at a time.

    As many blocks are held as fit in half the memory, and all later ones stream past them. With a
    target, only that is held.
    """
    others = [j for j in range(len(table.columns)) if j != table.target]
    blocks = [others[some] for some in spans(len(others), size)]
    if table.target is not None:
        blocks.insert(0, [table.target])
    candidates = None
    while blocks:
        held: list[Sketch] = []
        left: list[list[int]] = []
        for block in with_progress(blocks, len(blocks), "screening columns", progress):
            with table.open(block) as (engine, places):
                if engine is None or not places:
                    continue
                design, sketches = engine.design, sketch(engine, places)
                candidates = candidates or Candidates(count, design.lags or 0, design.backend)
                needed = sum(some.n_bytes for some in [*held, *sketches])
                has_room = table.target is None and 2 * needed <= table.resources.max_memory
                is_held = not held or (has_room and not left)
                candidates.compare(sketches, held, is_within=is_held)
                if is_held:
                    held += sketches
                elif table.target is None:
                    left.append(block)
        blocks = left
    assert candidates is not None
    return candidates.pairs


def _in_batches(
    table: MapTable, pairs: HostArray, most_columns: int, question: Question, correction: str | None
) -> Tested:
    """Test some pairs, with at most so many columns in memory at a time."""
    found: list[Tested] = []
    for batch in _batches(pairs, most_columns):
        with table.open(np.unique(batch).tolist()) as (engine, places):
            assert engine is not None
            if correction and not found:
                warn_of_misreading(engine.design, table.structure)
            found.append(_test(table, engine, places, [batch], question, correction))
    return Tested(
        np.concatenate([some.members for some in found]),
        {name: np.concatenate([some.values[name] for some in found]) for name in found[0].values},
        [kept for some in found for kept in some.pictures],
        found[0].rows,
    )


def _batches(pairs: HostArray, most_columns: int) -> Iterator[HostArray]:
    """Cut pairs of shape (pairs, 2) into runs, each of which has at most so many columns."""
    pairs, start, columns = pairs[np.lexsort(pairs.T[::-1])], 0, set[int]()
    for i, pair in enumerate(pairs.tolist()):
        if len(columns) + 2 > most_columns:
            yield pairs[start:i]
            start, columns = i, set()
        columns.update(pair)
    yield pairs[start:]


def _test(
    table: MapTable,
    engine: Engine,
    places: Mapping[int, int],
    families: Sequence[HostArray],
    question: Question,
    correction: str | None,
) -> Tested:
    """Test families of the open columns. With a ``correction``, check the order of the rows."""
    positions = np.zeros(len(table.columns), dtype=int)
    positions[list(places)] = list(places.values())
    if correction:
        n_others = max(table.count_pairs(), sum(map(len, families))) - len(families[0])
        adjusted = functools.partial(adjust, correction=correction, n_others=n_others)
        question = replace(question, adjust=adjusted)
    findings = engine.test([positions[members] for members in families], question)
    values = {name: np.concatenate([getattr(found, name) for found in findings]) for name in _KEPT}
    values["in_order"] = np.zeros(len(values["n"]), dtype=bool)
    if correction and table.structure.is_unstated:
        is_found = adjust(values["log_pvalue"], correction) <= math.log(question.alpha)
        found = np.flatnonzero(is_found[: len(families[0])])
        values["in_order"][found] = find_suspects(
            engine, positions[families[0][found]], question.alpha
        )
    kept = findings[0].shared.get("pictures")
    numbers = np.zeros(len(engine.design.sample.variables), dtype=int)
    numbers[list(places.values())] = list(places)
    return Tested(
        np.concatenate([padded_to_triples(members) for members in families]),
        values,
        [renumbered(kept, numbers)] if kept else [],
        _describe_rows(engine.design, table),
    )


def _describe_rows(design: Design, table: MapTable) -> dict[str, Any]:
    return {
        "is_grouped": design.sample.is_grouped or table.structure.groups is not None,
        "given": tuple(name for name, _ in table.structure.given),
        "lags": design.lags,
        "n_clusters": design.n_clusters,
        "_crossed": design.crossed,
    } | design.survey_fields
