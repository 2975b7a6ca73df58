"""One pass over the rows, which hides the blocks, the threads and Dask's partitions."""

from collections.abc import Callable

from nmhsic._common.arrays import Array, namespace, spans
from nmhsic._common.runner import Runner
from nmhsic._compute.array import ArrayBackend
from nmhsic._data.sample import MemorySample, Sample, Sums, add_sums

_MANY_GROUPS = 4096
"""With more groups than this, rows are sorted by group so that each block touches few of them."""
_BLOCKS_PER_TASK = 16
"""A thread takes at most this many blocks at once, so that progress and Ctrl-C stay prompt."""
_FEWEST_ROWS_PER_BLOCK = 64
"""Blocks are never smaller, or Python's overhead for each would outweigh its arithmetic."""


def sum_blocks(
    sample: Sample,
    backend: ArrayBackend,
    summarise: Callable[[list[Array]], Sums],
    width: int,
    wanted_rows: int,
) -> Sums:
    """Add up ``summarise`` over blocks of rows. It takes a block of each of the sample's arrays.

    Blocks are sized for ``width`` temporary values per row, and have at least ``wanted_rows`` where
    the memory allows.
    """
    width = max(width, sum(variable.width for variable in sample.variables))
    affordable = backend.largest_tile // width // 8 * 8  # in whole SIMD vectors
    fewest = max(min(wanted_rows, affordable), _FEWEST_ROWS_PER_BLOCK)
    block_rows = max(backend.tile // width, fewest)
    has_many_groups = sample.n_groups > _MANY_GROUPS
    # Dask has its own threads and its own progress bars.
    runner = backend.runner if isinstance(sample, MemorySample) else Runner()

    def sum_partition(arrays: list[Array]) -> Sums:
        if has_many_groups:
            order = namespace(arrays[-1]).argsort(arrays[-1][:, 0], stable=True)
            arrays = [namespace(array).take(array, order, axis=0) for array in arrays]

        def run(task: list[slice]) -> Sums:
            return add_sums(summarise([array[rows, :] for array in arrays]) for rows in task)

        blocks = spans(arrays[0].shape[0], block_rows)
        per_task = min(_BLOCKS_PER_TASK, len(blocks) // 8)
        tasks = [blocks[some] for some in spans(len(blocks), per_task)]
        return add_sums(runner.map(run, tasks, len(tasks), "summing rows"))

    return sample.sum_partitions(sum_partition)
