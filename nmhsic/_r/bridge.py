"""Attach to the running R, and offer it one function that behaves as R functions do."""

import contextlib
import ctypes
import gc
import inspect
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from rpy2 import rinterface
from rpy2.rinterface_lib import embedded

from nmhsic._r.calls import dispatch
from nmhsic._r.convert import from_r, to_r
from nmhsic._r.messages import in_r_words

_SECONDS_TO_WAIT = 10
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


class _Bridge:
    """The one R function through which the R package calls Python."""

    def __init__(self) -> None:
        self.process = os.getpid()

        def call(name: Any, arguments: Any) -> Any:
            return self.call(name, arguments)

        vars(call)["__signature__"] = inspect.signature(call)  # rpy2 asks for it at every call
        self.target = call  # R holds no reference to it
        self.r_function = rinterface.rternalize(call)

    def call(self, name: Any, arguments: Any) -> Any:
        """Run a call, and return an R list with its value or its error, and any warnings.

        It catches errors and interrupts, because an exception must not unwind through R's frames.
        """
        if os.getpid() != self.process:  # R forked, as in mclapply, without telling Python
            ctypes.pythonapi.PyOS_AfterFork_Child()
            self.process = os.getpid()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                with _python_hears_interrupts():
                    reply = {"value": dispatch(from_r(name), from_r(arguments))}
            except KeyboardInterrupt:
                reply = {"interrupted": True}
            except Exception as error:
                reply = {"error": in_r_words(str(error) or type(error).__name__)}
        if "interrupted" in reply:
            _wait_for_workers()
        messages = dict.fromkeys(in_r_words(str(warning.message)) for warning in caught)
        return to_r(reply | {"warnings": list(messages)} if messages else reply)


_bridges: list[_Bridge] = []


def register() -> None:
    """Hand the bridge to the R package, whichever of the two languages is the host."""
    if not embedded.isinitialized():
        _attach()
    _bridges.append(_Bridge())
    package = rinterface.baseenv["asNamespace"](rinterface.StrSexpVector(["nmhsic"]))
    package["python_state"]["bridge"] = _bridges[-1].r_function


def _wait_for_workers() -> None:
    """Let the threads of an interrupted call end. One that still ran could make R hang at exit."""
    gc.collect()  # this closes the pools of any generators that were left suspended
    for thread in threading.enumerate():
        if thread.name.startswith("nmhsic"):
            thread.join(_SECONDS_TO_WAIT)


def _attach() -> None:
    """Initialise rpy2 on the R that is running, and leave its environment variables as they are."""
    # rpy2 starts a second R unless this variable says that one is running here.
    os.environ["R_SESSION_INITIALIZED"] = f"PID={os.getpid()}:NAME=nmhsic"
    environment = dict(os.environ)
    with warnings.catch_warnings(), _python_hears_interrupts():
        warnings.simplefilter("ignore")
        rinterface.initr()
    # It also copies a fresh R's variables, such as its temporary folder, over this session's.
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]
    os.environ.update({k: v for k, v in environment.items() if os.environ.get(k) != v})


@contextlib.contextmanager
def _python_hears_interrupts() -> Iterator[None]:
    """Let Ctrl-C raise KeyboardInterrupt, and restore R's handler afterwards.

    R's handler only sets a flag, which nobody reads while Python computes.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    native = _get_handler(signal.SIGINT)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGINT, previous)
        _set_handler(signal.SIGINT, native)
