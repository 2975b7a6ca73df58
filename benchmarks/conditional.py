"""The conditional test and the partial map, beside causal-learn's tests."""

import functools
import itertools
import math
import time
import tracemalloc
import warnings
from typing import Any

import numpy as np
from scipy import stats
from scipy.signal import lfilter

import nmhsic
from benchmarks import problems
from benchmarks.common import (
    hardware,
    in_brief,
    interval,
    markdown,
    product_seconds,
    run_studies,
    seconds,
    span,
)
from benchmarks.simulation import repeat, trial_rng

ALPHA = 0.05
WIDTHS = (1, 2, 3, 5, 10)
_WIDTH_NAMES = ("1 column of z", *map(str, WIDTHS[1:]))
CELLS = list(itertools.product(problems.CONFOUNDINGS, WIDTHS))


def ours(x: Any, y: Any, z: Any, **options: Any) -> float:
    return nmhsic.conditional_test(x, y, given=z, **options).pvalue


def _peer(
    name: str, x: Any, y: Any, z: Any, rng: Any = None, workers: Any = None, **options: Any
) -> float:
    from causallearn.utils.cit import CIT

    np.random.seed(np.random.default_rng(rng).integers(2**32))  # noqa: NPY002
    table = np.column_stack([x, y, z])
    return float(np.ravel(CIT(table, name, **options)(0, 1, range(2, table.shape[1])))[0])


rcot, kci = functools.partial(_peer, "rcit", rcit=False), functools.partial(_peer, "kci")


def _outcome(x: Any, y: Any, z: Any, rng: np.random.Generator) -> list[bool]:
    """Say whether the smooth fit alone rejects, whether the test does, and whether it warns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = nmhsic.conditional_test(x, y, given=z, time=False, rng=rng, workers=1)
    return [
        result.refinement is not None or result.pvalue <= ALPHA,
        result.pvalue <= ALPHA,
        bool(caught),
    ]


def _smooth_trial(setting: tuple[str, int, int, str, str], draw: int) -> list[bool]:
    test, *problem = setting
    rng = trial_rng(problem, draw)
    x, y, z = problems.confounded_pair(rng, *setting[1:])
    return _outcome(x, y, z, rng) if test == "ours" else [rcot(x, y, z, rng) <= ALPHA] * 3


def _smooth_rates(test: str, n: int, draws: float, dependence: str = "") -> np.ndarray:
    """Return the rates of `_outcome`, in the shape (confoundings, widths, 3)."""
    tasks = [((test, n, width, kind, dependence), math.ceil(draws)) for kind, width in CELLS]
    rates = [np.mean(outcomes, axis=0) for outcomes in repeat(_smooth_trial, tasks)]
    return np.reshape(rates, (-1, len(WIDTHS), 3))


def level(draws: int) -> str:
    rows = []
    for test, n, share in [
        *(("ours", n, share) for n, share in [(200, 0.2), (1000, 0.3), (10_000, 0.08)]),
        ("ours", 100_000, 0.008),
        *(("RCoT", n, share) for n, share in [(1000, 0.06), (10_000, 0.02)]),
    ]:
        means = _smooth_rates(test, n, share * draws)[..., 1].mean(axis=0)
        count = math.ceil(share * draws) * len(problems.CONFOUNDINGS)
        name = test.replace("ours", "nmhsic")
        rows.append([name, f"{n:,}", f"{count:,}", *(f"{mean:.3f}" for mean in means)])
    return markdown(["Test", "n", "Draws", *_WIDTH_NAMES], rows)


def power(draws: int) -> str:
    each, rows, header = [], [], ["Power", "With `refine=False`", "It warns"]
    for dependence in ("linear", "variance", "changing sign"):
        before, after, warned = _smooth_rates("ours", 1000, draws / 16, dependence).mean(axis=0).T
        rates = np.round([after, before, warned], 2)
        each += [[dependence, *row] for row in zip(WIDTHS, *rates, strict=True)]
        rows.append([dependence, *(span(some, ".2f") for some in rates)])
    return in_brief(
        markdown(["Dependence", "Columns of z", *header], each),
        markdown(["Dependence", *header], rows),
    )


def _linear_trial(setting: tuple[int, float], draw: int) -> list[bool]:
    (width, score), rng, n = setting, trial_rng(setting, draw), 1000
    z, (a, b) = rng.normal(size=(n, width)), rng.normal(size=(2, n))
    x, y = z.sum(axis=1) + np.array([a, b + score / math.sqrt(n) * a])
    precision = np.linalg.inv(np.cov([x, y, *z.T]))
    partial = precision[0, 1] / math.sqrt(precision[0, 0] * precision[1, 1])
    by_fisher = 2 * stats.norm.sf(abs(math.atanh(partial)) * math.sqrt(n - width - 3)) <= ALPHA
    return [_outcome(x, y, z, rng)[1], bool(by_fisher)]


def linear(draws: int) -> str:
    settings = list(itertools.product((1, 3, 10), (2.8, 3.5)))
    found = repeat(_linear_trial, [(setting, draws // 3) for setting in settings])
    rates = np.array([np.mean(outcomes, axis=0) for outcomes in found])
    rows = ([*setting, *row.round(2)] for setting, row in zip(settings, rates, strict=True))
    return in_brief(
        markdown(["Columns of z", "Slope times √n", "nmhsic", "Fisher's z"], rows),
        f"The test keeps {span(rates[:, 0] / rates[:, 1], '.0%')} of its power.",
    )


def _rough_trial(setting: tuple[str, int], draw: int) -> list[bool]:
    (name, n), rng = setting, trial_rng(setting, draw)
    is_real = name in problems.REAL_CONFOUNDERS
    x, y, z = (problems.real_confounders if is_real else problems.sharply_confounded)(rng, n, name)
    return _outcome(x, y, z, rng)


def rough(draws: int) -> str:
    tasks = []
    for name in (*problems.REAL_CONFOUNDERS, "waves", "squares", "cubes"):
        most = (
            len(problems.boosted_means(name)[0]) if name in problems.REAL_CONFOUNDERS else math.inf
        )
        shares = {min(n, most): share for n, share in [(50_000, 0.03), (5000, 0.1), (1000, 0.2)]}
        tasks += [((name, n), math.ceil(share * draws)) for n, share in sorted(shares.items())]
    each, cells = [], {}
    for ((name, n), _), outcomes in zip(tasks, repeat(_rough_trial, tasks), strict=True):
        before, after, warned = np.transpose(outcomes)
        rates = [f"{rate.mean():.2f}" for rate in (before, after, warned, after & ~warned)]
        each.append([name, f"{n:,}", *rates])
        cells.setdefault(name, []).append(f"{rates[1]} ({rates[3]})")
    header = ["`refine=False` rejects", "The test rejects", "It warns", "It rejects in silence"]
    unchecked = {row[0]: row[2] for row in each}
    rows = ([name, *row, *"–" * (3 - len(row)), unchecked[name]] for name, row in cells.items())
    return in_brief(
        markdown(["Data", "n", *header], each),
        markdown(["Data", "n ≤ 1,000", "5,000", "Up to 50,000", "With `refine=False`"], rows),
    )


def _map_trial(setting: str, draw: int) -> list[bool]:
    """Eight columns are independent given z. Say if the map finds a pair, and one unmarked."""
    rng, n = trial_rng(setting, draw), 2000
    options: dict[str, Any] = {"nan_policy": "omit", "time": False}
    z, noise = rng.normal(size=(n, 3)), rng.normal(size=(8, n))
    if setting == "clusters":
        options["clusters"] = labels = np.arange(n) // 10
        noise += rng.normal(size=(8, n))[:, labels]
    if setting == "time":
        options["time"], noise = True, lfilter([1], [1, -0.8], noise)
    table = dict(
        enumerate(
            np.sin(2 * z[:, 0])
            + z[:, 1] * z[:, 2]
            + np.exp(z[:, 0] / 2) ** (setting != "time") * noise
        )
    )
    table[0], table[1] = table[0] > 0, np.array(list("abc"))[np.digitize(table[1], [-1, 1])]
    if setting == "time":  # cut values would not tell a series' whole past
        del table[0], table[1]
    if setting == "gaps":
        table |= {
            m: np.where(rng.random(n) < 0.1 + 0.2 * (z[:, 0] > 0), np.nan, table[m])
            for m in (2, 3, 4)
        }
    if setting == "flights by day":
        x, y, z = problems.real_confounders(rng, n, setting)
        table = {0: x.to_numpy(), 1: y} | dict(enumerate(noise[2:], start=2))
    found = nmhsic.dependence_map(table, given=z, rng=rng, workers=1, **options).to_dict()[
        "subsets"
    ]
    marks = [row["suspect"] for row in found if row["adjusted_pvalue"] <= ALPHA]
    return [bool(marks), not all(marks)]


def partial_map(draws: int) -> str:
    settings = ["independent rows", "gaps", "clusters", "time", "flights by day"]
    count = math.ceil(draws / 8)
    rows = [
        [setting, *(interval(found, count, 2) for found in np.sum(outcomes, axis=0))]
        for setting, outcomes in zip(
            settings, repeat(_map_trial, [(s, count) for s in settings]), strict=True
        )
    ]
    return markdown(["Setting", "Any false finding", "Any that is not marked"], rows)


def refined_speed(_: int) -> str:
    rows = []
    for n in (1000, 10**4, 10**5, 10**6):
        rng = np.random.default_rng(0)
        z, common = rng.normal(size=(n, 5)), rng.normal(size=n)
        table = (
            np.sin(2 * z[:, :1]) + common[:, None] + rng.normal(size=(n, 30 if n < 10**6 else 2))
        )
        test = functools.partial(ours, table[:, 0], table[:, 1], z, rng=0)
        timed = functools.partial(seconds, repeats=5 if n < 10**5 else 1, warm_up=n < 10**5)
        plain, refined = timed(functools.partial(test, refine=False)), timed(test)
        of_map = functools.partial(nmhsic.dependence_map, table, given=z, rng=0)
        in_tests = f"{seconds(of_map, 1, False) / refined:.0f}" if n < 10**6 else "–"
        rows.append([f"{n:,}", f"{plain:.2f} s", f"{refined / plain:.1f}×", in_tests])
    return markdown(
        ["n", "`refine=False`", "With the check", "A map of 30 columns, in tests"], rows
    )


def speed(_: int) -> str:
    def data(n: int) -> tuple[Any, ...]:
        return problems.confounded_pair(np.random.default_rng(0), n, 5, "sines")

    ours(*data(50_000))  # compiles
    unit, rows = product_seconds(), []
    for n in (1000, 10**4, 10**5, 10**6):
        call = functools.partial(ours, *data(n), refine=False, rng=0)
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        timed = functools.partial(seconds, repeats=7 if n <= 10**4 else 1, warm_up=False)
        time = timed(call)
        peers = [
            f"{timed(functools.partial(test, *data(n))) / time:.1f}×" if n <= most else "–"
            for test, most in [(rcot, 10**6), (kci, 1000)]
        ]
        rows.append([f"{n:,}", f"{time / unit:.2f} G", f"{peak / 1e6:.0f} MB", *peers])
    table = markdown(["n", "Time", "Peak memory", "RCoT takes", "KCI takes"], rows)
    return f"{table}\nG was {unit:.1f} s, on {hardware()}.\n"


def skeleton(draws: int) -> str:
    from causallearn.utils.cit import CIT
    from causallearn.utils.PCUtils.SkeletonDiscovery import skeleton_discovery

    tests = {
        "nmhsic": (nmhsic.adapters.causal_learn(rng=0), {}),
        "Fisher's z": ("fisherz", {}),
        "RCoT": ("rcit", {"rcit": False}),
    }
    rows = []
    for n, count in [(2000, math.ceil(draws / 100)), (50_000, math.ceil(draws / 500))]:
        graphs = [
            problems.additive_noise(np.random.default_rng(i), n, 10, 2 / 9) for i in range(count)
        ]
        for label, (name, options) in tests.items():
            np.random.seed(0)  # noqa: NPY002
            scores = []
            for table, edges in graphs:
                start = time.perf_counter()
                graph = skeleton_discovery(
                    table, 0.01, CIT(table, name, **options), show_progress=False
                )
                found = {frozenset(edge) for edge in np.argwhere(graph.G.graph).tolist()}
                true = set(map(frozenset, edges))
                scores.append(
                    [len(true), len(true - found), len(found - true), time.perf_counter() - start]
                )
            rows.append(
                [f"{n:,}", count, label, *(f"{score:.1f}" for score in np.mean(scores, axis=0))]
            )
    return markdown(["n", "Graphs", "Test", "True edges", "Missed", "False", "Seconds"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers warn of deprecations
    run_studies(
        __doc__,
        "conditional",
        [speed, refined_speed, level, power, linear, rough, partial_map, skeleton],
    )
