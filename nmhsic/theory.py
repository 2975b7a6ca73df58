"""The guarantee of Kalinke and Szabó (2023) for the Nyström estimator.

Here n is the number of rows, n′ that of landmarks, and M that of variables.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from nmhsic._api.reading import open_problem, warn_of_dropped_rows
from nmhsic._common.arrays import ArrayOrNumber, HostArray, to_host
from nmhsic._common.checks import check_choice, check_count, check_positive, check_probability
from nmhsic._common.options import NanPolicy, Seed
from nmhsic._common.random import random_rows, stream
from nmhsic._common.text import plain
from nmhsic._common.warnings import warn
from nmhsic._compute.resources import Resources
from nmhsic._data.tables import name_variables
from nmhsic._hsic.estimators.nystrom import Nystrom
from nmhsic.kernels import Linear
from nmhsic.kernels._fitting import KernelArgument

__all__ = ["ErrorBound", "error_bound", "suggest_landmarks"]

_ROWS_FOR_SPECTRA = 1000
"""The eigenvalues take time that is cubic in the rows, so they are estimated from this many."""


@dataclass(frozen=True, kw_only=True, repr=False)
class ErrorBound:
    """How far the Nyström estimate of HSIC (the root of `nmhsic.hsic`) can be from the truth.

    See Also
    --------
    error_bound : The function that returns it.
    """

    bound: float
    """The largest error."""
    probability: float
    """The probability with which the bound holds, 1 − (M + 1)δ."""
    n: int
    """The number of rows."""
    n_landmarks: int
    """The number of landmarks, n′, for which the bound is stated."""
    required_landmarks: int
    """The smallest n′ that meets the proposition's condition."""
    condition_met: bool
    """Whether n′ lies between that and n. If not, the bound guarantees nothing."""
    effective_dimensions: tuple[float, ...]
    """The effective dimensions at the proposition's λ: the joint one, then each variable's."""

    def to_dict(self) -> dict[str, Any]:
        """Return the fields, in plain values that strict JSON takes.

        Returns
        -------
        dict
            An entry for each field, under its name.
        """
        return plain(vars(self))

    def __repr__(self) -> str:
        claim = (
            f"With {self.n:,} rows and {self.n_landmarks:,} landmarks, the error in HSIC is at "
            f"most {self.bound:.3g} with probability {self.probability:.3g}."
        )
        caveat = (
            " This is not guaranteed: the condition on the landmarks is not met. It needs at "
            f"least {self.required_landmarks:,} of them, and no more than there are rows."
        )
        return claim + ("" if self.condition_met else caveat)


def error_bound(
    *variables: Any,
    n_landmarks: int | None = None,
    delta: float | None = None,
    kernel: KernelArgument = None,
    nan_policy: NanPolicy = "raise",
    rng: Seed = None,
) -> ErrorBound:
    """Evaluate the paper's error bound for Nyström M-HSIC, and warn if its condition fails.

    The covariance operators' spectra, and each kernel's largest value, are estimated from at
    most 1,000 random rows.

    Parameters
    ----------
    *variables, kernel, nan_policy, rng
        As for `nmhsic.independence_test`. The kernels must be bounded.
    n_landmarks : int, optional
        n′; by default 2√n.
    delta : float, optional
        δ, below 1/(M + 1). By default the bound holds with probability 0.95.

    Returns
    -------
    ErrorBound
        The bound, and whether its condition on the landmarks is met.

    Raises
    ------
    ValueError
        If a kernel is not bounded, ``delta`` is too large, or a variable cannot be used.

    See Also
    --------
    suggest_landmarks : Choose the number of landmarks from the rate of the bound.

    Notes
    -----
    The bound is on the error of HSIC itself, not of its square. It is usually far larger than the
    real error.

    References
    ----------
    Kalinke, F. and Szabó, Z. (2023). Nyström M-Hilbert-Schmidt independence criterion. *Conference
    on Uncertainty in Artificial Intelligence*, 1005–1015.

    Examples
    --------
    >>> import numpy as np, nmhsic
    >>> x, y = np.random.default_rng(0).normal(size=(2, 100_000))
    >>> nmhsic.theory.error_bound(x, y, n_landmarks=2000, rng=0).condition_met
    True
    """
    named = name_variables(variables)
    # The bound is a union over the mean embeddings: the joint one, and each variable's.
    n_embeddings = len(named) + 1
    delta = 0.05 / n_embeddings if delta is None else check_probability("delta", delta)
    if delta >= 1 / n_embeddings:
        raise ValueError(f"`delta` must be below 1/(M + 1) = {1 / n_embeddings:.3g}, not {delta}.")
    with open_problem(named, kernel, nan_policy, rng, Resources()) as problem:
        warn_of_dropped_rows(problem.sample)
        for (name, _), choice in zip(named, problem.requested, strict=True):
            if isinstance(choice, Linear):
                raise ValueError(f"The bound needs bounded kernels, but {name!r} has a linear one.")
        n = problem.n
        count = Nystrom.default_landmarks(n) if n_landmarks is None else n_landmarks
        count = check_count("n_landmarks", count)
        rows = random_rows(stream(problem.seed, "spectra"), n, _ROWS_FOR_SPECTRA)
        pairs = zip(problem.kernels, problem.points_at([rows] * len(named)), strict=True)
        grams = [to_host(fitted.gram(points, points)) for fitted, points in pairs]
        joint: ArrayOrNumber = math.prod(grams)
        spectra = [np.linalg.eigvalsh(gram).clip(0) / len(rows) for gram in (joint, *grams)]
    # A kernel's features lie within a ball whose radius is the root of its largest value.
    radii = [math.sqrt(np.diagonal(gram).max()) for gram in grams]
    radii.insert(0, math.prod(radii))

    terms = [
        _embedding_error(*arguments, n, count, delta)
        for arguments in zip(radii, spectra, strict=True)
    ]
    errors, dimensions = zip(*terms, strict=True)
    propagated = math.prod(a + error for a, error in zip(radii[1:], errors[1:], strict=True))
    required = _required_landmarks(radii, spectra, delta)
    result = ErrorBound(
        bound=errors[0] + propagated - radii[0],
        probability=1 - n_embeddings * delta,
        n=n,
        n_landmarks=count,
        required_landmarks=required,
        condition_met=required <= count <= n,
        effective_dimensions=dimensions,
    )
    if not result.condition_met:
        warn(repr(result))
    return result


def suggest_landmarks(
    n: int,
    *,
    decay: Literal["exponential", "polynomial"] = "exponential",
    gamma: float | None = None,
    c: float = 1.0,
    delta: float = 0.05,
) -> int:
    """Return the number of landmarks with which the paper's bound shrinks as 1/√n; at most n.

    Parameters
    ----------
    n : int
        The number of rows.
    decay : {"exponential", "polynomial"}
        How the kernels' eigenvalues decay. ``"exponential"`` suits Gaussian kernels on
        light-tailed data: the effective dimension is at most log(1 + c/λ)/β, and
        n′ = √n·log(√n·max(1/δ, c/6)). With ``"polynomial"`` it is at most c·λ^(−γ), and
        n′ = n^(1/(2 − γ))·log(n/δ).
    gamma : float, optional
        γ, in (0, 1]; needed for polynomial decay.
    c, delta : float
        The constants above, for kernels bounded by 1.

    Returns
    -------
    int
        The number of landmarks.

    Raises
    ------
    ValueError
        If ``gamma`` does not suit ``decay``, or a number is out of range.

    See Also
    --------
    error_bound : Evaluate the bound on a sample.

    Notes
    -----
    These counts serve the guarantee. A test usually keeps its power with far fewer.

    References
    ----------
    Kalinke, F. and Szabó, Z. (2023). Nyström M-Hilbert-Schmidt independence criterion. *Conference
    on Uncertainty in Artificial Intelligence*, 1005–1015.

    Examples
    --------
    >>> import nmhsic
    >>> nmhsic.theory.suggest_landmarks(1_000_000)
    9904
    """
    n, c, delta = check_count("n", n), check_positive("c", c), check_probability("delta", delta)
    check_choice("decay", decay, ("exponential", "polynomial"))
    if (gamma is None) != (decay == "exponential"):
        raise ValueError('`gamma` is needed for decay="polynomial", and only there.')
    if gamma is None:
        count = math.sqrt(n) * math.log(math.sqrt(n) * max(1 / delta, c / 6))
    elif check_positive("gamma", gamma) <= 1:
        count = n ** (1 / (2 - gamma)) * math.log(n / delta)
    else:
        raise ValueError(f"`gamma` must be at most 1, not {gamma}.")
    return min(math.ceil(count), n)


def _required_landmarks(radii: list[float], spectra: list[HostArray], delta: float) -> int:
    """Return the smallest n′ with n′ ≥ max(67, 12·radius²/largest eigenvalue)·log(n′/δ)."""
    pairs = zip(radii, spectra, strict=True)
    factor = max(67, *(12 * radius**2 / spectrum[-1] for radius, spectrum in pairs))
    required = math.ceil(factor)
    while required < (needed := factor * math.log(required / delta)):
        required = math.ceil(needed)
    return required


def _embedding_error(
    radius: float, spectrum: HostArray, n: int, count: int, delta: float
) -> tuple[float, float]:
    """Return the bound t₁ + t₂ + t₃ for one mean embedding, and the effective dimension in t₃.

    ``spectrum`` is the vector of the covariance operator's eigenvalues, and ``count`` is n′.
    """
    log_count, log_twelve = math.log(count / delta), math.log(12 / delta)
    dimension = float(np.sum(spectrum / (spectrum + 12 * radius**2 * log_count / count)))
    sampling = 2 * math.sqrt(2 * math.log(6 / delta) / n)
    subsampling = 4 * math.sqrt(3) * log_twelve / count
    projection = 12 * math.sqrt(3 * log_twelve * log_count * dimension) / count
    return radius * (sampling + subsampling + projection), dimension
