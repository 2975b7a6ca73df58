"""The promises of `test_releases`, for v2 and v3, which were recorded at 61cbf4f and 252faee."""

import dataclasses
import functools
import json
import math
import pickle
from pathlib import Path

import matplotlib.figure
import pytest

from tests.compatibility import programs, programs_v2, programs_v3
from tests.compatibility.reports import assert_same_facts

PROGRAMS = {"v2": programs_v2, "v3": programs_v3}
FOLDER = Path(__file__).parent
RECORDED = {
    version: json.loads((FOLDER / version / "output.json").read_text(encoding="utf-8"))
    for version in PROGRAMS
}


def recorded(kind):
    return [(version, name) for version, output in RECORDED.items() for name in output[kind]]


@functools.cache
def stored(version):
    return pickle.loads((FOLDER / version / "objects.pickle").read_bytes())


def restricted(value, model):
    """Without the keys that later releases added."""
    if isinstance(model, dict):
        return {key: restricted(value[key], model[key]) for key in model}
    if isinstance(model, list):
        return [restricted(*pair) for pair in zip(value, model, strict=True)]
    # A stored logarithm is exponentiated on reading, and processors differ in the last digit.
    return pytest.approx(value, rel=1e-14, abs=0) if isinstance(model, float) else value


def new_axes():
    return matplotlib.figure.Figure().subplots()


@pytest.mark.parametrize(("version", "name"), recorded("tests"))
def test_a_named_estimator_or_null_keeps_its_numbers(version, name):
    result = programs.run_test(*PROGRAMS[version].tests()[name])
    expected = RECORDED[version]["tests"][name]
    if name.startswith("own kernel"):  # only the kernel is named, so "auto" chooses the rest
        assert result.statistic == pytest.approx(expected[0], rel=0.01)
        assert (result.pvalue <= 0.05) == (math.exp(expected[1]) <= 0.05)
    else:
        assert programs.numbers_of(result) == pytest.approx(expected, rel=1e-4)


def test_a_map_with_a_named_kernel_keeps_its_strengths():
    found, released = programs_v2.maps(), RECORDED["v2"]["maps"]
    assert found.keys() == released.keys()
    strengths = {key: value for key, value in released.items() if key.endswith("strength")}
    assert {key: found[key] for key in strengths} == pytest.approx(strengths, abs=0.03)
    assert strengths


@pytest.mark.parametrize(("version", "name"), recorded("reports"))
def test_stored_objects_open_whole(version, name):
    value, output = stored(version)[name], RECORDED[version]
    assert_same_facts(repr(value), output["reports"][name])
    if dataclasses.is_dataclass(value):
        assert repr(dataclasses.replace(value)) == repr(value)  # every field can be read
    if hasattr(value, "plot"):
        assert value.plot(new_axes()).get_children()
    if name in output["dicts"]:
        exported = json.loads(json.dumps(value.to_dict()))
        assert restricted(exported, output["dicts"][name]) == output["dicts"][name]


@pytest.mark.parametrize(
    ("version", "name"), [("v2", "map"), ("v3", "map of series"), ("v3", "partial map")]
)
def test_stored_maps_still_convert(version, name):
    found, rows = stored(version)[name], RECORDED[version]["dicts"][name]["subsets"]
    assert list(found.to_dataframe().log_pvalue) == [row["log_pvalue"] for row in rows]
    pair = next(row for row in rows if len(row["variables"]) == 2)
    assert found.to_matrix().loc[tuple(pair["variables"])] == pair["strength"]
    assert set(found.to_networkx()) >= set(found.names)
    assert found.plot_graph(new_axes()).get_children()


def test_stored_maps_still_draw_their_pairs():
    maps = stored("v3")
    assert "a leads b by 2" in maps["map of series"].plot_pair("a", "b", new_axes()).get_title()
    assert maps["map"].plot_pair("a", "label", new_axes()).collections


@pytest.mark.filterwarnings("ignore:Skipped what cannot be tested")
def test_fresh_objects_export_every_released_key():
    """The third release's programs include the second's."""
    for name, fresh in programs_v3.stored_objects().items():
        for output in RECORDED.values():
            if released := output["dicts"].get(name):
                exported = fresh.to_dict()
                assert set(released) <= set(exported)
                for key in {"parts", "subsets"} & set(released):
                    assert not released[key] or set(released[key][0]) <= set(exported[key][0])
