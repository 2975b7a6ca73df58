"""Tell the given columns that are categories from those that are numbers."""

import math
from dataclasses import replace

import numpy as np

from nmhsic._common.arrays import to_host
from nmhsic._common.random import random_rows, stream
from nmhsic._data import with_groups
from nmhsic._data.levels import count_levels
from nmhsic._data.sample import Sample, Variable
from nmhsic._data.skipping import is_named_like_an_id, is_row_number
from nmhsic._scores.design import Design
from nmhsic.kernels import Discrete

_FEW_VALUES, _ROWS_PER_CELL = 10, 10
"""Given numbers form groups if each has so few values, and each combination so many rows."""
_ROWS_TO_SEE_VALUES = 500
_LEAST_SHARE_FREE = 0.25
"""Several categories' combinations must leave this share of the degrees of freedom."""


def with_categories(design: Design) -> Design:
    """Leave out the constant given columns, and mark those that are categories."""
    sample, kernels = design.sample, list(design.kernels)
    given = tuple(m for m in design.given if not sample.variables[m].is_constant)
    for m in given:
        if not sample.variables[m].is_numeric or _holds_ids(sample, m):
            kernels[m] = Discrete()
    return replace(design, given=given, kernels=kernels)


def _holds_ids(sample: Sample, m: int) -> bool:
    """Say whether whole numbers, in a column named like ``firm_id``, are only labels."""
    variable = sample.variables[m]
    if not is_named_like_an_id(variable):
        return False
    # Row numbers would put each row in a group of its own, so they stay numbers.
    may_be_distinct = is_row_number(variable, sample.n)
    return not may_be_distinct or len(count_levels(sample, [m])[m].counts) < sample.n


def forms_groups(design: Design) -> bool:
    """Say whether the given columns are all categories, which is true if there are none.

    Numbers with a few values count too, if the cells have enough rows on average. Categories
    whose combinations single out the rows, as state and year do, get additive effects instead.
    """
    sample = design.sample
    if not (numeric := [m for m in design.given if not design.is_category(m)]):
        if len(design.given) < 2:
            return True
        n_cells = len(count_levels(sample.regroup([design.given]), [0])[0].counts)
        return sample.n - n_cells >= _LEAST_SHARE_FREE * sample.n
    rows = random_rows(stream(design.seed, "values"), sample.n, _ROWS_TO_SEE_VALUES)
    drawn = sample.only(numeric).take([rows] * len(numeric))
    if any(len(np.unique(to_host(column))) > _FEW_VALUES for column in drawn):
        return False
    counts = {m: len(levels.counts) for m, levels in count_levels(sample, design.given).items()}
    has_few_values = all(counts[m] <= _FEW_VALUES for m in numeric)
    return has_few_values and _ROWS_PER_CELL * math.prod(counts.values()) <= sample.n


def in_groups(design: Design, argument: str) -> Design:
    """Keep only the tested variables, within the groups that any given columns form together."""
    members = [[m] for m in design.tested]
    if design.given:
        sample = with_groups(design.sample.regroup([*members, design.given]), argument)
    else:
        sample = design.sample.regroup(members)
    return replace(
        design,
        sample=sample,
        kernels=[design.kernels[m] for m in design.tested],
        gaps=[design.gaps[m] for m in design.tested],
        tested=tuple(range(len(members))),
        given=(),
    )


def with_single_columns(design: Design) -> Design:
    """Turn groups that came as several columns into one category, which a regression can take."""
    sample = design.sample
    if not design.given or sample.variables[m := design.given[-1]].width == 1:
        return design
    levels = count_levels(sample, [m])[m]
    code, count = levels.coder(sample.like), len(levels.counts)
    variables = list(sample.variables)
    variables[m] = Variable.of_codes(variables[m].name, count)
    coded = sample.transformed(lambda old: [*old[:m], code(old[m])[:, None], *old[m + 1 :]])
    return replace(design, sample=replace(coded, variables=tuple(variables)))
