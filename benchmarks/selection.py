"""What selection finds in made problems, and its score and time beside other methods."""

import functools
import math
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn import ensemble, feature_selection, model_selection

import nmhsic
from benchmarks.common import (
    hardware,
    in_brief,
    markdown,
    product_seconds,
    run_studies,
    seconds,
    span,
)
from benchmarks.selection_problems import MADE, TABLES, WIDE, made_problem, real_problem
from benchmarks.simulation import repeat, trial_rng

COUNT, SPLITS = 10, 3
SHUFFLED = ("ames", "attrition", "pd_speech", "TOX-171", "PCMAC")
_problem = functools.cache(real_problem)


def _made(name: str, draw: int) -> tuple[bool, bool]:
    x, y, count = made_problem(name, trial_rng(name, draw))
    found = set(nmhsic.select_features(x, y, rng=0, workers=1).features)
    return found >= set(range(count)), any(j >= count for j in found)


def _shuffled(setting: tuple[str, bool], draw: int) -> bool:
    """Shuffle the target, or add shuffled copies of the columns. Up to 500 columns are drawn."""
    (table, y), rng = _problem(setting[0]), trial_rng(setting, draw)
    table = table.sample(min(table.shape[1], 500), axis=1, random_state=rng)
    order = rng.permutation(len(y))
    if setting[1]:
        return bool(nmhsic.select_features(table, y.array[order], rng=0, workers=1).features)
    table = table.join(table.iloc[order].set_axis(table.index).add_prefix("false "))
    return any(
        "false " in name for name in nmhsic.select_features(table, y, rng=0, workers=1).features
    )


def errors(draws: int) -> str:
    made = zip(MADE, repeat(_made, [(name, draws // 10) for name in MADE]), strict=True)
    rows = [[name, *(f"{rate:.2f}" for rate in np.mean(found, axis=0))] for name, found in made]
    settings = [(name, is_target) for name in SHUFFLED for is_target in (True, False)]
    found = repeat(
        _shuffled, [(setting, draws // (10 if setting[1] else 20)) for setting in settings]
    )
    rates = np.reshape([np.mean(some) for some in found], (-1, 2))
    each = ([name, *row] for name, row in zip(SHUFFLED, rates, strict=True))
    return in_brief(
        markdown(["Table", "Shuffled target", "Shuffled columns added"], each),
        markdown(["Problem", "All true columns", "Any false column"], rows)
        + f"\nOn {len(SHUFFLED)} real tables it chooses any false column in "
        f"{span(rates[:, 0], '.2f')} of the draws with a shuffled target, and in "
        f"{span(rates[:, 1], '.2f')} with shuffled columns added.",
    )


def as_numbers(table: pd.DataFrame) -> np.ndarray:
    """The other methods need numbers: a category's codes, and medians in the gaps."""
    coded = table.apply(lambda column: column.cat.codes if column.dtype == "category" else column)
    return coded.astype(float).fillna(coded.astype(float).median()).fillna(0).to_numpy()


def forest(is_classes: bool, **options: Any) -> Any:
    kind = ensemble.RandomForestClassifier if is_classes else ensemble.RandomForestRegressor
    return kind(**{"n_estimators": 100, "random_state": 0, "n_jobs": -1} | options)


def _best(scores: np.ndarray) -> list[int]:
    return np.argsort(-np.nan_to_num(scores))[:COUNT].tolist()


def _mrmr(x: np.ndarray, y: np.ndarray, is_classes: bool) -> list[int]:
    import mrmr

    select = mrmr.mrmr_classif if is_classes else mrmr.mrmr_regression
    return select(pd.DataFrame(x), pd.Series(y), COUNT, show_progress=False, n_jobs=1)


def _hsic_lasso(x: np.ndarray, y: np.ndarray, is_classes: bool) -> list[int]:
    import contextlib
    import io

    from pyHSICLasso import HSICLasso

    lasso = HSICLasso()
    lasso.input(x, y)
    with contextlib.redirect_stdout(io.StringIO()):
        (lasso.classification if is_classes else lasso.regression)(COUNT, B=20, M=1, n_jobs=1)
    return lasso.get_index()


def _boruta(x: np.ndarray, y: np.ndarray, is_classes: bool) -> list[int]:
    from boruta import BorutaPy

    trees = forest(is_classes, max_depth=5, max_features="sqrt")
    return np.flatnonzero(
        BorutaPy(trees, 100, max_iter=25, random_state=0).fit(x, y).support_
    ).tolist()


OTHERS: dict[str, Callable[[np.ndarray, np.ndarray, bool], list[int]]] = {
    "F test": lambda x, y, c: _best(
        (feature_selection.f_classif if c else feature_selection.f_regression)(x, y)[0]
    ),
    "Mutual information": lambda x, y, c: _best(
        (feature_selection.mutual_info_classif if c else feature_selection.mutual_info_regression)(
            x, y, random_state=0
        )
    ),
    "mRMR": _mrmr,
    "HSIC Lasso": _hsic_lasso,
    "Forest": lambda x, y, c: _best(forest(c).fit(x, y).feature_importances_),
}


def held_out(
    table: pd.DataFrame, y: pd.Series, split: int, method: str
) -> tuple[float, int, float]:
    """Choose on 70% of the rows. Return a forest's score on the rest, the columns and the time."""
    x, is_classes = as_numbers(table), y.dtype == "category"
    codes = (y.cat.codes if is_classes else y).to_numpy()
    train, test = model_selection.train_test_split(
        np.arange(len(y)), test_size=0.3, random_state=split
    )
    some, start = table.iloc[train], time.perf_counter()
    if method.startswith("nmhsic"):
        most = COUNT if method == "nmhsic" else None
        found = nmhsic.select_features(some, y.iloc[train], n_features=most, rng=0)
        chosen = table.columns.get_indexer(found.features).tolist()
    else:
        chosen = (OTHERS | {"Boruta": _boruta})[method](x[train], codes[train], is_classes)
    elapsed, kept = time.perf_counter() - start, x[:, chosen] if len(chosen) else 0 * x[:, :1]
    trees = forest(is_classes, max_features=0.5).fit(kept[train], codes[train])
    return trees.score(kept[test], codes[test]), len(chosen), elapsed


def tables(_: int) -> str:
    methods, rows, scores, times = ["nmhsic", *OTHERS], [], [], []
    nmhsic.select_features(*_problem("madelon"), n_features=2)
    for name in (*WIDE, *TABLES):
        table, y = _problem(name)
        found = np.array(
            [[held_out(table, y, i, method) for i in range(SPLITS)] for method in methods]
        )
        scores.append(found[:, :, 0].mean(axis=1))
        times.append(np.median(found[:, :, 2], axis=1))
        rows.append(
            [
                name,
                f"{len(table):,} × {table.shape[1]:,}",
                *(f"{score:.2f}" for score in scores[-1]),
            ]
        )
        print(rows[-1], times[-1].round(2), flush=True)
    ratios = np.exp(np.mean(np.log(times / np.array(times)[:, :1]), axis=0))
    rows.append(["Mean score", "", *(f"{score:.3f}" for score in np.mean(scores, axis=0))])
    rows.append(["Time, in the geometric mean", "", *(f"{ratio:.2g}×" for ratio in ratios)])
    return markdown(["Table", "Size", *methods], rows) + f"\nOn {hardware()}.\n"


def stop(_: int) -> str:
    rows, found = [], []
    for name in (*WIDE, *TABLES):
        found.append(
            [held_out(*_problem(name), 0, method) for method in ("nmhsic, stopping", "Boruta")]
        )
        rows.append([name, *(f"{score:.2f} with {count}" for score, count, _ in found[-1])])
    scores, counts, times = np.transpose(found, (2, 1, 0))
    ratio = math.exp(np.mean(np.log(times[1] / times[0])))
    return in_brief(
        markdown(["Table", "nmhsic", "Boruta"], rows),
        f"On average nmhsic keeps {counts[0].mean():.0f} columns and scores "
        f"{scores[0].mean():.3f}. Boruta keeps {counts[1].mean():.0f}, scores "
        f"{scores[1].mean():.3f} and takes {ratio:.0f} times as long. It scores higher on "
        f"{np.sum(scores[1] > scores[0])} of the {len(rows)} tables.",
    )


def rows(_: int) -> str:
    unit, lines = product_seconds(), []
    for n in (10**4, 10**5, 10**6):
        x = (rng := np.random.default_rng(0)).random((n, 100))
        y = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]
        call = functools.partial(nmhsic.select_features, x, y + rng.normal(size=n), rng=0)
        tracemalloc.start()
        chosen, peak = len(call()), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        lines.append(
            [
                f"{n:,}",
                chosen,
                f"{seconds(call, 1, warm_up=False) / unit:.2g} G",
                f"{peak / 1e6:,.0f} MB",
            ]
        )
    return markdown(["Rows of 100 columns", "Chosen", "Time", "Peak memory"], lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_studies(__doc__, "selection", [errors, tables, stop, rows])
