"""Speed and memory against their targets and beside the peers: `make bench`."""

import functools
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable

import dcor
import numpy as np
from causallearn.utils.RCIT.RCIT import RIT
from hyppo.d_variate import dHsic
from hyppo.independence import Dcorr
from matplotlib.figure import Figure

from benchmarks.common import hardware, markdown, output_path, report, seconds
from nmhsic import hsic, independence_test

SIZES = (300, 1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000)
PATIENCE = 4.0
"""Seconds. A method slower than this is not tried on more rows."""

MEMORY_PROBE = """
import numpy as np, nmhsic
def megabytes(field):
    line = next(line for line in open("/proc/self/status") if line.startswith(field))
    return int(line.split()[1]) / 1000
data = np.random.default_rng(0).normal(size=(4, {n}))
before = megabytes("VmRSS")
nmhsic.independence_test(*data, rng=0)
print(megabytes("VmHWM") - before)
"""
COLD_START = """
import numpy as np, nmhsic
nmhsic.independence_test(*np.random.default_rng(0).normal(size=(4, 200)))
"""
Row = tuple[str, str, str, str, bool]


def scalars(count: int, n: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(count, n, 1))


def exponential_unit() -> float:
    """U: the time `numpy.exp` takes for 10⁹ float64 values in cache, on one thread."""
    values = -np.random.default_rng(0).random(4000)
    out = np.empty_like(values)
    return 100 * seconds(lambda: [np.exp(values, out=out) for _ in range(2500)])


def against_hyppo() -> tuple[list[Row], str]:
    data = scalars(4, 1500)
    one, two = (
        seconds(functools.partial(dHsic().test, *data, reps=250, workers=k), 1, warm_up=False)
        for k in (1, 2)
    )
    rows = []
    for estimator, n_landmarks, target in [("nystrom", 310, 400), ("exact", None, 40)]:
        options = {"estimator": estimator, "n_landmarks": n_landmarks, "n_resamples": 250}
        time = seconds(functools.partial(independence_test, *data, rng=0, **options), 9)
        work = f'`"{estimator}"` test, n=1,500, 250 permutations'
        work += f", {n_landmarks} landmarks" if n_landmarks else ""
        ratio = f"{one / time:.0f}× hyppo ({two / time:.0f}× with two workers)"
        rows.append((work, f"{time:.3f} s", ratio, f"{target}×", one / time >= target))
    return rows, f"hyppo's `dHsic().test` took {one:.1f} s, and {two:.1f} s with two workers."


def at_scale(unit: float) -> list[Row]:
    data = scalars(4, 10**6)
    statistic = seconds(lambda: hsic(*data, estimator="nystrom", n_landmarks=500, rng=0), 3)
    test = seconds(lambda: independence_test(*data, rng=0), 3)
    data = scalars(4, 10**7)
    tenfold = seconds(lambda: independence_test(*data, rng=0), 1, warm_up=False)
    rows = [
        (work, f"{time:.2f} s", f"{time / unit:.2f} U", f"{target} U", time / unit <= target)
        for work, time, target in [
            ('`"nystrom"` statistic, n=10⁶, 500 landmarks', statistic, 0.7),
            ("Default test, n=10⁶", test, 2.5),
        ]
    ]
    growth = tenfold / test
    rows.append(
        ("Default test, n=10⁷", f"{tenfold:.1f} s", f"{growth:.1f}× n=10⁶", "11×", growth <= 11)
    )
    for n, label in [(10**6, "10⁶"), (10**7, "10⁷")]:
        used = float(subprocess.check_output([sys.executable, "-c", MEMORY_PROBE.format(n=n)]))
        work = f"Peak memory beyond the data, n={label}, with Numba"
        rows.append((work, "", f"{used:.0f} MB", "700 MB", used < 700))
    return rows


def million_song_shape() -> Row:
    rng = np.random.default_rng(0)
    features, year = rng.normal(size=(500_000, 90)), rng.integers(1922, 2012, 500_000)
    count = independence_test(features, year, rng=0).n_landmarks
    landmarks, other = rng.normal(size=(count, 90)), rng.normal(size=(2000, 20))

    def products() -> None:
        """Distances to the landmarks, and the cross-covariance with the year's 20 features."""
        for block in np.split(features, 250):
            (landmarks @ block.T) @ other

    floor = seconds(products, 3)
    time = seconds(lambda: independence_test(features, year, rng=0), 3, warm_up=False)
    work = "Default test, 90 features against one, n=500,000"
    return (
        work,
        f"{time:.2f} s",
        f"{time / floor:.1f}× its matrix products",
        "3×",
        time <= 3 * floor,
    )


def cold_start() -> Row:
    def run() -> None:
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | {"NUMBA_CACHE_DIR": empty}
            subprocess.run([sys.executable, "-c", COLD_START], check=True, env=environment)

    time = seconds(run)
    work = "A new process with no compiled cache: import, then a test at n=200"
    return work, f"{time:.2f} s", "", "1 s", time <= 1


def growth(call: Callable[..., object], count: int) -> dict[int, float]:
    call(*scalars(count, 100))
    times = {}
    for n in SIZES:
        run = functools.partial(call, *scalars(count, n))
        times[n] = seconds(run, 1, warm_up=False)
        if times[n] > PATIENCE:
            break
        times[n] = seconds(run, 3, warm_up=False) if n == SIZES[-1] else times[n]
    return times


def two_scalars_and_plot() -> tuple[Row, str]:
    curves = {
        2: {
            "nmhsic, default": independence_test,
            "causal-learn RIT": lambda x, y: RIT().compute_pvalue(x, y),
            "hyppo Dcorr (chi-square)": lambda x, y: Dcorr().test(x, y),
            "dcor (one statistic, no test)": lambda x, y: dcor.distance_covariance(
                x[:, 0], y[:, 0]
            ),
        },
        4: {
            "nmhsic, default": independence_test,
            "nmhsic, exact with gamma": functools.partial(independence_test, null="gamma"),
            "hyppo dHsic, 250 permutations": lambda *data: dHsic().test(*data, reps=250),
        },
    }
    times = {m: {name: growth(call, m) for name, call in own.items()} for m, own in curves.items()}
    figure = Figure(figsize=(10, 4), layout="constrained")
    for ax, (count, methods) in zip(figure.subplots(1, 2, sharey=True), times.items(), strict=True):
        for name, own in methods.items():
            ax.loglog(list(own), list(own.values()), "o-", markersize=4, label=name)
        ax.set(title=f"{count} scalar variables", xlabel="rows", ylabel="seconds")
        ax.legend(fontsize="small", loc="lower right")
    figure.savefig(output_path("time-against-n.png"), dpi=90)

    ours, *peers = times[2].items()
    time = ours[1][SIZES[-1]]
    # A peer that gave up early is charged only the time it had reached by then.
    name, fastest = min(((name, own[max(own)]) for name, own in peers), key=lambda peer: peer[1])
    row = (
        "Default test, two scalars, n=10⁶",
        f"{time:.2f} s",
        f"{fastest / time:.1f}× {name}",
        "ahead",
        time < fastest,
    )
    reached = "; ".join(f"{name}, {own[max(own)]:.2f} s at n={max(own):,}" for name, own in peers)
    return row, f"On two scalars: {reached}."


def cost_by_variables() -> str:
    rows = []
    for count in (2, 3, 5, 10, 20, 50):
        run = functools.partial(independence_test, *scalars(count, 10_000), rng=0)
        results = []
        time = seconds(lambda: results.append(run()), 1, warm_up=count <= 10)  # noqa: B023
        rows.append([count, results[0].estimator, results[0].null, f"{time:.2f}"])
    return markdown(["M", "Estimator", "Null", "Seconds"], rows)


def main() -> None:
    warnings.simplefilter("ignore")  # the peers warn of few permutations
    unit = exponential_unit()
    rows, hyppo_note = against_hyppo()
    pair, peers_note = two_scalars_and_plot()
    rows += [*at_scale(unit), pair, million_song_shape(), cold_start()]
    lines = [[*row[:4], "yes" if row[4] else "**no**"] for row in rows]
    table = markdown(["Work", "Time", "Measured", "Target", "Met"], lines)
    report(
        "speed", f"{table}\nOn {hardware()}, where U = {unit:.1f} s. {hyppo_note} {peers_note}\n"
    )
    report("variables", cost_by_variables())


if __name__ == "__main__":
    main()
