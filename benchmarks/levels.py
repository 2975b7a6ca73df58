"""Rejection rates under independence, as a picture with their binomial band and a summary."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import stats

from benchmarks.common import FULL_DRAWS, markdown, picture_path
from benchmarks.simulation import Cell, Draws, simulate

LEVELS = (0.05, 0.01)
Rows = Mapping[str, Sequence[Cell]]
"""The settings that share each row of a picture."""
_WIDEST = 2.6
"""As a multiple of the level. Higher rates are drawn at the edge."""


def measure_levels(
    name: str, rows: Rows, series: Sequence[str] = ("",), alternatives: Rows | None = None
) -> str:
    """Draw the picture and return the summary. ``series`` names the cells of a row."""
    cells = list(itertools.chain(*rows.values()))
    results = list(simulate(cells))
    figure = Figure(figsize=(10, 1.2 + 0.23 * len(rows)), layout="constrained")
    axes = figure.subplots(1, len(LEVELS) + bool(alternatives), sharey=True)
    for ax, alpha in zip(axes, LEVELS, strict=False):
        for row, (of_row, *_) in enumerate(rows.values()):
            ax.fill_betweenx([row - 0.5, row + 0.5], *band(of_row.draws, alpha), color="0.88", lw=0)
        ax.axvline(alpha, color="0.5", lw=0.8)
        _plot_rates(ax, results, len(series), alpha, _WIDEST * alpha)
        ax.set_xlabel(f"share rejected at α = {alpha}")
    if alternatives:
        powers = list(simulate(list(itertools.chain(*alternatives.values()))))
        _plot_rates(axes[-1], powers, len(series), LEVELS[0], 1.0)
        axes[-1].set_xlabel(f"power at α = {LEVELS[0]}")
    axes[0].set_yticks(range(len(rows)), list(rows), fontsize="small")
    axes[0].set_ylim(len(rows) - 0.5, -0.5)
    _add_legend(figure, series, {_marker(draws) for draws in results})
    figure.savefig(picture_path(name, max(cell.draws for cell in cells) >= FULL_DRAWS), dpi=85)
    labels = [", ".join(filter(None, words)) for words in itertools.product(rows, series)]
    return _summary(labels, cells, results)


def band(draws: int, alpha: float) -> np.ndarray:
    """Where the rate of an exact test falls, 95 times in 100."""
    return stats.binom.ppf([0.025, 0.975], draws, alpha) / draws


def _is_approximate(draws: Draws) -> np.ndarray:
    return np.char.endswith(draws.tests, "spectral") | np.char.endswith(draws.tests, "gamma")


def _marker(draws: Draws) -> str:
    return "x" if draws.warned.mean() > 0.5 else "o" if _is_approximate(draws).mean() > 0.5 else "s"


def _plot_rates(ax: Axes, results: list[Draws], per_row: int, alpha: float, edge: float) -> None:
    for i, draws in enumerate(results):
        row, position = divmod(i, per_row)
        height = row + 0.14 * (position - (per_row - 1) / 2)
        rate = min(draws.rate(alpha), edge)
        ax.plot(rate, height, _marker(draws), color=f"C{position}", markersize=4, clip_on=False)
    ax.set_xlim(0, edge)
    ax.grid(axis="y", lw=0.3)


def _add_legend(figure: Figure, series: Sequence[str], markers: set[str]) -> None:
    meanings = {"o": "large-sample null", "s": "resampled", "x": "warned"}
    keys = [(marker, "k", label) for marker, label in meanings.items() if marker in markers]
    keys += [("o", f"C{i}", label) for i, label in enumerate(series) if label]
    handles = [Line2D([], [], ls="", marker=m, color=c, label=label) for m, c, label in keys]
    figure.legend(handles=handles, loc="outside upper right", ncols=8, fontsize="small")


def _summary(labels: list[str], cells: list[Cell], results: list[Draws]) -> str:
    silent = [i for i, draws in enumerate(results) if _marker(draws) != "x"]
    rates = [results[i].rate() for i in silent]
    pooled = np.concatenate(
        [draws.pvalues[_is_approximate(draws) & ~draws.warned] for draws in results]
    )
    tails = [f"{np.mean(pooled <= alpha):.2%} at {alpha:.1%}" for alpha in (*LEVELS, 0.001)]
    text = (
        f"The {len(silent)} settings that gave no warning reject {min(rates):.1%} to "
        f"{max(rates):.1%} at level 5%. Of the {len(pooled):,} draws that used a large-sample null "
        f"in silence, it rejected {', '.join(tails)}."
    )
    high = [
        (i, alpha)
        for i, alpha in itertools.product(silent, LEVELS)
        if results[i].rate(alpha) > band(cells[i].draws, alpha)[1]
    ]
    if not high:
        return f"{text} No rate lies above its band.\n"
    again = sorted({i for i, _ in high})
    doubted = (cells[i] for i in again)
    fresh = simulate(
        [replace(cell, first_draw=cell.draws, draws=5 * cell.draws) for cell in doubted]
    )
    repeated = dict(zip(again, fresh, strict=True))
    rows = [
        [labels[i], alpha, *(f"{draws.rate(alpha):.3f}" for draws in (results[i], repeated[i]))]
        for i, alpha in high
    ]
    header = ["Above its band", "α", "Rejected", "On five times as many fresh draws"]
    return f"{text}\n\n{markdown(header, rows)}"
