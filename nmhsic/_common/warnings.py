"""Warnings that point at the user's line, however deep they arise."""

import contextlib
import inspect
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_OURS = ("nmhsic.", "contextlib")
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_seen: ContextVar[set[str] | None] = ContextVar("seen", default=None)


class NmhsicWarning(UserWarning):
    """The class of all this package's warnings, by which they can be filtered."""

    __module__ = "nmhsic"


def ignore_false_alarms(platform: str = sys.platform) -> None:
    """Apple's Accelerate sets floating-point flags in sound products, which NumPy then reports.

    A filter is the only way to reach our worker threads too. It covers only this package's lines.
    """
    if platform == "darwin":
        warnings.filterwarnings("ignore", ".* encountered in matmul", RuntimeWarning, r"nmhsic\.")


ignore_false_alarms()


def warn(message: str) -> None:
    if (seen := _seen.get()) is not None:
        if message in seen:
            return
        seen.add(message)
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame = frame.f_back
        level += 1
    warnings.warn(message, NmhsicWarning, stacklevel=level)


def warn_unreliable(message: str) -> None:
    """Warn that a p-value may be inaccurate, unless a caller of ours is collecting these."""
    collected = _collected.get()
    if collected is None:
        warn(message)
    else:
        collected.append(message)


@contextlib.contextmanager
def collect_unreliable() -> Iterator[list[str]]:
    """Collect those warnings in this thread alone, which `warnings.catch_warnings` cannot do."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """Drop the repeats of a warning, while something is done twice."""
    token = _seen.set(set())
    try:
        yield
    finally:
        _seen.reset(token)
