"""The estimate of HSIC, without a test."""

from nmhsic._procedures.joint.plain import prepare, reported
from nmhsic._procedures.joint.plan import plan_statistic
from nmhsic._procedures.options import EstimatorOptions
from nmhsic._procedures.reading import Inputs


def estimate_hsic(inputs: Inputs, options: EstimatorOptions) -> float:
    sample = inputs.sample
    plan = plan_statistic(sample, options)
    if inputs.is_trivial:
        return 0.0
    work = plan.estimator.work(sample.n, len(sample.variables), plan.request, 0)
    return reported(prepare(plan, inputs.problem(work, plan.collect))) / sample.n
