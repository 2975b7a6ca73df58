"""Run short tasks on threads, in order, with room for progress and Ctrl-C between them."""

import contextlib
import functools
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

SECONDS_BEFORE_BAR = 2.0


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class Runner:
    """Owns no threads between calls, so it survives a fork and can be pickled."""

    workers: int = 1
    progress: bool | None = False

    def map(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task], total: int, label: str
    ) -> Iterator[Outcome]:
        if self.workers == 1 or total == 1:
            outcomes: Iterator[Outcome] = map(function, tasks)
        else:
            outcomes = self._on_threads(function, tasks)
        if total == 1 and not self.progress:
            return outcomes
        return with_progress(outcomes, total, label, self.progress)

    def _on_threads(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task]
    ) -> Iterator[Outcome]:
        pool = ThreadPoolExecutor(self.workers, thread_name_prefix="nmhsic")
        pending: deque[Future[Outcome]] = deque()
        try:
            for task in tasks:
                pending.append(pool.submit(function, task))
                if len(pending) > self.workers + 1:  # bounds the memory in flight
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def with_progress(
    items: Iterable[Outcome], total: int, label: str, progress: bool | None
) -> Iterator[Outcome]:
    """Show a bar at once if ``progress``; if it is None, once a watched run turns out long."""
    if progress is None and not _is_watched():
        progress = False
    start = time.monotonic()
    bar = None
    try:
        for done, item in enumerate(items):
            is_long = progress is None and time.monotonic() - start > SECONDS_BEFORE_BAR
            if bar is None and (progress or is_long):
                from tqdm import tqdm

                bar = tqdm(total=total, initial=done, desc=label, leave=False, unit="step")
            if bar is not None:
                bar.update()
            yield item
    finally:
        if bar is not None:
            bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _BlasLimit:
    """Holds BLAS to one thread while any call runs, or its threads would multiply ours."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._before: list[tuple[Any, int]] = []

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._callers == 0:
                libraries = _blas_libraries("scipy.linalg" in sys.modules)
                self._before = [(own, own.num_threads) for own in libraries]
                for library in libraries:
                    _set_threads(library, 1)
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if self._callers == 0:
                    for library, threads in self._before:
                        _set_threads(library, threads)


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # From threadpoolctl 3.8 on, that would shut every other thread out of OpenBLAS's limit.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


@functools.cache
def _blas_libraries(scipy_is_loaded: bool) -> list[Any]:
    """Finding the libraries is slow, so look again only once SciPy has brought its own BLAS."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


one_blas_thread = _BlasLimit()
