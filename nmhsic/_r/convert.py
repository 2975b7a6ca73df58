"""Convert between R's values and Python's. The R side has coerced data to a few plain forms.

Lists and scalars go through rpy2's binding of R's C functions. Wrapping each in one of its objects
would take longer than a small test does.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from rpy2 import rinterface
from rpy2.rinterface_lib.conversion import _cdata_to_rinterface as _wrap
from rpy2.rinterface_lib.openrlib import ffi, rlib

from nmhsic._data.clock import Clock
from nmhsic._data.columns import Factor

_CLASS, _NAMES, _DIM = map(rlib.Rf_install, (b"class", b"names", b"dim"))
_NA_INTEGER = -(2**31)
_NA_REAL = np.uint64(0x7FF8_0000_0000_07A2).view(np.float64)


def from_r(value: Any) -> Any:
    """Convert named lists to dicts, other lists to lists, and vectors of length 1 to scalars."""
    return _read(value.__sexp__._cdata)


def to_r(value: Any) -> Any:
    """Convert dicts and lists to R lists, and tuples and arrays to vectors, with None as NA."""
    return _wrap(_write(value))


def _read(pointer: Any) -> Any:
    kind = pointer.sxpinfo.type
    if kind == rlib.NILSXP:
        return None
    if kind == rlib.VECSXP:
        return _read_list(pointer)
    if kind == rlib.CLOSXP:
        function = _wrap(pointer)
        return lambda *arguments: _call_r(function, arguments)
    if kind == rlib.STRSXP:
        items = _texts(pointer)
    elif kind == rlib.REALSXP:
        items = ffi.unpack(rlib.REAL(pointer), rlib.Rf_xlength(pointer))
    elif kind in (rlib.INTSXP, rlib.LGLSXP):
        convert = int if kind == rlib.INTSXP else bool
        numbers = ffi.unpack(rlib.INTEGER(pointer), rlib.Rf_xlength(pointer))
        items = [np.nan if number == _NA_INTEGER else convert(number) for number in numbers]
    else:
        items = list(_wrap(pointer))
    return items[0] if len(items) == 1 else items


def _read_list(pointer: Any) -> Any:
    """Read a list, or the column of data that the R side has wrapped in a list with a class."""
    items = [rlib.VECTOR_ELT(pointer, i) for i in range(rlib.Rf_xlength(pointer))]
    classes = rlib.Rf_getAttrib(pointer, _CLASS)
    kind = None if classes == rlib.R_NilValue else _texts(classes)
    if kind == ["nmhsic_numbers"]:
        return _with_quiet_nan(_view(items[0]))
    if kind == ["nmhsic_unusable"]:  # only its length matters, since it will be skipped
        return np.fromiter(([] for _ in range(_read(items[0]))), dtype=object)
    if kind == ["nmhsic_dates"]:
        return Clock(*((1e6 * _with_quiet_nan(_view(t))).round().astype("M8[us]") for t in items))
    if kind == ["nmhsic_labels"]:
        codes, levels, declared, is_ordered = items
        numbers = np.frombuffer(ffi.buffer(rlib.INTEGER(codes), 4 * rlib.Rf_xlength(codes)), "i4")
        return Factor(numbers - 1, _texts(levels), _read(declared), _read(is_ordered))
    converted = [_read(item) for item in items]
    names = rlib.Rf_getAttrib(pointer, _NAMES)
    if names == rlib.R_NilValue:
        return converted
    return dict(zip(_texts(names), converted, strict=True))


def _texts(pointer: Any) -> list[Any]:
    """Read a character vector. The R side has converted the user's data to UTF-8."""
    return [
        ffi.string(rlib.R_CHAR(rlib.STRING_ELT(pointer, i))).decode(errors="replace")
        for i in range(rlib.Rf_xlength(pointer))
    ]


def _view(pointer: Any) -> Any:
    """View R's doubles, read-only. They live only as long as R holds the vector."""
    if not (size := rlib.Rf_xlength(pointer)):
        return np.empty(0)
    array = np.frombuffer(ffi.buffer(rlib.REAL(pointer), 8 * size))
    array.flags.writeable = False
    return array.reshape(_read(rlib.Rf_getAttrib(pointer, _DIM)) or size, order="F")


def _with_quiet_nan(array: Any) -> Any:
    """Replace R's NA by a quiet NaN. It is a signalling one, on which NumPy's arithmetic warns."""
    is_missing = np.isnan(array)
    return np.where(is_missing, np.nan, array) if is_missing.any() else array


def _write(value: Any) -> Any:
    """Build an R value, and return its pointer.

    It is not protected from R's garbage collector, so store it before R allocates again.
    """
    if value is None:
        return rlib.R_NilValue
    if type(value) is float:  # the commonest value, spared an array
        return rlib.Rf_ScalarReal(value)
    if isinstance(value, Mapping):
        return _with_attribute(_write([*value.values()]), _NAMES, tuple(value))
    if isinstance(value, list):
        return _filled(rlib.VECSXP, rlib.SET_VECTOR_ELT, _write, value)
    if isinstance(value, np.ndarray):
        result = _numbers(rlib.REALSXP, rlib.REAL, np.asarray(value, np.float64).ravel(order="F"))
        return _with_attribute(result, _DIM, value.shape) if value.ndim > 1 else result
    items = value if isinstance(value, tuple) else (value,)
    if items and isinstance(items[0], str):
        return _filled(rlib.STRSXP, rlib.SET_STRING_ELT, _text, items)
    if items and isinstance(items[0], bool):
        return _numbers(rlib.LGLSXP, rlib.INTEGER, np.array(items, np.int32))
    filled = [_NA_REAL if item is None else item for item in items]
    return _numbers(rlib.REALSXP, rlib.REAL, np.array(filled, np.float64))


def _text(text: str) -> Any:
    return rlib.Rf_mkCharCE(text.encode(errors="replace"), rlib.CE_UTF8)


def _numbers(kind: int, address: Any, values: Any) -> Any:
    """Copy a NumPy vector into a new R vector, whose data ``address`` locates."""
    result = rlib.Rf_allocVector(kind, values.size)
    ffi.memmove(address(result), values, values.nbytes)
    return result


def _filled(kind: int, store: Any, convert: Any, items: Any) -> Any:
    """Build an R list or character vector, by converting and storing one item at a time."""
    result = rlib.Rf_protect(rlib.Rf_allocVector(kind, len(items)))
    try:
        for i, item in enumerate(items):
            store(result, i, convert(item))
    finally:
        rlib.Rf_unprotect(1)
    return result


def _with_attribute(pointer: Any, name: Any, value: tuple[Any, ...]) -> Any:
    rlib.Rf_protect(pointer)
    try:
        rlib.Rf_setAttrib(pointer, name, _write(value))  # which protects the value itself
    finally:
        rlib.Rf_unprotect(1)
    return pointer


def _call_r(function: Any, arguments: Any) -> Any:
    """Call an R function, and return its doubles as an array.

    The R side wraps every callback so that it returns doubles, or NULL after an error.
    """
    result = function(*map(to_r, arguments))
    if result.typeof == rinterface.RTYPES.NILSXP:
        raise RuntimeError("An R function failed.")
    return _view(result.__sexp__._cdata).copy()
