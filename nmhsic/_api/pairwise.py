"""dHSIC's pairwise variant: a chain of two-variable tests with a Bonferroni correction.

It follows Pfister, Bühlmann, Schölkopf and Peters (2018).
"""

from dataclasses import replace

from nmhsic._api.named import joint_test
from nmhsic._compute.problem import Problem
from nmhsic._hsic.joining import join_variables
from nmhsic._hsic.options import Options
from nmhsic._inference.combining import bonferroni
from nmhsic._inference.evidence import Evidence
from nmhsic._results.independence import IndependenceResult
from nmhsic.kernels._linear import Linear
from nmhsic.kernels._radial import _Radial


def pairwise_test(problem: Problem, options: Options) -> IndependenceResult:
    """Test each variable, from the last to the second, against all those before it joined."""
    share = 1 / (problem.n_variables - 1)
    each = replace(options, alpha=options.alpha / (problem.n_variables - 1))
    comparisons = []
    for j in range(problem.n_variables - 1, 0, -1):
        pair = join_variables(problem, [[j], range(j)], side_by_side=(_Radial, Linear))
        comparisons.append(joint_test(replace(pair, seed=problem.seed + j), each))
    best = min(comparisons, key=lambda result: result.log_pvalue)
    corrected = bonferroni(Evidence(best.pvalue, best.log_pvalue, best.null), share)
    return replace(
        best,
        pvalue=corrected.pvalue,
        log_pvalue=corrected.log_pvalue,
        alpha=options.alpha,
        names=tuple(variable.name for variable in problem.sample.variables),
        kernels=tuple(kernel.label for kernel in problem.kernels),
        bandwidths=tuple(kernel.bandwidth for kernel in problem.kernels),
        comparisons=tuple(comparisons),
    )
