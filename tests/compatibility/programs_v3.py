"""Programs that use what the third release added: series, clusters, shapes and checks.

`python -m tests.compatibility.programs_v3 FOLDER`, with that release installed, records them.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import nmhsic
from tests.compatibility import programs, programs_v2


def tests():
    """As in `programs.tests`. Each names its estimator and null, or turns the interactions off."""
    cases = {
        f"plain, {n} x {columns}": (n, columns, {"interactions": False})
        for n in (80, 300, 1000, 2500)
        for columns in ("a b", "a c label", "a b c d", "wide d", "a b c d label wide")
    }
    for n in (300, 2500):
        groups = {"groups": np.arange(n) % 4}
        cases[f"plain, groups, {n}"] = (n, "a b", {"interactions": False} | groups)
        for null in ("permutation", "spectral", "shift"):
            for estimator in ("features", "projected"):
                named = {"estimator": estimator, "null": null}
                name = f"{estimator}, {null}, {n}"
                cases[f"interactions, {name}"] = (n, "a b label", named | {"interactions": True})
                cases[f"groups, {name}"] = (n, "a label", named | groups)
            both = {"estimator": "projected", "null": null, "interactions": True} | groups
            cases[f"interactions, groups, {null}, {n}"] = (n, "a b c d", both)
    return cases


def series(n=400):
    """The square of a's shock moves b two steps later, and c follows a at once."""
    shocks = np.random.default_rng(n).normal(size=(4, n + 2))
    shocks[1, 2:] += 0.6 * shocks[0, :-2] ** 2
    shocks[2] += 0.5 * shocks[0]
    return dict(zip("abcd", shocks[:, 2:].cumsum(axis=1), strict=True))


def stored_objects():
    data, walks = programs.table(400, "a", "b", "c", "d", "label", "wide"), series()
    a, b, c, d, label, wide = data.values()
    single = {name: data[name] for name in ("a", "b", "c", "label")}
    clusters, options = np.arange(400) // 5, {"rng": 5}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return programs_v2.stored_objects() | {
            "shape": nmhsic.independence_test(a, a**2 + d, **options),
            "pair in groups": nmhsic.independence_test(a, d, groups=label, **options),
            "links": nmhsic.independence_test(wide, wide[:, 3] + d, **options),
            "skipped": nmhsic.independence_test(single | {"one": np.ones(400)}, **options),
            "time": nmhsic.independence_test(walks, time=True, **options),
            "clusters": nmhsic.independence_test(single, clusters=clusters, **options),
            "check": nmhsic.conditional_test(a, a + b, given={"c": c, "d": d}, **options),
            "lead": nmhsic.conditional_test(walks, given="d", time=True, **options),
            "given clusters": nmhsic.conditional_test(a, b, given=d, clusters=clusters, **options),
            "map of series": nmhsic.dependence_map(walks, time=True, **options),
            "map of clusters": nmhsic.dependence_map(single, clusters=clusters, **options),
            "partial map": nmhsic.dependence_map(single, given=d, **options),
            "suspect map": nmhsic.dependence_map(walks, **options),
        }


def record(folder):
    stored = stored_objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored, protocol=4))
    output = {
        "tests": {
            name: programs.numbers_of(programs.run_test(*case)) for name, case in tests().items()
        },
        "reports": {name: repr(value) for name, value in stored.items()},
        "dicts": {
            name: value.to_dict() for name, value in stored.items() if hasattr(value, "to_dict")
        },
    }
    (folder / "output.json").write_text(json.dumps(output) + "\n", encoding="utf-8")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
