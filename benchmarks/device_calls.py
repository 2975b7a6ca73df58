"""One example of every public call, for the tests and the benchmark of a device."""

from collections.abc import Callable
from typing import Any

import numpy as np

import nmhsic
from nmhsic import adapters, causal

Call = Callable[[Callable[[Any], Any]], list[float]]
"""A call takes the function that moves an array to a device, and returns some of its numbers."""


def _numbers(result: Any) -> list[float]:
    if isinstance(result, nmhsic.IndependenceResult):
        return [result.statistic, result.log_pvalue]
    if isinstance(result, nmhsic.DependenceMap):
        return result.to_dataframe()[["strength", "log_pvalue"]][:2].to_numpy().ravel().tolist()
    if isinstance(result, nmhsic.FeatureSelection):
        return sorted(result.features)
    if isinstance(result, causal.Ranking | causal.Graph):
        return [getattr(result, "best", result).score]
    return np.ravel(getattr(result, "bound", result)).tolist()


def device_calls(n: int, n_columns: int) -> dict[str, Call]:
    """Return the calls by name, on n rows. The dates, the text and the keys stay on the host."""
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(n, n_columns))
    wide[:, 1] += wide[:, 0] ** 2 + wide[:, 2]
    table, few, some = wide[:, :4].copy(), wide[:1500, :3].copy(), wide[: max(n // 10, 600)]
    x, y, z = table.T[:3].copy()
    labels, days = np.where(y > 1, "high", "low"), np.datetime64("1900-01-01") + np.arange(n)
    clusters, weights = np.arange(n) % 60, rng.lognormal(size=n, sigma=0.3)
    survey = {"weights": weights, "clusters": clusters, "strata": clusters // 3}
    test, given, pairs = nmhsic.independence_test, nmhsic.conditional_test, nmhsic.dependence_map
    calls: dict[str, Callable[[Any], Any]] = {
        "Joint test": lambda to: test(to(table), rng=0),
        "Joint test, in float32": lambda to: test(to(table), dtype="float32", rng=0),
        "A wide variable": lambda to: test(to(wide[:, 2:]), to(y), rng=0),
        "Exact test": lambda to: test(to(few), estimator="exact", null="gamma", rng=0),
        "The paper's estimator": lambda to: nmhsic.hsic(to(table), estimator="nystrom", rng=0),
        "With groups": lambda to: test(to(x), to(y), groups=np.where(z > 0, "a", "b"), rng=0),
        "With dates": lambda to: test(to(x), to(y), time=days, rng=0),
        "With clusters": lambda to: test(to(x), to(y), clusters=clusters.astype(str), rng=0),
        "A survey": lambda to: test(to(x), to(y), rng=0, **survey),
        "With counts": lambda to: test(to(x), to(y), counts=1 + clusters % 3, rng=0),
        "Conditional test": lambda to: given(to(x), to(y), given=to(z), rng=0),
        "`kpcc`": lambda to: nmhsic.kpcc(to(y), to(x), given=to(z), rng=0),
        "Map": lambda to: pairs(to(wide), rng=0),
        "Map, with `given`": lambda to: pairs(to(table), given=[2], rng=0),
        "Map, with `time`": lambda to: pairs(to(table), time=True, lags=2, rng=0),
        "Map, with text as `target`": lambda to: pairs(to(table), target=labels, rng=0),
        "Map, with `top`": lambda to: pairs(to(np.tile(some, 4) + noise), top=10, rng=0),
        "`dependence_scores`": lambda to: nmhsic.dependence_scores(to(table), to(1 * (y > 1)))[0],
        "`select_features`": lambda to: nmhsic.select_features(to(wide[:, 2:]), labels, rng=0),
        "`discover`": lambda to: causal.discover(to(few), n_resamples=19, rng=0),
        "`rank_dags`": lambda to: causal.rank_dags(to(few[:, :2]), n_resamples=19, rng=0),
        "`error_bound`": lambda to: nmhsic.theory.error_bound(to(few), n_landmarks=50, rng=0),
        "An adapter": lambda to: adapters.dowhy(to(table), rng=0)(x, y, z),
    }
    noise = rng.normal(size=(len(some), 4 * n_columns))
    return {name: lambda to, call=call: _numbers(call(to)) for name, call in calls.items()}
