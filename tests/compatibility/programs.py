"""Programs that a user of a release could have written, using only what that release offered.

`python -m tests.compatibility.programs FOLDER`, with a release installed, records their output.
A recorded folder is never rewritten.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import nmhsic
from nmhsic.kernels import Discrete, Gaussian, Laplace, Linear, Matern, Precomputed

NULLS = {
    "exact": ["permutation", "bootstrap", "shift", "gamma", "spectral"],
    "nystrom": ["permutation", "spectral"],
    "projected": ["permutation", "shift", "spectral"],
    "nystrom-features": ["permutation", "shift", "spectral"],
    "rff": ["permutation", "shift", "spectral"],
    "nfsic": ["permutation", "spectral"],
    "incomplete": ["wild-bootstrap"],
}
KERNELS = [Gaussian(), Gaussian(2.0), Laplace(0.5), Matern(nu=2.5), Linear(), Discrete()]


def table(n, *columns):
    rng = np.random.default_rng(n)
    cause = rng.normal(size=n)
    latent = rng.normal(size=(7, n)) + 1.5 * n**-0.25 * cause
    everything = {
        "a": latent[0],
        "b": np.exp(latent[1]),
        "c": latent[2].round(),
        "d": latent[3],
        "label": np.array(["low", "middle", "high"])[np.digitize(latent[4], [-0.5, 0.5])],
        "wide": np.column_stack([latent[5], rng.normal(size=(n, 8))]),
    }
    return {name: everything[name] for name in columns}


def tests():
    """By name: the rows, the columns and the options of a test with a named estimator and null."""
    cases = {}
    for estimator, nulls in NULLS.items():
        shapes = [(200, "a b"), (200, "wide d")]
        if estimator != "exact":
            shapes += [(2500, "a b"), (21_000, "wide d")]
        if estimator in ("exact", "nystrom", "projected"):
            shapes += [(200, "a b c d label wide")]
        if estimator in ("nystrom", "projected"):
            shapes += [(2500, "a c label")]
        if estimator == "nystrom-features":
            shapes += [(2500, "label b")]
        for null in nulls:
            for n, columns in shapes:
                options = {"estimator": estimator, "null": null}
                options |= {"n_landmarks": 150} if n > 20_000 and estimator != "nfsic" else {}
                cases[f"{estimator}, {null}, {n} x {columns}"] = (n, columns, options)
    variants = {
        "pairwise": {"estimator": "exact", "pairwise": True},
        "aggregate": {"estimator": "exact", "aggregate": True},
        "redraw": {"estimator": "nystrom", "redraw_landmarks": True},
        "landmarks": {"estimator": "projected", "landmarks": range(30)},
        "kernels": {"estimator": "exact", "kernel": KERNELS[2:5]},
    }
    for name, options in variants.items():
        cases[name] = (200, "a b d", options | {"null": "permutation"})
    return cases


def run_test(n, columns, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        data = table(n, *columns.split())
        return nmhsic.independence_test(data, n_resamples=39, rng=5, **options)


def numbers_of(result):
    return [result.statistic, result.log_pvalue, result.critical_value]


def estimates():
    data = table(300, "a", "b", "d")
    a, b, d = data.values()
    found = {name: nmhsic.hsic(a, b, estimator=name, rng=5) for name in NULLS if name != "nfsic"}
    for name in ("exact", "nystrom-features"):
        found[f"kpcc, {name}"] = nmhsic.kpcc(a, b, given=d, estimator=name, rng=5)
    large = table(30_000, "a", "b")
    found["bound"] = nmhsic.theory.error_bound(large, n_landmarks=3000, rng=5).bound
    found["landmarks"] = nmhsic.theory.suggest_landmarks(10**6)
    return found


def stored_objects():
    cause, noise, more = np.random.default_rng(0).uniform(-1, 1, size=(3, 200))
    chain = {"x": cause, "y": 3 * cause**2 + noise}
    chain["z"] = 2 * np.sin(2 * chain["y"]) + more
    cases = tests()
    return {
        "permutation": run_test(*cases["exact, permutation, 200 x a b"]),
        "spectral": run_test(*cases["nystrom, spectral, 2500 x a c label"]),
        "pairwise": run_test(*cases["pairwise"]),
        "aggregate": run_test(*cases["aggregate"]),
        "groups": run_test(200, "a b", {"groups": np.arange(200) % 4}),
        "graph": nmhsic.causal.discover(chain, n_resamples=39, rng=5),
        "ranking": nmhsic.causal.rank_dags(chain, "complete", rng=5),
        "bound": nmhsic.theory.error_bound(table(30_000, "a", "b"), n_landmarks=3000, rng=5),
        "kernels": [*KERNELS, Precomputed()],
    }


def record(folder):
    stored = stored_objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored, protocol=4))
    output = {
        "tests": {name: numbers_of(run_test(*case)) for name, case in tests().items()},
        "estimates": estimates(),
        "reports": {name: repr(value) for name, value in stored.items()},
    }
    (folder / "output.json").write_text(json.dumps(output, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
