import tracemalloc

import numpy as np
from scipy import special

from nmhsic._api.reading import open_design, open_problem
from nmhsic._compute.resources import Resources
from nmhsic._data.tables import Arguments, name_variables
from nmhsic._scores.engine import Engine
from nmhsic._scores.structure import Structure
from tests import naive

ESTIMATORS_FOR_ANY_M = ["exact", "nystrom", "projected"]
ESTIMATORS = [*ESTIMATORS_FOR_ANY_M, "nystrom-features", "rff", "nfsic", "incomplete"]


def problem_of(*variables, kernel=None, groups=None, **resources):
    named = name_variables(variables)
    with open_problem(named, kernel, "raise", 0, Resources(**resources), groups) as problem:
        return problem.for_work(0)


def engine_of(*variables, time=None, lags=None, clusters=None, **conditions):
    arguments = Arguments(variables)
    structure = Structure.of(arguments, time=time, lags=lags, clusters=clusters, **conditions)
    with open_design(arguments, structure, None, "omit", 0, Resources()) as (design, _):
        return Engine(design)


def dependent(rng, n, widths, strength=0.7):
    cause = rng.normal(size=(n, 1))
    return [rng.normal(size=(n, width)) + strength * cause for width in widths]


def random_orders(rng, count, n_variables, n):
    return rng.permuted(np.tile(np.arange(n), (count, n_variables - 1, 1)), axis=2)


def autoregressive(rng, n, coefficient=0.9):
    from scipy.signal import lfilter

    return lfilter([1.0], [1.0, -coefficient], rng.normal(size=n + 100))[100:]


def mixed_columns(rng, n, kinds):
    """Dependent columns and their kernels: 0 is a number, and k a category with up to k levels."""
    columns, kernels = [], []
    for x, levels in zip(dependent(rng, n, [1] * len(kinds)), kinds, strict=True):
        columns.append(np.floor(levels * special.ndtr(x) ** 2) / 4 if levels else x)
        kernels.append("discrete" if levels else "gaussian")
    return columns, kernels


def grams_of(columns, kernels):
    pairs = zip(columns, kernels, strict=True)
    return [(x == x.T) * 1.0 if kernel == "discrete" else naive.gaussian(x) for x, kernel in pairs]


def peak_bytes(call):
    call()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
