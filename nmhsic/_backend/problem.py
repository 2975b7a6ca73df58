"""A sample with its kernels and its backend: everything an estimator works on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from nmhsic._backend.array import ArrayBackend
from nmhsic._common.arrays import Array, HostArray, spans
from nmhsic._common.runner import Runner
from nmhsic._input.sample import MemorySample, Sample, Sums, add_sums
from nmhsic.kernels._base import FittedKernel

_BLOCKS_PER_TASK = 16
_FEWEST_ROWS_PER_BLOCK = 256


@dataclass(frozen=True)
class Problem:
    sample: Sample
    kernels: Sequence[FittedKernel]
    backend: ArrayBackend
    seed: int

    @property
    def n(self) -> int:
        return self.sample.n

    @property
    def n_variables(self) -> int:
        return len(self.kernels)

    def all_points(self) -> list[Array]:
        """Every row, encoded for its kernel."""
        if not isinstance(self.sample, MemorySample):
            raise TypeError("Dask input cannot be held in one place.")
        return _encode(self.kernels, self.sample.arrays)

    def points_at(self, rows: Sequence[HostArray]) -> list[Array]:
        return _encode(self.kernels, self.sample.take(rows))

    def restricted(self, rows: Sequence[HostArray]) -> "Problem":
        """The problem on some rows of each variable, collected in one place."""
        return replace(self, sample=self.sample.collect(rows))

    def on_this_thread(self) -> "Problem":
        return replace(self, backend=replace(self.backend, runner=Runner()))

    def sum_blocks(self, summarise: Callable[[list[Array]], Sums], width: int) -> Sums:
        """One pass over the rows, in blocks sized for ``width`` temporary values per row."""
        kernels = self.kernels
        width = max(width, sum(variable.width for variable in self.sample.variables))
        block_rows = max(self.backend.tile // width, _FEWEST_ROWS_PER_BLOCK)
        # Dask has its own threads and its own progress bars.
        runner = self.backend.runner if isinstance(self.sample, MemorySample) else Runner()

        def sum_partition(arrays: list[Array]) -> Sums:
            def run(task: list[slice]) -> Sums:
                blocks = ([array[rows, :] for array in arrays] for rows in task)
                return add_sums(summarise(_encode(kernels, block)) for block in blocks)

            blocks = spans(arrays[0].shape[0], block_rows)
            per_task = min(_BLOCKS_PER_TASK, len(blocks) // 8)
            tasks = [blocks[some] for some in spans(len(blocks), per_task)]
            return add_sums(runner.map(run, tasks, len(tasks), "summing rows"))

        return self.sample.sum_partitions(sum_partition)


def require_memory(problem: Problem, needed: float, subject: str, instead: str) -> None:
    if needed > problem.backend.max_memory:
        raise MemoryError(
            f"{subject} on {problem.n:,} rows needs {needed / 1e9:,.3g} GB, more than "
            f"`max_memory` ({problem.backend.max_memory / 1e9:,.3g} GB). Use {instead}, "
            "or raise `max_memory`."
        )


def _encode(kernels: Sequence[FittedKernel], arrays: Sequence[Array]) -> list[Array]:
    return [kernel.encode(rows) for kernel, rows in zip(kernels, arrays, strict=True)]
