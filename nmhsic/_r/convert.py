"""Between R's values and Python's. The R side has already coerced data to a few plain forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from rpy2 import rinterface

from nmhsic._input.columns import Factor


def from_r(value: Any) -> Any:
    """Named lists become dicts, other lists become lists, and vectors of length 1 scalars."""
    if value.typeof == rinterface.RTYPES.NILSXP:
        return None
    if isinstance(value, rinterface.SexpClosure):
        return lambda *arguments: _call_r(value, arguments)
    items = list(value)
    if not isinstance(value, rinterface.ListSexpVector):
        return items[0] if len(items) == 1 else items
    kind = value.rclass[0]
    if kind == "nmhsic_numbers":
        return _view(items[0])
    if kind == "nmhsic_labels":
        codes, levels, declared = items
        return Factor(_view(codes) - 1, list(levels), declared[0])
    converted = [from_r(item) for item in items]
    if value.names.typeof == rinterface.RTYPES.NILSXP:
        return converted
    return dict(zip(value.names, converted, strict=True))


def to_r(value: Any) -> Any:
    """Dicts and lists become R lists; tuples and arrays become vectors, with None as NA."""
    if value is None:
        return rinterface.NULL
    if isinstance(value, Mapping):
        result = to_r(list(value.values()))
        result.names = rinterface.StrSexpVector(list(value))
        return result
    if isinstance(value, list):
        return rinterface.ListSexpVector([to_r(item) for item in value])
    if isinstance(value, np.ndarray):
        flat = np.array(value, dtype=np.float64).ravel(order="F")
        result = rinterface.FloatSexpVector.from_memoryview(flat.data)
        if value.ndim > 1:
            result.do_slot_assign("dim", rinterface.IntSexpVector(value.shape))
        return result
    items = value if isinstance(value, tuple) else (value,)
    if items and isinstance(items[0], str):
        return rinterface.StrSexpVector(items)
    if items and isinstance(items[0], bool):
        return rinterface.BoolSexpVector(items)
    return rinterface.FloatSexpVector([rinterface.NA_Real if x is None else x for x in items])


def _call_r(function: Any, arguments: Any) -> Any:
    """The R side wraps every callback so that it returns numbers, or NULL after an error."""
    result = function(*map(to_r, arguments))
    if result.typeof == rinterface.RTYPES.NILSXP:
        raise RuntimeError("An R function failed.")
    return _view(result).copy()


def _view(vector: Any) -> Any:
    """R's own memory, read-only. It lives only as long as R holds the vector."""
    if len(vector) == 0:
        return np.empty(0)
    array = np.asarray(vector.memoryview())  # rpy2 gives it R's dimensions, column-major
    array.flags.writeable = False
    return array
