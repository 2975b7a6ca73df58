"""Level, power and speed on series, panels and clustered rows."""

import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import nmhsic
from benchmarks import dependent_rows as data
from benchmarks.common import (
    hardware,
    in_brief,
    interval,
    markdown,
    product_seconds,
    run_studies,
    seconds,
    span,
)
from benchmarks.datasets import real_table, shuffled
from benchmarks.simulation import repeat, trial_rng

ALPHA = 0.05
test = functools.partial(nmhsic.independence_test, workers=1, rng=0)
conditional_test = functools.partial(nmhsic.conditional_test, workers=1, rng=0)
dependence_map = functools.partial(nmhsic.dependence_map, workers=1, rng=0)


def _rates(trial: Callable[[Any, int], Any], tasks: Sequence[tuple[Any, int]]) -> np.ndarray:
    return np.array([np.mean(outcomes, axis=0) for outcomes in repeat(trial, tasks)])


def _table(header: Sequence[str], names: Sequence[Any], rates: np.ndarray) -> str:
    rows = zip(names, rates.reshape(len(names), -1), strict=True)
    return markdown(header, [[name, *(f"{rate:.3f}" for rate in row)] for name, row in rows])


def _warns_of_order(call: Callable[[], Any]) -> tuple[Any, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), any("`clusters`" in str(warning.message) for warning in caught)


def _series_trial(setting: tuple[str, int, float], draw: int) -> bool:
    kind, n, correlation = setting
    x, y = data.series(trial_rng(setting, draw), kind, n, 2, correlation)
    return test(x, y, time=data.times(kind, n)).pvalue <= ALPHA


def series(draws: int) -> str:
    columns = [(200, 0, draws), (1000, 0, draws), (20_000, 0, draws // 4), (500, 0.2, draws // 2)]
    tasks = [((kind, n, r), count) for kind in data.SERIES for n, r, count in columns]
    header = ["Series", "Level, n = 200", "1,000", "20,000", "Power, n = 500"]
    return _table(header, list(data.SERIES), _rates(_series_trial, tasks))


def _real_trial(setting: None, draw: int) -> list[bool]:
    rng, columns = trial_rng(setting, draw), data.real_columns()
    x, y = (columns[i] for i in rng.choice(len(columns), 2, replace=False))
    x, y = x[: len(y)], y[: len(x)]
    plain, is_warned = _warns_of_order(lambda: test(x, y))
    is_rejected = plain.pvalue <= ALPHA
    return [is_rejected, is_rejected and not is_warned, test(x, y, time=True).pvalue <= ALPHA]


def _shuffled_trial(name: str, draw: int) -> list[bool]:
    rng = trial_rng(name, draw)
    table = real_table(name).sample(500, random_state=rng).iloc[:, :8]
    return [
        _warns_of_order(functools.partial(call, rows))[1]
        for call, rows in [(test, table), (dependence_map, table), (test, shuffled(table, rng))]
    ]


def real_columns(draws: int) -> str:
    data.real_columns()  # once, before the workers are forked
    counts = np.sum(next(repeat(_real_trial, [(None, draws)])), axis=0)
    tasks = [(name, draws // 15) for name in ("Boston", "diamonds", "flights")]
    warned = np.concatenate(list(repeat(_shuffled_trial, tasks))).ravel()
    names = ["The default test rejects", "It rejects without a warning", "`time=True` rejects"]
    rows = [[name, interval(count, draws)] for name, count in zip(names, counts, strict=True)]
    rows.append(["A shuffled table draws the warning", interval(warned.sum(), len(warned))])
    return markdown(["Outcome", "Share (95% interval)"], rows)


def _map_trial(kind: str, draw: int) -> list[bool]:
    rng = trial_rng(kind, draw)
    table = dict(zip("abcdefgh", data.series(rng, kind, 500, 8), strict=True))
    errs = dependence_map(table, time=True).to_dataframe().adjusted_pvalue.min() <= ALPHA
    shocks = rng.normal(size=(2, 503))
    shocks[1, 3:] += 0.3 * shocks[0, :-3] ** 2 - 0.3
    table["a"], table["b"] = (data.SERIES[kind](row[3:] / row.std()) for row in shocks)
    best = dependence_map(table, time=True).to_dataframe().iloc[0]
    is_right = best.variables == ("a", "b") and best.lag == 3 and best.adjusted_pvalue <= ALPHA
    return [bool(errs), bool(is_right)]


def maps(draws: int) -> str:
    kinds = ["Independent rows", "AR(1), 0.9", "Random walks", "GARCH", "Shared season of 12"]
    rates = _rates(_map_trial, [(kind, draws // 4) for kind in kinds])
    return in_brief(
        _table(["Eight series", "Any false finding", "Lead and lag found"], kinds, rates),
        f"The map makes any false finding in {span(rates[:, 0])} of the draws, and finds the lead "
        f"with its lag in {span(rates[:, 1], '.2f')}.",
    )


def _cluster_trial(setting: tuple[int, bool, str], draw: int) -> bool:
    (count, are_equal, kind), rng = setting, trial_rng(setting, draw)
    labels = data.cluster_labels(rng, count, are_equal)
    x, y, z = (data.clustered(rng, labels, "numbers" if kind == "given" else kind) for _ in "xyz")
    if kind == "given":
        return conditional_test(x + z, y + np.sin(z), given=z, clusters=labels).pvalue <= ALPHA
    return test(x, y, clusters=labels).pvalue <= ALPHA


def clusters(draws: int) -> str:
    kinds = ("numbers", "constant", "categories", "given")
    designs = [(count, equal) for count in (10, 30, 300, 10_000) for equal in (True, False)]
    tasks = [
        ((count, equal, kind), draws // (1 + (kind == "given")) // (2 if count > 300 else 1))
        for count, equal in designs
        for kind in kinds
    ]
    names = [f"{count:,}, {'equal' if equal else 'unequal'}" for count, equal in designs]
    header = ["Clusters", "Numbers", "Constant in a cluster", "Categories", "Conditional test"]
    rates, counts = _rates(_cluster_trial, tasks), [f"{count:,}" for count, _ in designs[::2]]
    by_count = ["Level", *map(span, rates.reshape(len(counts), -1))]
    return in_brief(_table(header, names, rates), markdown(["Clusters", *counts], [by_count]))


def _panel_trial(units: int, draw: int) -> list[bool]:
    """Random units of two different real panels, so that only the years are shared."""
    rng, panels = trial_rng(units, draw), [p for p in data.real_panels() if len(p[0]) >= units]
    x, y = (
        rng.permutation(panels[i][rng.integers(len(panels[i]))])[:units]
        for i in rng.choice(len(panels), 2, replace=False)
    )
    labels = np.repeat(np.arange(units), x.shape[1])
    mixed = rng.permuted(y, axis=1).ravel()  # no trend is shared either
    calls = [(mixed, {"time": False}), (mixed, {"clusters": labels})]
    calls.append((y.ravel(), {"clusters": labels, "time": True}))
    return [test(x.ravel(), other, **options).pvalue <= ALPHA for other, options in calls]


def panels(draws: int) -> str:
    data.real_panels()
    sizes = [15, 40, 300]
    rates = _rates(_panel_trial, [(units, draws // 2) for units in sizes])
    return _table(["Units", "Neither", "`clusters`", "`clusters` and `time`"], sizes, rates)


def _granger_trial(setting: tuple[str, int, float], draw: int) -> bool:
    (kind, n, effect), rng = setting, trial_rng(setting, draw)
    x, y, z = data.series(rng, kind, n + 1, 3)
    driver = np.tanh(z / z.std())
    x, y = x + driver * x.std(), y + np.roll(driver, 1) * y.std()
    y = (
        y
        + effect
        * np.diff(y).std()
        * np.abs(np.roll(np.diff(x, prepend=x[0]), 1))
        / np.diff(x).std()
    )
    return conditional_test(x[1:], y[1:], given=z[1:], time=True).pvalue <= ALPHA


def conditional(draws: int) -> str:
    kinds = ["Independent rows", "AR(1), 0.9", "Random walks", "GARCH", "Shared season of 12"]
    columns = [(200, 0, draws // 4), (1000, 0, draws // 4), (5000, 0, draws // 10)]
    columns.append((1000, 0.3, draws // 10))
    tasks = [((kind, n, effect), count) for kind in kinds for n, effect, count in columns]
    header = ["Series", "Level, n = 200", "1,000", "5,000", "Power, n = 1,000"]
    rates = _rates(_granger_trial, tasks).reshape(len(kinds), -1)
    return in_brief(
        _table(header, kinds, rates),
        f"Its level is {span(rates[:, :3])} on 200 to 5,000 steps, and its power is "
        f"{span(rates[:, 3], '.2f')} on 1,000.",
    )


def speed(draws: int) -> str:
    """The calls take turns, since the machine's speed drifts, and each ratio is a median."""
    rng, rows, unit = np.random.default_rng(0), [], product_seconds()
    for kind, n in itertools.product(["Independent rows", "AR(1), 0.9"], [10**6, 10**7]):
        x, y = data.series(rng, kind, n, 2, 0.2)
        arguments: list[dict[str, Any]] = [{"time": False}, {}, {"time": True}]
        arguments += [{"clusters": np.arange(n) // size} for size in (n // 100, 10)]
        calls = [
            functools.partial(nmhsic.independence_test, x, y, rng=0, max_memory=10**10, **a)
            for a in arguments
        ]
        plain, *others = np.transpose(
            [[seconds(call, 1, n < 10**7) for call in calls] for _ in range(5)]
        )
        ratios = [f"{np.median(times / plain):.2f}×" for times in others]
        in_time = f"{np.median(others[1]) / unit:.2f} G"
        rows.append(
            [f"{kind}, {n:,}", f"{np.median(plain) / unit:.3f} G", ratios[0], *ratios[2:], in_time]
        )
    header = ["Rows", "`time=False`", "With the check", "100 clusters", "Clusters of 10", "`time`"]
    return markdown(header, rows) + f"\nOn {hardware()}, where G is {unit:.2f} s.\n"


STUDIES = [series, real_columns, maps, clusters, panels, conditional, speed]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_studies(__doc__, "rows", STUDIES)
