"""A sample with its kernels and its backend: everything an estimator works on."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray, on_device_of
from nmhsic._common.blas import one_blas_thread
from nmhsic._common.runner import Runner
from nmhsic._compute import blocks, for_work
from nmhsic._compute.array import ArrayBackend
from nmhsic._compute.resources import Resources
from nmhsic._data.sample import MemorySample, Sample, Sums
from nmhsic.kernels._base import FittedKernel, Kernel
from nmhsic.kernels._fitting import Pilot, fit_kernels
from nmhsic.kernels._radial import is_scalar
from nmhsic.kernels._standardised import warn_of_units


@dataclass(frozen=True)
class Problem:
    """A problem joins a sample, its fitted kernels, a backend and the seed of the call.

    Variables are known by their positions m. A variable's *rows* are its values, of shape
    (n, width). Its *points* are those rows as its kernel has encoded them, in the same shape.
    """

    sample: Sample
    requested: Sequence[Kernel]
    """These are the variables' kernels as the user asked for them, before they were fitted."""
    kernels: Sequence[FittedKernel]
    pilot: Pilot
    backend: ArrayBackend
    seed: int

    @classmethod
    def of(
        cls, sample: Sample, requested: Sequence[Kernel], seed: int, resources: Resources
    ) -> "Problem":
        """Fit the kernels to some random rows of each variable."""
        pilot = Pilot(sample, seed)
        kernels = fit_kernels(pilot, requested)
        backend = resources.backend(sample.like, all(kernel.is_thread_safe for kernel in kernels))
        return cls(sample, requested, kernels, pilot, backend, seed)

    @property
    def is_trivial(self) -> bool:
        """Say whether fewer than two variables vary, so that independence holds by definition."""
        return sum(not variable.is_constant for variable in self.sample.variables) < 2

    @property
    def n(self) -> int:
        return self.sample.n

    @property
    def n_variables(self) -> int:
        return len(self.kernels)

    @property
    def group_sizes(self) -> HostArray:
        """Return the number of rows in each group. Rows without groups count as one group."""
        sizes = self.sample.group_sizes
        return np.array([self.n]) if sizes is None else sizes

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self.sample, MemorySample)

    @property
    def fits_in_memory(self) -> bool:
        """Say whether the rows are in one place, or would fit in a quarter of `max_memory`."""
        columns = sum(variable.width for variable in self.sample.variables) + 1
        return self.is_in_memory or 4 * 8 * self.n * columns <= self.backend.max_memory

    def is_scalar(self, m: int) -> bool:
        """Say whether variable m is one column of numbers under a radial kernel."""
        return is_scalar(self.kernels[m], self.sample.variables[m])

    def in_memory(self) -> "Problem":
        """Return the problem with all its rows collected from Dask, whatever their size."""
        return self if self.is_in_memory else replace(self, sample=self.sample.gathered())

    def collected_if_it_fits(self) -> "Problem":
        return self.in_memory() if self.fits_in_memory else self

    def for_work(self, work: float) -> "Problem":
        """Put the problem on the backend that suits so many table look-ups."""
        return replace(self, backend=for_work(self.backend, work))

    def rescaled(self, factors: Sequence[float]) -> "Problem":
        """Multiply each variable's bandwidth by its factor."""
        pairs = zip(self.kernels, factors, strict=True)
        return replace(self, kernels=[kernel.rescaled(factor) for kernel, factor in pairs])

    def select(self, positions: Sequence[int], sample: Sample | None = None) -> "Problem":
        """Keep the variables at ``positions``, with their fitted kernels.

        A ``sample``, if one is passed, must hold just those variables, and may have other groups.
        """
        sample = sample or self.sample.only(positions)
        return replace(
            self,
            sample=sample,
            requested=[self.requested[m] for m in positions],
            kernels=[self.kernels[m] for m in positions],
            pilot=Pilot(sample, self.seed),
        )

    def all_groups(self) -> HostArray | None:
        """Return each row's group number, of shape (n,), or None without groups or on Dask."""
        return self.sample.groups if isinstance(self.sample, MemorySample) else None

    def all_points(self) -> list[Array]:
        """Return each variable's points, of shape (n, width)."""
        if not isinstance(self.sample, MemorySample):
            raise TypeError("Dask input cannot be held in one place.")
        return _encode(self.kernels, self.sample.arrays)

    def points_at(self, rows: Sequence[HostArray]) -> list[Array]:
        """Return each variable's points at its own vector of row numbers."""
        return _encode(self.kernels, self.sample.take(rows))

    def restricted(self, rows: Sequence[HostArray]) -> "Problem":
        """Return the problem on some rows of each variable, collected in one place."""
        return replace(self, sample=self.sample.collect(rows))

    def without(self, rows: HostArray | None) -> "Problem":
        """Return the problem without these rows, which a test holds in place as landmarks."""
        if rows is None:
            return self
        self.check_rows_are_left(rows)
        return replace(self, sample=self.sample.without(rows))

    def free_rows(self, held_rows: HostArray) -> HostArray:
        """Return the numbers of the rows that are not held, and so may be permuted."""
        self.check_rows_are_left(held_rows)
        return np.delete(np.arange(self.n), held_rows)

    def check_rows_are_left(self, held_rows: HostArray) -> None:
        if self.n - len(held_rows) < 2:
            raise ValueError(
                f"A test holds its {len(held_rows):,} landmark rows in place, which leaves none of "
                f'the {self.n:,} rows to permute. Use fewer landmarks, or estimator="exact".'
            )

    def on_this_thread(self) -> "Problem":
        """Return the problem without threads or progress bars, for use inside another's task."""
        return replace(self, backend=replace(self.backend, runner=Runner()))

    def sum_blocks(
        self,
        summarise: Callable[[list[Array], Array | None], Sums],
        width: int,
        wanted_rows: int = 256,
    ) -> Sums:
        """Add up ``summarise`` over blocks of rows, in one pass, as `blocks.sum_blocks` does.

        ``summarise`` takes each variable's points, of shape (rows, columns), and the rows' group
        numbers, of shape (rows,), or None without groups.
        """
        kernels, is_grouped = self.kernels, self.sample.is_grouped

        def of_block(block: list[Array]) -> Sums:
            return summarise(_encode(kernels, block), block[-1][:, 0] if is_grouped else None)

        return blocks.sum_blocks(self.sample, self.backend, of_block, width, wanted_rows)


def require_memory(problem: Problem, needed: float, subject: str, instead: str) -> None:
    """Refuse ``subject`` if it needs more bytes than allowed, and advise what to use instead."""
    problem.backend.require_memory(needed, f"{subject} on {problem.n:,} rows", instead)


def refuse_indefinite_kernels(problem: Problem) -> None:
    for variable, kernel in zip(problem.sample.variables, problem.kernels, strict=True):
        if kernel.exceeds_its_diagonal:
            raise ValueError(
                f"The kernel of variable {variable.name!r} is far from positive definite: it "
                "has values larger in size than its diagonal. Only the plain test and the "
                'estimate with estimator="exact" take such a kernel.'
            )


@contextlib.contextmanager
def computing(sample: Sample) -> Iterator[None]:
    """Set up the threads and the device for the work on a sample."""
    # Kernel values far below 1e-308 are meant to become zero.
    with one_blas_thread(), on_device_of(sample.like), np.errstate(under="ignore"):
        yield


def check_units(problem: Problem) -> None:
    for m, variable in enumerate(problem.sample.variables):
        if variable.width > 1:
            warn_of_units(variable, problem.requested[m], problem.pilot.in_any_order(m))


def _encode(kernels: Sequence[FittedKernel], arrays: Sequence[Array]) -> list[Array]:
    """Encode each variable's rows for its kernel, leaving out the group numbers that may follow."""
    return [kernel.encode(rows) for kernel, rows in zip(kernels, arrays, strict=False)]
