"""Kernels that decay with Euclidean distance: Gaussian, Laplace and Matérn."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, ArrayOrNumber, as_float64, namespace, to_host
from nmhsic._common.checks import check_positive
from nmhsic._data.sample import Variable
from nmhsic.kernels._base import FittedKernel, Kernel
from nmhsic.kernels._distances import WIDE, median_distance, squared_distances

_LABELS = {0.5: "Laplace", 1.5: "Matern 3/2", 2.5: "Matern 5/2", math.inf: "Gaussian"}


@dataclass(frozen=True)
class FittedRadial(FittedKernel):
    """This is a Matérn kernel of the Euclidean distance. Points are centred, and in bandwidths."""

    smoothness: float
    """This is Matérn's ν: 1/2 gives the Laplace kernel, and infinity the Gaussian."""
    scale: float
    """This is the bandwidth."""
    centre: ArrayOrNumber
    """These are the columns' medians, of shape (width,), which `encode` subtracts."""
    reach: float
    """No row is farther than this from the centre."""
    units: Array | None = None
    """`Standardised` also divides the columns by these, of shape (width,)."""

    @classmethod
    def unit_gaussian(cls, reach: float) -> "FittedRadial":
        """Return the Gaussian kernel for points that are already centred and in bandwidths."""
        return cls(math.inf, scale=1.0, centre=0.0, reach=reach)

    @property
    def label(self) -> str:
        return _LABELS[self.smoothness]

    @property
    def bandwidth(self) -> float:
        return self.scale

    @property
    def is_gaussian(self) -> bool:
        return self.smoothness == math.inf

    def by_product(self, width: int, epsilon: float) -> bool:
        """Say whether distances may come from a matrix product, which errs by epsilon·reach²."""
        # The Laplace kernel has a cusp at 0, where it would magnify that error to its root.
        is_accurate = self.reach / self.scale < epsilon**-0.2 and self.smoothness > 0.5
        return width >= WIDE and is_accurate

    def encode(self, rows: Array) -> Array:
        points = as_float64(rows) - self.centre
        points /= self.scale if self.units is None else self.scale * self.units
        return points

    def gram(self, left: Array, right: Array) -> Array:
        xp = namespace(left)
        width = left.shape[1]
        by_product = width >= WIDE and self.by_product(width, xp.finfo(left.dtype).eps)
        squared = squared_distances(left, right, by_product)
        if self.is_gaussian:
            squared *= -0.5
            return xp.exp(squared)
        radius = xp.sqrt(2 * self.smoothness * squared)
        if self.smoothness == 0.5:
            return xp.exp(-radius)
        curvature = radius * radius / 3 if self.smoothness == 2.5 else 0
        return (1 + radius + curvature) * xp.exp(-radius)

    def diagonal(self, points: Array) -> Array:
        return namespace(points).ones_like(points[:, 0])

    def rescaled(self, factor: float) -> FittedKernel:
        return replace(self, scale=self.scale * factor)


def is_scalar(kernel: FittedKernel, variable: Variable) -> bool:
    """Say whether the variable is one column under a radial kernel, which needs few features."""
    return isinstance(kernel, FittedRadial) and variable.width == 1


@dataclass(frozen=True)
class _Radial(Kernel):
    """The radial kernels share the choice of a bandwidth, and differ only in their smoothness."""

    bandwidth: float | None = None
    _domain = "numbers"

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            check_positive("bandwidth", self.bandwidth)

    @property
    def _smoothness(self) -> float:
        raise NotImplementedError

    def _fit(self, variable: Variable, rows: Array) -> FittedRadial:
        """Centre on the columns' medians, and choose a bandwidth unless the user has set one."""
        rows = as_float64(rows)
        centre = namespace(rows).sort(rows, axis=0)[rows.shape[0] // 2, :]
        median = median_distance(rows - centre) if self.bandwidth is None else (0.0, False)
        return self._fit_at(variable, centre, *median)

    def _fit_at(
        self, variable: Variable, centre: Array, distance: float, is_tied: bool
    ) -> FittedRadial:
        """Finish the fit, from the columns' medians and what `median_distance` gave."""
        middle = to_host(centre)
        reach = math.hypot(*np.maximum(variable.high - middle, middle - variable.low))
        scale = self.bandwidth
        if scale is None:
            # Values too rare to be among the sampled rows still show in the variable's range.
            scale = self._default_bandwidth(distance or reach, is_tied)
        if not reach / scale < 1e150:
            raise ValueError(
                f"Variable {variable.name!r} spans more than 1e150 bandwidths, so its squared "
                "distances overflow. Check it for sentinel values, or transform it."
            )
        return FittedRadial(self._smoothness, float(scale), centre, reach)

    def _default_bandwidth(self, distance: float, is_tied: bool) -> float:
        """Turn the median distance into a bandwidth.

        ``is_tied`` says that most distances were zero. The R bridge then follows dHSIC's own rule.
        """
        return distance / math.sqrt(2)


@dataclass(frozen=True)
class Gaussian(_Radial):
    """The Gaussian kernel exp(−‖x − x′‖² / (2σ²)), the default for numbers.

    Parameters
    ----------
    bandwidth : float, optional
        σ, in the variable's units (seconds, for dates and durations). By default σ² is half
        the upper median of the squared distances among at most 1,000 random rows. If most of
        those are zero, it is half the median of the others.

    Raises
    ------
    ValueError
        If ``bandwidth`` is not a positive, finite number.

    See Also
    --------
    Standardised : For a variable whose columns have different units.
    Matern : Rougher kernels of the distance.

    Notes
    -----
    The default bandwidth is the median heuristic, in the form of Pfister and others (2018).

    References
    ----------
    Pfister, N., Bühlmann, P., Schölkopf, B. and Peters, J. (2018). Kernel-based tests for joint
    independence. *Journal of the Royal Statistical Society B* 80, 5–31.

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> x, y = np.random.default_rng(0).normal(size=(2, 100))
    >>> nmhsic.independence_test(x, y, kernel=nmhsic.kernels.Gaussian(0.5), rng=0).bandwidths
    (0.5, 0.5)
    """

    @property
    def _smoothness(self) -> float:
        return math.inf


@dataclass(frozen=True)
class Laplace(_Radial):
    """The Laplace kernel exp(−‖x − x′‖ / σ), with the Euclidean norm.

    Parameters
    ----------
    bandwidth : float, optional
        σ; by default chosen as for `Gaussian`.

    Raises
    ------
    ValueError
        If ``bandwidth`` is not a positive, finite number.

    See Also
    --------
    Matern : The family in which this kernel has ν = 1/2.

    Notes
    -----
    Some libraries give this name to the kernel of the L1 norm. The two agree on one column.

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> x, y = np.random.default_rng(0).normal(size=(2, 100))
    >>> nmhsic.independence_test(x, y, kernel=nmhsic.kernels.Laplace(), rng=0).kernels
    ('Laplace', 'Laplace')
    """

    @property
    def _smoothness(self) -> float:
        return 0.5


@dataclass(frozen=True)
class Matern(_Radial):
    """The Matérn kernel, in r = √(2ν) ‖x − x′‖ / σ.

    It is e⁻ʳ for ν = 1/2, (1 + r) e⁻ʳ for ν = 3/2 and (1 + r + r²/3) e⁻ʳ for ν = 5/2.

    Parameters
    ----------
    bandwidth : float, optional
        σ; by default chosen as for `Gaussian`.
    nu : {0.5, 1.5, 2.5}, default 1.5
        The smoothness ν.

    Raises
    ------
    ValueError
        If ``bandwidth`` is not a positive, finite number, or ``nu`` has another value.

    See Also
    --------
    Laplace : The case ν = 1/2.
    Gaussian : The limit as ν grows.

    References
    ----------
    Rasmussen, C. E. and Williams, C. K. I. (2006). *Gaussian Processes for Machine Learning*,
    section 4.2. MIT Press.

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> x, y = np.random.default_rng(0).normal(size=(2, 100))
    >>> nmhsic.independence_test(x, y, kernel=nmhsic.kernels.Matern(nu=2.5), rng=0).kernels
    ('Matern 5/2', 'Matern 5/2')
    """

    nu: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"`nu` must be 0.5, 1.5 or 2.5, not {self.nu!r}.")

    @property
    def _smoothness(self) -> float:
        return self.nu
