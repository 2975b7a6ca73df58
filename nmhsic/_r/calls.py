"""These are the calls that R can make. Their arguments and results pass through `convert`."""

import base64
import dataclasses
import importlib
import math
import pickle
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np

import nmhsic
from nmhsic._api.table_tests import TableTests
from nmhsic._common.checks import check_choice, check_count
from nmhsic._common.warnings import warn
from nmhsic._data.columns import Factor
from nmhsic._data.errors import TooFewRowsError
from nmhsic._data.screening import read_table
from nmhsic._data.tables import Separate
from nmhsic._inference.asymptotic.mixture import ChiSquareMixture
from nmhsic._results.map import COLUMNS
from nmhsic._results.map_plots import clustered_order
from nmhsic._scores.describe.shape import SHAPES
from nmhsic.causal._exports import dot
from nmhsic.causal._plots import node_positions
from nmhsic.kernels._fitting import BY_NAME, resolve_kernels

_TABLES_KEPT = 2
_tables: dict[str, TableTests] = {}


@dataclass(frozen=True)
class _DhsicGaussian(nmhsic.kernels.Gaussian):
    """The Gaussian kernel with dHSIC's bandwidth of 0.001 where the median distance is zero."""

    def _default_bandwidth(self, distance: float, is_tied: bool) -> float:
        return 0.001 if is_tied else super()._default_bandwidth(distance, is_tied)


class _Regressor:
    """This wraps an R function from parents and child to fitted values as a regressor.

    It can predict only the rows to which it was last fitted.
    """

    _gives_fitted_values_only = True

    def __init__(self, fitted_values: Callable[[Any, Any], Any]) -> None:
        self._fitted_values = fitted_values

    def fit(self, inputs: Any, target: Any) -> None:
        self._fitted = self._fitted_values(inputs, target)

    def predict(self, inputs: Any) -> Any:
        return self._fitted


_BYTES_TO_COPY = 5 * 10**8
"""On its way to a GPU, a table is read in pieces of this size."""


def hsic(variables: dict[str, Any], **options: Any) -> dict[str, Any]:
    value, bandwidths = nmhsic.hsic(variables, return_bandwidths=True, **options)
    return {"value": value, "bandwidths": bandwidths}


def test(variables: dict[str, Any], **options: Any) -> dict[str, Any]:
    return _test_fields(nmhsic.independence_test(variables, **options))


def conditional_test(variables: dict[str, Any], **options: Any) -> dict[str, Any]:
    return _test_fields(nmhsic.conditional_test(variables, **options))


def open_table(key: str | None = None, **options: Any) -> str:
    """Read a table for many conditional tests, and return its key. Only the latest few are kept."""
    key = key or uuid.uuid4().hex
    _tables[key] = TableTests(**options)
    if len(_tables) > _TABLES_KEPT:
        del _tables[next(iter(_tables))]
    return key


def test_columns(key: str, positions: list[float]) -> float | None:
    """Test columns of an open table, or return None if it is not open.

    ``positions`` counts from 1, and holds the two tested columns and then the given ones.
    """
    x, y, *given = (check_count("x`, `y` or `S", position) - 1 for position in positions)
    try:
        return _tables[key].test(x, y, given).pvalue if key in _tables else None
    except TooFewRowsError as error:
        warn(f"{error} The p-value is NA.")
        return math.nan


def dependence_map(variables: dict[str, Any], dates: Any = (), **options: Any) -> dict[str, Any]:
    """``dates`` names the columns that R has turned into seconds, so that pictures show dates."""
    for name in dates:
        variables[name] = (1e6 * variables[name]).round().astype("M8[us]")
    found = nmhsic.dependence_map(variables, **options)
    drawn = found._drawn()
    strengths, pvalues = (found._matrix(name, drawn) for name in ("strength", "adjusted_pvalue"))
    return {
        "names": found.names,
        "skipped": found.skipped or None,
        "members": found._members + 1,
        "table": {name: found._column(name) for name in COLUMNS},
        "shapes": SHAPES,
        "order": drawn[clustered_order(np.where(pvalues <= found.alpha, strengths, 0))] + 1,
        "report": repr(found),
        "given": found.given or None,
        "pickled": base64.b64encode(pickle.dumps(found)).decode(),
    }


def pair_picture(pickled: str, a: str, b: str) -> dict[str, Any]:
    """Lay out the picture of a pair, from the map that `dependence_map` handed to R."""
    return vars(pickle.loads(base64.b64decode(pickled))._picture(a, b))


def select_features(variables: dict[str, Any], **options: Any) -> dict[str, Any]:
    found = nmhsic.select_features(variables, **options)
    columns = {
        name: list(map(tuple, some)) if name in ("partners", "stands_in_for") else tuple(some)
        for name, some in found._columns().items()
    }
    return columns | {"n": found.n, "skipped": found.skipped or None, "report": repr(found)}


def kpcc(variables: dict[str, Any], **options: Any) -> float:
    return nmhsic.kpcc(**variables, **options)


def error_bound(variables: dict[str, Any], **options: Any) -> dict[str, Any]:
    return dataclasses.asdict(nmhsic.theory.error_bound(variables, **options))


def rank_dags(variables: dict[str, Any], **options: Any) -> dict[str, Any]:
    ranking = nmhsic.causal.rank_dags(variables, **options)
    sparsest = ranking.sparsest_accepted
    return {
        "graphs": [_graph_fields(graph) for graph in ranking],
        "sparsest": None if sparsest is None else ranking.graphs.index(sparsest) + 1,
        "table": {name: tuple(column) for name, column in ranking._columns().items()},
        "report": repr(ranking),
    }


def discover(variables: dict[str, Any], **options: Any) -> dict[str, Any]:
    return _graph_fields(nmhsic.causal.discover(variables, **options))


def density(**mixture: Any) -> dict[str, Any]:
    """Return a histogram of an asymptotic null distribution, from its `ChiSquareMixture` fields."""
    arrays = {name: np.atleast_1d(mixture[name]) for name in ("weights", "dof", "shifts")}
    edges, heights = ChiSquareMixture(**arrays, offset=mixture["offset"]).histogram()
    return {"edges": edges, "heights": heights}


_CALLS: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (
        *(hsic, test, conditional_test, open_table, test_columns, dependence_map, kpcc),
        *(select_features, error_bound, rank_dags, discover, density, dot, pair_picture),
    )
}
_CALLS["suggest_landmarks"] = nmhsic.theory.suggest_landmarks
_CALLS_THAT_CHECK_ORDER = ("test", "conditional_test", "dependence_map")


def dispatch(name: str, arguments: dict[str, Any]) -> Any:
    """Translate R's arguments, and make the call that has this name.

    R leaves out an argument by passing NULL.
    """
    options = {key: value for key, value in arguments.items() if value is not None}
    if options.pop("are_separate", False):
        options["variables"] = Separate(options["variables"])
    if "kernel" in options:
        options["kernel"] = [_kernel(**description) for description in options["kernel"]]
        # An R function gets the rows' positions, which the check of their order would misread.
        has_function = any(isinstance(kernel, FunctionType) for kernel in options["kernel"])
        if has_function and name in _CALLS_THAT_CHECK_ORDER and "clusters" not in options:
            options.setdefault("time", False)
    if "landmarks" in options:
        options["landmarks"] = options["landmarks"].astype(np.int64) - 1
    if "regressor" in options:
        options["regressor"] = _Regressor(options["regressor"])
    device = options.pop("device", "cpu")
    check_choice("device", device, ("cpu", "cupy"))
    if device == "cupy":
        options |= _on_device(_load_cupy().asarray, **options)
    return _CALLS[name](**options)


def _kernel(name: str, bandwidth: float | None = None, function: Any = None) -> Any:
    """Build a kernel argument from R's description of it."""
    if function is not None:

        def r_function(left: Any, right: Any) -> Any:
            return function(left, right)

        return r_function
    if name == "auto":
        return None
    kind = _DhsicGaussian if name == "dhsic-gaussian" else BY_NAME[name]
    return kind() if bandwidth is None else kind(bandwidth)


def _load_cupy() -> Any:
    try:
        return importlib.import_module("cupy")
    except ImportError:
        raise ValueError(
            'device = "cupy" needs CuPy. Run install_nmhsic(extras = "cuda12"), or "cuda13".'
        ) from None


def _on_device(
    upload: Callable[[Any], Any],
    variables: dict[str, Any],
    kernel: list[Any],
    **_: Any,
) -> dict[str, Any]:
    """Return the arguments that change when the data moves to a GPU.

    Text cannot go there, so it is coded on the host first. Any keys follow when they are read.
    """
    kernels = resolve_kernels(kernel, list(variables))
    domains = [kernel._domain for kernel in kernels]
    table = read_table(list(variables.items()), domains, "omit", [], _BYTES_TO_COPY, 0)
    sample: Any = table.sample
    moved, kernel = {}, list(kernel)
    for m in range(len(variables)):
        variable, array = sample.variables[m], sample.arrays[m]
        is_labels = all(levels is not None for levels in variable.levels)
        if callable(kernel[m]) or not (variable.is_numeric or is_labels):
            raise ValueError(
                f'device = "cupy" takes numbers or categories with a built-in kernel, which '
                f"rules out variable {variable.name!r}."
            )
        if is_labels and variable.width == 1:
            codes = upload(np.nan_to_num(array[:, 0], nan=-1).astype(int))
            moved[variable.name] = Factor(codes, variable.levels[0], is_ordered=variable.is_ordered)
        else:
            kernel[m] = "discrete" if is_labels else kernel[m]
            moved[variable.name] = upload(array)
    return {"variables": Separate(moved), "kernel": kernel}


def _test_fields(result: nmhsic.IndependenceResult) -> dict[str, Any]:
    """Return a result's fields as plain values, with the lines that R prints."""
    fields = dict(vars(result))
    mixture = fields.pop("_law")
    result = dataclasses.replace(result, parts=tuple(map(_counted_from_one, result.parts)))
    lines = {"hypothesis": result._describe_hypothesis(), "design": result._describe_design()}
    lines |= result._describe_findings()
    lines["skipped"] = ", ".join(result.skipped or ())
    summary = [f"{key}: {text}" for key, text in lines.items() if text]
    if result.is_bound:
        summary.append("The p-value is an upper bound.")
    method = result._describe_method()
    settings = (method[key] for key in ("method", "estimator", "null") if key in method)
    return fields | {
        "comparisons": [_test_fields(comparison) for comparison in result.comparisons],
        "parts": list(result.parts),
        "summary": tuple(summary),
        "law": mixture if mixture and mixture["weights"].size else None,
        "method": "; ".join(settings),
        "title": result._title(),
    }


def _counted_from_one(part: dict[str, Any]) -> dict[str, Any]:
    """Name a part's columns as R would, where they have only positions."""
    if "columns" not in part:
        return part
    named = [
        tuple(j if isinstance(j, str) else str(j + 1) for j in some) for some in part["columns"]
    ]
    return part | {"columns": named}


def _graph_fields(graph: nmhsic.causal.Graph) -> dict[str, Any]:
    """Return a graph as plain values, with what R needs to print and to draw it."""
    adjacency, drawn = graph.to_adjacency(), graph._drawn()
    return {
        "nodes": graph.nodes,
        "adjacency": adjacency,
        "positions": node_positions(adjacency),
        "rejected": graph.rejected,
        "score": graph.score,
        "noise": graph.noise,
        "firmness": np.array(graph._firmness_in_order(), dtype=float),
        "unoriented": tuple(edge[2] for edge in drawn),
        "stability": None if graph.stability is None else tuple(edge[3] for edge in drawn),
        "dependent": list(graph.dependent),
        "test": _test_fields(graph.test),
        "verdict": graph._verdict(),
        "report": repr(graph),
    }
