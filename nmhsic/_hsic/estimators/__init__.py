"""The estimators, by the names users give."""

from nmhsic._hsic.estimators.base import Estimator
from nmhsic._hsic.estimators.exact import Exact
from nmhsic._hsic.estimators.features import Features
from nmhsic._hsic.estimators.fourier import RandomFourier
from nmhsic._hsic.estimators.incomplete import Incomplete
from nmhsic._hsic.estimators.nfsic import Nfsic
from nmhsic._hsic.estimators.nystrom import Nystrom
from nmhsic._hsic.estimators.nystrom_features import NystromFeatures
from nmhsic._hsic.estimators.projected import Projected

ESTIMATORS: dict[str, type[Estimator]] = {
    estimator.name: estimator
    for estimator in (
        Exact,
        Features,
        Nystrom,
        Projected,
        NystromFeatures,
        RandomFourier,
        Nfsic,
        Incomplete,
    )
}
