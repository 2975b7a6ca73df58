import numpy as np

from nmhsic._input.tables import name_variables
from nmhsic._testing.inputs import open_inputs
from nmhsic._testing.options import Resources

ESTIMATORS_FOR_ANY_M = ["exact", "nystrom", "projected"]
ESTIMATORS = [*ESTIMATORS_FOR_ANY_M, "nystrom-features", "rff", "nfsic", "incomplete"]


def problem_of(*variables, kernel=None, **resources):
    named = name_variables(variables)
    with open_inputs(named, kernel, "raise", 0, Resources(**resources)) as inputs:
        return inputs.problem(work=0)


def dependent(rng, n, widths, strength=0.7):
    cause = rng.normal(size=(n, 1))
    return [rng.normal(size=(n, width)) + strength * cause for width in widths]


def random_orders(rng, count, n_variables, n):
    return rng.permuted(np.tile(np.arange(n), (count, n_variables - 1, 1)), axis=2)


def autoregressive(rng, n, coefficient=0.9):
    from scipy.signal import lfilter

    return lfilter([1.0], [1.0, -coefficient], rng.normal(size=n + 100))[100:]
