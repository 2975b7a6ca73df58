"""dHSIC's pairwise variant: a chain of two-variable tests with a Bonferroni correction."""

import math
from dataclasses import replace

from nmhsic._procedures.joining import join_variables
from nmhsic._procedures.joint.procedure import joint_test
from nmhsic._procedures.options import EstimatorOptions, NullOptions
from nmhsic._procedures.reading import Inputs
from nmhsic._procedures.result import IndependenceResult
from nmhsic.kernels._linear import Linear
from nmhsic.kernels._radial import _Radial


def pairwise_test(
    inputs: Inputs, options: EstimatorOptions, test: NullOptions
) -> IndependenceResult:
    """Each variable, from the last to the second, against all those before it joined into one."""
    count = len(inputs.fitted)
    each = replace(test, alpha=test.alpha / (count - 1))
    comparisons = []
    for j in range(count - 1, 0, -1):
        pair = join_variables(inputs, [[j], range(j)], side_by_side=(_Radial, Linear))
        comparisons.append(joint_test(replace(pair, seed=inputs.seed + j), options, each))
    strongest = min(comparisons, key=lambda result: result.log_pvalue)
    return replace(
        strongest,
        pvalue=min(1.0, strongest.pvalue * (count - 1)),
        log_pvalue=min(0.0, strongest.log_pvalue + math.log(count - 1)),
        alpha=test.alpha,
        names=tuple(variable.name for variable in inputs.sample.variables),
        kernels=tuple(kernel.label for kernel in inputs.fitted),
        bandwidths=tuple(kernel.bandwidth for kernel in inputs.fitted),
        comparisons=tuple(comparisons),
    )
