"""The one doorway to array-api-compat, and the one way from a device to the host."""

import contextlib
from types import ModuleType
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import array_api_compat as compat
import numpy as np
from numpy.typing import NDArray


class Array(Protocol):
    """An array of any array-API library, on any device. These are the members that we rely on."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def dtype(self) -> Any: ...
    @property
    def device(self) -> Any: ...
    @property
    def T(self) -> Any: ...
    def __getitem__(self, key: Any, /) -> Any: ...
    def __setitem__(self, key: Any, value: Any, /) -> None: ...
    def __neg__(self) -> Any: ...
    def __add__(self, other: Any, /) -> Any: ...
    def __radd__(self, other: Any, /) -> Any: ...
    def __sub__(self, other: Any, /) -> Any: ...
    def __rsub__(self, other: Any, /) -> Any: ...
    def __mul__(self, other: Any, /) -> Any: ...
    def __rmul__(self, other: Any, /) -> Any: ...
    def __truediv__(self, other: Any, /) -> Any: ...
    def __rtruediv__(self, other: Any, /) -> Any: ...
    def __pow__(self, other: Any, /) -> Any: ...
    def __matmul__(self, other: Any, /) -> Any: ...
    def __rmatmul__(self, other: Any, /) -> Any: ...
    def __lt__(self, other: Any, /) -> Any: ...
    def __le__(self, other: Any, /) -> Any: ...
    def __gt__(self, other: Any, /) -> Any: ...
    def __ge__(self, other: Any, /) -> Any: ...


HostArray: TypeAlias = NDArray[Any]
"""A NumPy array, in the host's memory."""
SomeArray = TypeVar("SomeArray", bound=Array)
ArrayOrNumber: TypeAlias = Any
"""This types a running sum that starts as a number, or a statistic that may be either."""


_NUMPY = (np.ndarray, np.generic)


def namespace(array: Array) -> ModuleType:
    """Return the array-API module of this array's library, which callers name ``xp``."""
    # NumPy 2 follows the standard itself, and its wrapper is slow to import.
    return np if isinstance(array, _NUMPY) else compat.array_namespace(array)


def is_device_array(value: object) -> bool:
    """Say whether this is an array of a library other than NumPy."""
    if isinstance(value, _NUMPY) or type(value).__module__.startswith("pandas"):
        return False  # a Series is slow to say that it lacks an attribute
    return compat.is_array_api_obj(value)


def device_of(array: Array) -> Any:
    return compat.device(array)


def on_device_of(array: Any) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which new arrays go to the device of ``array``.

    CuPy needs this, because it ignores ``device=`` and allocates on the current device.
    """
    return array.device if compat.is_cupy_array(array) else contextlib.nullcontext()


def to_host(array: Array) -> HostArray:
    """Copy to a NumPy array. This waits for the device, so keep it out of loops."""
    if isinstance(array, _NUMPY) or not is_device_array(array):
        return np.asarray(array)
    if compat.is_cupy_array(array) or compat.is_torch_array(array):
        return np.asarray(compat.to_device(array, "cpu"))
    xp = namespace(array)
    return np.asarray(xp.asarray(array, device=xp.__array_namespace_info__().default_device()))


def upload(values: HostArray, like: Array) -> Array:
    """Put host values on the device of ``like``."""
    if isinstance(like, np.ndarray):
        return values
    return namespace(like).asarray(np.array(values, order="C"), device=device_of(like))


def as_float64(array: SomeArray) -> SomeArray:
    """Convert to float64 on the same device, without a copy if the array has that type already."""
    if isinstance(array, np.ndarray):
        return cast(SomeArray, np.asarray(array, np.float64))
    xp = namespace(array)
    return xp.astype(array, xp.float64, copy=False)


def take(array: Array, indices: HostArray, axis: int = 0) -> Array:
    """Select along an axis by host indices, which the caller has checked to be in range."""
    if isinstance(array, np.ndarray) and axis == 0 and not array.flags.c_contiguous:
        return array[indices]  # numpy.take would first copy the whole array
    return namespace(array).take(array, upload(indices, array), axis=axis)


def kth_smallest(values: Array, k: int, has_ties: bool = True) -> float:
    """Return the order statistic k, counted from 0, of a vector.

    ``has_ties`` only chooses the faster algorithm, and never changes the answer.
    """
    if isinstance(values, np.ndarray) and not has_ties:  # many ties make it slower than a sort
        return float(np.partition(values, k)[k])
    return float(to_host(namespace(values).sort(values)[k]))


def spans(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into consecutive slices of at most ``size``."""
    size = max(1, size)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def with_nan(rows: Array, is_absent: HostArray) -> Array:
    """Return rows of shape (slots, columns), with NaN where a mask of shape (slots,) is true."""
    return rows * upload(np.where(is_absent, np.nan, 1.0)[:, None], rows)
