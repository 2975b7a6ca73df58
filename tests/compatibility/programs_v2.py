"""Programs that use what the second release added: maps, interactions and conditional tests.

`python -m tests.compatibility.programs_v2 FOLDER`, with that release installed, records them.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np

import nmhsic
from tests.compatibility import programs


def tests():
    """As in `programs.tests`. Each names its kernel, its estimator or its null."""
    features = {"estimator": "features"}
    many = "a b c d label wide"
    cases = {
        f"features, {null}, {n} x {columns}": (n, columns, features | {"null": null})
        for null in ("permutation", "shift", "spectral")
        for n, columns in [(300, "a b"), (2500, "label b"), (2500, "a c label")]
    }
    for null in ("permutation", "spectral"):
        for n in (200, 2500):
            named = {"estimator": "projected", "null": null}
            cases[f"interactions, {null}, {n}"] = (n, many, named | {"interactions": True})
            groups = {"groups": np.arange(n) % 4}
            cases[f"groups, {null}, {n}"] = (n, "a b", features | {"null": null} | groups)
    for n in (200, 2500):
        cases[f"own kernel, {n}"] = (n, "a b", {"kernel": "gaussian"})
        cases[f"own kernels, many, {n}"] = (n, "a b c d wide", {"kernel": "gaussian"})
    return cases


def with_gaps(n):
    data = programs.table(n, "a", "b", "c", "d")
    data["a"][::7], data["d"][::11] = np.nan, np.nan
    return data


def maps():
    """The statistics, strengths and log p-values of maps with the user's own kernel."""
    options = {"kernel": "gaussian", "nan_policy": "omit", "n_resamples": 99, "rng": 5}
    cases = {
        "pairs": (with_gaps(1500), {}),
        "triples": (with_gaps(300), {"order": 3}),
        "groups": (with_gaps(1500), {"groups": np.arange(1500) % 3, "target": "b"}),
    }
    return {
        f"{name}: {' '.join(row['variables'])}: {key}": row[key]
        for name, (data, more) in cases.items()
        for row in nmhsic.dependence_map(data, **options, **more).to_dict()["subsets"]
        for key in ("statistic", "strength", "log_pvalue")
    }


def stored_objects():
    data = programs.table(300, "a", "b", "c", "d", "label")
    a, b, c, *_ = data.values()
    return programs.stored_objects() | {
        "default pair": nmhsic.independence_test(a, b, rng=5),
        "interactions": nmhsic.independence_test(data, rng=5),
        "conditional": nmhsic.conditional_test(a, b, given=c, rng=5),
        "map": nmhsic.dependence_map(data | {"one": np.ones(300)}, order=3, rng=5),
        "map with a target": nmhsic.dependence_map(data, target="a", correction="bh", rng=5),
        "standardised": nmhsic.kernels.Standardised(),
    }


def record(folder):
    stored = stored_objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored, protocol=4))
    output = {
        "tests": {
            name: programs.numbers_of(programs.run_test(*case)) for name, case in tests().items()
        },
        "maps": maps(),
        "reports": {name: repr(value) for name, value in stored.items()},
        "dicts": {
            name: value.to_dict() for name, value in stored.items() if hasattr(value, "to_dict")
        },
    }
    (folder / "output.json").write_text(json.dumps(output) + "\n", encoding="utf-8")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
