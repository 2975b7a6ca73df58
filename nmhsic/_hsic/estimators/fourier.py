"""RFF-HSIC: the cross-covariance of two variables' random Fourier features (Zhang et al. 2018)."""

import functools
import math

import numpy as np

from nmhsic._common.arrays import Array
from nmhsic._common.random import stream
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.problem import require_memory
from nmhsic._features.feature_map import LandmarkFeatures
from nmhsic._hsic.estimators.nystrom_features import NystromFeatures
from nmhsic.kernels._radial import FittedRadial

_MOST_DEFAULT_FREQUENCIES = 128
"""The cross-covariance costs four times the square of this in each row."""


class RandomFourier(NystromFeatures):
    """The statistic of `NystromFeatures`, on random Fourier features.

    ``n_landmarks`` counts the frequencies, each of which gives a cosine and a sine.
    """

    name = "rff"
    takes = ("n_landmarks",)

    @classmethod
    def default_landmarks(cls, n: int) -> int:
        return min(math.ceil(2 * math.sqrt(n)), _MOST_DEFAULT_FREQUENCIES)

    def _feature_maps(self, count: int) -> list[LandmarkFeatures]:
        problem, backend = self.problem, self.problem.backend
        subject = f"Working with {count:,} frequencies"
        require_memory(problem, 8 * 8 * (2 * count) ** 2, subject, "fewer `n_landmarks`")
        self.n_landmarks = count
        rng = stream(problem.seed, "frequencies")
        maps = []
        for kernel, variable in zip(problem.kernels, problem.sample.variables, strict=True):
            if not isinstance(kernel, FittedRadial):
                raise ValueError(
                    f'The "rff" estimator needs a Gaussian, Laplace or Matern kernel, but variable '
                    f'{variable.name!r} has the {kernel.label} one. Use "nystrom-features".'
                )
            frequencies = rng.standard_normal((count, variable.width))
            if not kernel.is_gaussian:  # a Matérn spectrum is Student's t
                dof = 2 * kernel.smoothness
                frequencies /= np.sqrt(rng.chisquare(dof, (count, 1)) / dof)
            evaluate = functools.partial(_cosines_and_sines, backend, backend.upload(frequencies))
            # The features of the kernel's centre, which is a typical row.
            maps.append(LandmarkFeatures(evaluate, 2 * count, np.repeat([count**-0.5, 0.0], count)))
        return maps


def _cosines_and_sines(backend: ArrayBackend, frequencies: Array, points: Array) -> Array:
    """Return features of shape (2·frequencies, rows), for points of shape (rows, columns)."""
    xp = backend.xp
    phases = backend.working(frequencies @ points.T)
    return xp.concat([xp.cos(phases), xp.sin(phases)]) / math.sqrt(frequencies.shape[0])
