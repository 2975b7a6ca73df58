"""The adapter inside tigramite's searches."""

import pickle

import numpy as np
import pytest
from tigramite.data_processing import DataFrame
from tigramite.pcmci import PCMCI

from benchmarks.dependent_rows import LINKS, system
from nmhsic import adapters, conditional_test

pytestmark = pytest.mark.filterwarnings("ignore:.*(A much finer fit|rows are too few)")
OF_THREE = {link for link in LINKS if link[1] < 3}


def links(frame, method="run_pcmci", **options):
    search = getattr(PCMCI(frame, adapters.tigramite(rng=0, **options)), method)
    found = search(tau_min=0, tau_max=2, pc_alpha=0.01)
    assert 0 <= found["val_matrix"].min() <= found["val_matrix"].max() <= 1
    return {(a, b, lag) for a, b, lag in np.argwhere(found["p_matrix"] < 1e-3).tolist() if a != b}


@pytest.mark.parametrize("method", ["run_pcmci", "run_pcmciplus"])
def test_nonlinear_links_and_their_lags(rng, method):
    assert links(DataFrame(system(rng, 1000)), method) == set(LINKS)


def test_masked_and_missing_steps_are_left_out(rng):
    values, mask = system(rng, 2000, 3), np.zeros((2000, 3), dtype=bool)
    values[:600, 2], mask[:600] = 3 * values[:600, 0], True
    values[rng.random(values.shape) < 0.02] = 999.0
    frame = DataFrame(values, mask=mask, missing_flag=999.0)
    assert links(frame, mask_type="xyz") == OF_THREE
    assert (0, 2, 0) in links(frame)


@pytest.mark.parametrize("is_category", [False, True])
def test_a_bootstraps_copies_are_not_taken_for_dependence(rng, is_category):
    values = rng.integers(4, size=(400, 3)) * 1.0 if is_category else rng.normal(size=(400, 3))
    frame = DataFrame(values, data_type=np.full(values.shape, int(is_category)))
    test = adapters.tigramite(rng=0)
    test.set_dataframe(frame)
    pvalues = []
    for seed in range(40):
        frame.values[0][:] = rng.permuted(values, axis=0)
        frame.bootstrap = {"boot_blocklength": 1, "random_state": np.random.default_rng(seed)}
        test.cached_ci_results.clear()
        pvalues.append(test.run_test([(0, -1)], [(1, 0)], [(2, -1)], tau_max=1)[1])
    assert 0.35 < np.median(pvalues) < 0.9


def test_a_category_is_not_taken_for_a_number(rng):
    regime = rng.integers(200, size=2000)
    effect = np.roll(rng.normal(size=200)[regime], 1)
    values = np.column_stack([regime, *(effect + rng.normal(size=(2, 2000)))])
    test = adapters.tigramite(rng=0)
    test.set_dataframe(DataFrame(values, data_type=np.tile([1, 0, 0], (2000, 1))))
    assert test.run_test([(0, -1)], [(1, 0)], [], tau_max=1)[1] < 1e-10
    assert test.run_test([(1, 0)], [(2, 0)], [], tau_max=1)[1] < 1e-10
    assert test.run_test([(1, 0)], [(2, 0)], [(0, -1)], tau_max=1)[1] > 0.01


@pytest.mark.parametrize(("width", "strength"), [(1, 0.0), (1, 0.3), (2, 0.1)])
def test_the_pvalue_is_that_of_the_conditional_test(rng, width, strength):
    x, y, z = rng.normal(size=(3, 800, width))
    y = y + z + strength * x
    test = pickle.loads(pickle.dumps(adapters.tigramite(rng=0)))
    expected = conditional_test(x, y, given=z, rng=test._options["rng"]).pvalue
    assert test.run_test_raw(x, y, z)[1] == pytest.approx(expected, rel=1e-6)


def test_an_unknown_option_is_refused_at_once():
    with pytest.raises(TypeError, match="nan_policy"):
        adapters.tigramite(nan_policy="omit")
