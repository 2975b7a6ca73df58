"""Decide whether the rows can be permuted, and otherwise find their independent units."""

from dataclasses import replace

from nmhsic._data.levels import count_levels
from nmhsic._scores.arrange.categories import (
    forms_groups,
    in_groups,
    with_categories,
    with_single_columns,
)
from nmhsic._scores.arrange.clusters import in_clusters
from nmhsic._scores.arrange.survey import in_survey
from nmhsic._scores.arrange.time import in_time
from nmhsic._scores.design import Design
from nmhsic._scores.structure import Structure
from nmhsic._scores.units import units_of_rows


def arrange(design: Design, structure: Structure, keeps_gaps: bool) -> Design:
    """Complete a design whose sample is as it was read, and ends with the structure's keys.

    A row that lacks a given column or a key is dropped. So is one that lacks a tested variable,
    unless the design ``keeps_gaps``.
    """
    count = len(design.sample.variables)
    required = [*design.given, *range(count - len(structure.keys), count)]
    if not keeps_gaps:
        required += design.tested
        design = replace(design, gaps=[None] * len(design.gaps))
    design = replace(design, is_conditional=structure.is_conditional)
    if structure.has_time:
        return in_time(design, structure, required)
    if structure.is_survey:
        return with_single_columns(with_categories(in_survey(design, structure, required)))
    design = with_categories(replace(design, sample=design.sample.complete_in(required)))
    if structure.clusters is not None:
        return in_clusters(with_single_columns(design))
    if structure.may_permute and forms_groups(design):
        return in_groups(design, "`given`" if structure.groups is None else "`groups`")
    design = with_single_columns(design)
    categories = count_levels(design.sample, list(filter(design.is_category, design.given)))
    sample, units = units_of_rows(design.sample, categories)
    return replace(design, sample=sample, units=units)
