"""What was written or stored with a release keeps working. v1 was recorded at commit ae84358."""

import dataclasses
import json
import pickle
from pathlib import Path

import matplotlib.figure
import pytest

import nmhsic
from tests.compatibility import programs
from tests.compatibility.reports import assert_same_facts

FOLDER = Path(__file__).parent / "v1"
RECORDED = json.loads((FOLDER / "output.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", RECORDED["tests"])
def test_a_named_estimator_and_null_keep_their_numbers(name):
    result = programs.run_test(*programs.tests()[name])
    assert programs.numbers_of(result) == pytest.approx(RECORDED["tests"][name], rel=1e-4)


def test_estimates_keep_their_numbers():
    assert programs.estimates() == pytest.approx(RECORDED["estimates"], rel=1e-4)


def test_the_programs_that_stored_the_objects_still_run(stored):
    fresh = programs.stored_objects()
    assert fresh["graph"].edges == stored["graph"].edges
    assert fresh["ranking"].best.edges == stored["ranking"].best.edges
    assert b"nmhsic._" not in pickle.dumps(fresh)
    assert b"nmhsic.kernels._" not in pickle.dumps(fresh)


@pytest.mark.parametrize("name", RECORDED["reports"])
def test_stored_objects_open_whole(stored, name):
    value = stored[name]
    assert_same_facts(repr(value), RECORDED["reports"][name])
    assert pickle.loads(pickle.dumps(value)) == value
    if dataclasses.is_dataclass(value):
        assert dataclasses.replace(value) == value  # every field can be read
    if hasattr(value, "plot"):
        assert value.plot(matplotlib.figure.Figure().subplots()).get_children()


def test_stored_graphs_still_convert(stored):
    assert set(stored["graph"].to_networkx().edges) == {("x", "y"), ("y", "z")}
    assert list(stored["ranking"].to_dataframe()["pvalue"]) == [g.pvalue for g in stored["ranking"]]


def test_stored_kernels_still_work(stored):
    data = programs.table(100, "a", "c")
    for old, new in zip(stored["kernels"], programs.KERNELS, strict=False):
        assert nmhsic.hsic(data, kernel=old) == nmhsic.hsic(data, kernel=new)
