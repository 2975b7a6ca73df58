"""Warnings that point at the user's line, however deep they arise."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_OURS = ("nmhsic.", "contextlib")
_doubts: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


class NmhsicWarning(UserWarning):
    """The class of all this package's warnings, by which they can be filtered."""

    __module__ = "nmhsic"


def warn(message: str) -> None:
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame = frame.f_back
        level += 1
    warnings.warn(message, NmhsicWarning, stacklevel=level)


def warn_unreliable(message: str) -> None:
    """About a large-sample null, unless a caller of ours is collecting these."""
    collected = _doubts.get()
    if collected is None:
        warn(message)
    else:
        collected.append(message)


@contextlib.contextmanager
def collect_unreliable() -> Iterator[list[str]]:
    """For this thread alone; `warnings.catch_warnings` would change every thread's filters."""
    collected: list[str] = []
    token = _doubts.set(collected)
    try:
        yield collected
    finally:
        _doubts.reset(token)
