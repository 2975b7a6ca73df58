"""The conditional test's numbers, against whole-matrix formulas and across backends."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st

from nmhsic import conditional_test
from nmhsic._common.runner import Runner
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.fused import FusedBackend
from nmhsic._scores.adjust import regression
from nmhsic._scores.adjust.basis import Basis, Candidates, Term
from nmhsic._scores.adjust.given import Regressions
from nmhsic._scores.adjust.least_squares import fit_selected
from nmhsic._scores.adjust.splines import SMALLEST_SPAN, Distribution, LinearSplines
from tests import naive
from tests.helpers import engine_of

BACKENDS = [kind(np.empty(0), Runner(), 10**9, False) for kind in (ArrayBackend, FusedBackend)]


def confounded(rng, n, count=2):
    z = rng.normal(size=(n, 2))
    return [np.sin(2 * z[:, 0]) + z.prod(axis=1) + rng.normal(size=n) for _ in range(count)], z


@given(st.integers(0, 10**6), st.integers(2, 70), st.integers(1, 5))
def test_splines_are_numpys_interpolation(seed, n_nodes, count):
    rng = np.random.default_rng(seed)
    nodes, table = np.sort(rng.normal(size=n_nodes)), rng.normal(size=(count, n_nodes))
    values = np.append(2 * rng.normal(size=50), nodes)
    for backend in BACKENDS:
        found = LinearSplines.through(backend, nodes, table)(values)
        np.testing.assert_allclose(
            found, [np.interp(values, nodes, row) for row in table], atol=1e-9
        )


@given(st.lists(st.floats(-1e100, 1e100), min_size=4, max_size=200, unique=True))
@example([0.0, 1.0, 2.0, 2e-309])
@example([-1.0, 0.0, 2e-309, 1.0])
@example([0.0, 1e-310, 1e-130, 1e-120])
@example([*np.arange(199) * 1e-312, 1.0])
def test_any_column_has_finite_splines(values):
    assume(max(values) - min(values) >= SMALLEST_SPAN)
    distribution = Distribution(np.array(values), len(values), min(values), max(values))
    for nodes, table in (distribution.basis(16), distribution.line(), distribution.normal_scores()):
        assert (np.diff(nodes) > 0).all()
        assert np.isfinite(table).all()


@pytest.mark.parametrize("backend", BACKENDS, ids=["array", "fused"])
@pytest.mark.parametrize(("width", "narrowings"), [(2, [0, 1, 2, 3]), (3, [0, 0, 1, 2]), (4, 0)])
def test_later_radial_functions_are_narrower_in_few_columns(rng, backend, width, narrowings):
    z = rng.uniform(size=(width, 500))
    terms = [Term.of_numbers(backend, Distribution(column, 10**5, 0, 1), 16) for column in z]
    design = Basis.of(backend, terms, list(z), 10**5)
    points = np.vstack([term.coordinates(column) for term, column in zip(terms, z, strict=True)]).T
    steps = np.repeat(np.broadcast_to(narrowings, 4), [32, 32, 64, 128])
    bandwidths = 0.5 * width**0.75 * 0.5 ** (steps[:, None] / width)
    squares = np.sum((points[:256, None] - points) ** 2, axis=2)
    whole = design.evaluate(list(z))
    np.testing.assert_allclose(whole[-256:], np.exp(-squares / (2 * bandwidths**2)), atol=1e-9)
    np.testing.assert_allclose(design.evaluate(list(z), len(whole) - 170), whole[:-170], atol=1e-9)


@given(st.integers(0, 10**6))
def test_a_selected_fit_is_least_squares_on_what_matters(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(300, 16)) + rng.normal(size=(300, 1))
    design[:, 3] = design[:, 0] - design[:, 2]
    targets = design[:, [2, 9]] @ [[1.0, 0.0], [0.0, 2.0]] + rng.normal(size=(300, 2))
    both = np.hstack([design, targets])
    gram, candidates = both.T @ both, Candidates.doubling(16, 1, always=1)
    fit = fit_selected(gram, np.diagonal(gram) ** 0.5, candidates, 300)
    used = design[:, fit.chosen]
    fitted = used @ np.linalg.lstsq(used, targets)[0]
    assert {0, 2, 9} <= set(fit.chosen)
    assert fit.rank == np.linalg.matrix_rank(used)
    found = design[:, : fit.coefficients.shape[1]] @ fit.coefficients.T
    np.testing.assert_allclose(found, fitted, atol=1e-8)
    np.testing.assert_allclose(fit.unexplained, np.sum((targets - fitted) ** 2, axis=0))


@pytest.mark.filterwarnings("ignore:600 rows are too few")
@pytest.mark.parametrize("levels", [1, 40], ids=["numbers", "and a large category"])
def test_the_adjusted_scores_are_the_residuals_of_explicit_regressions(rng, monkeypatch, levels):
    n, seen, scores_of = 600, {}, Regressions._scores
    variables, z = confounded(rng, n)
    groups = np.arange(n) % levels

    def watched(self, m, fit, regression, *others):
        seen[m] = fit, regression.given
        return scores_of(self, m, fit, regression, *others)

    monkeypatch.setattr(Regressions, "_scores", watched)
    # Nearly collinear functions are kept, or the two solvers would drop different directions.
    monkeypatch.setattr("nmhsic._scores.adjust.projection.COLLINEAR", 1e-13)
    more = {"site": np.char.add("s", groups.astype(str))} if levels > 1 else {}
    table = engine_of(*variables, given={"z": z} | more).adjusted.table
    for m, found in table.values([0, 1])[0].items():
        fit, known = seen[m]
        regressors = known.evaluate(table.sample.arrays)
        splines, scores = fit.first.evaluate(table.sample.arrays[m], regressors)
        used = np.vstack([regressors.functions, splines])[fit.second.chosen].T
        used = np.hstack([used, groups[:, None] == np.arange(levels)])
        basis = np.linalg.svd(used, full_matrices=False)[0][:, : fit.second.rank + levels]
        orthonormal, triangle = np.linalg.qr(scores.T - basis @ (basis.T @ scores.T))
        expected = n**0.5 * orthonormal * np.sign(np.diagonal(triangle))
        np.testing.assert_allclose(found[1:].T, expected, atol=2e-3)


def test_the_pvalue_is_that_of_the_sandwich_on_the_adjusted_scores(rng):
    (x, y), z = confounded(rng, 600)
    table = engine_of(x, y + 0.15 * x, given=z).adjusted.table
    scores, _ = table.values([0, 1, -1])
    f, g, modifiers = (values[1:] for values in scores.values())
    free = 1 - min(table.scores[m].share_fitted for m in (0, 1))
    steady = naive.sandwich_pair(f, g, np.arange(600), free)
    varying = naive.sandwich_block((f[0] * g[0] * modifiers).T, 600, free)
    expected = naive.harmonic([steady, varying], [0.9, 0.1], 0.9**2 + 0.1**2)
    found = conditional_test(x, y + 0.15 * x, given=z, refine=False, rng=0)
    assert found.pvalue == pytest.approx(expected, rel=1e-3)


def mixed(rng, n):
    (x, y), z = confounded(rng, n)
    wide = np.column_stack([np.exp(y), rng.normal(size=n)])
    given = {"z": z, "site": rng.integers(40, size=n), "kind": rng.integers(3, size=n)}
    return [x > 0, wide], given, {"kernel": {"site": "discrete", "kind": "discrete"}, "rng": 0}


@pytest.mark.filterwarnings("ignore:A much finer fit does not confirm")
def test_backends_agree(rng, on_backend):
    variables, given, options = mixed(rng, 500)
    expected = conditional_test(*variables, given=given, **options)
    moved = {name: on_backend(column) for name, column in given.items()}
    found = conditional_test(*map(on_backend, variables), given=moved, **options)
    assert (found.statistic, found.pvalue) == pytest.approx(
        (expected.statistic, expected.pvalue), rel=1e-4
    )


@pytest.mark.parametrize("given_names", [["z"], ["z", "site", "kind"], ["kind"]], ids=str)
def test_dask_agrees(rng, monkeypatch, given_names):
    monkeypatch.setattr(regression, "_ROWS_PER_ROOT", 20)
    monkeypatch.setattr(regression, "_ROWS_AT_ONCE", 700)
    variables, given, options = mixed(rng, 3000)
    given = {name: given[name] for name in given_names}
    options["kernel"] = {name: "discrete" for name in given_names if name != "z"}
    expected = conditional_test(*variables, given=given, **options)
    lazy = {name: da.from_array(column, chunks=1100) for name, column in given.items()}
    found = conditional_test(
        *(da.from_array(variable, chunks=900) for variable in variables), given=lazy, **options
    )
    assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-5)


@pytest.mark.filterwarnings("ignore:A much finer fit does not confirm")
@given(st.integers(0, 10**6), st.sampled_from([1e-120, 1e-3, 1e120]), st.sampled_from([0, 1e5]))
def test_units_do_not_matter(seed, unit, origin):
    (x, y), z = confounded(np.random.default_rng(seed), 300)
    z = z[:, 0]
    expected = conditional_test(x, y, given=z, rng=0).pvalue
    found = conditional_test((x + origin) * unit, y, given=(z - origin) / unit, rng=0).pvalue
    assert found == pytest.approx(expected, rel=1e-3)
