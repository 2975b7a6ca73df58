"""A hundred million rows on a Dask cluster of two small workers."""

import argparse
import resource
import time

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import nmhsic
from benchmarks.common import hardware, report
from benchmarks.problems import three_way

ROWS_PER_CHUNK = 10**6


def chunk(block_id: tuple[int, int]) -> np.ndarray:
    return np.column_stack(three_way(np.random.default_rng(block_id), ROWS_PER_CHUNK, 0.001))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=100, help="of rows")
    millions = parser.parse_args().millions
    chunks = ((ROWS_PER_CHUNK,) * millions, (3,))
    table = da.map_blocks(chunk, chunks=chunks, meta=np.empty((0, 0)))
    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    with LocalCluster(dashboard_address=None, **settings) as cluster, Client(cluster) as client:
        start = time.perf_counter()
        result = nmhsic.independence_test(table, estimator="projected", n_landmarks=512, rng=0)
        elapsed = time.perf_counter() - start
        workers = max(client.run(peak_megabytes).values())
    text = (
        f"The projected test of {result.n:,} rows of three variables ({table.nbytes / 1e9:.1f} GB) "
        f"took {elapsed:.0f} s on two workers, including generating the rows on every pass. "
        f"A worker's memory peaked at {workers:.0f} MB and the client's at {peak_megabytes():.0f} "
        f"MB. A three-way interaction of strength 0.001 gave p = {result.pvalue:.1g}. "
        f"On {hardware()}.\n"
    )
    report("cluster", text, publish=millions >= 100)


if __name__ == "__main__":
    main()
