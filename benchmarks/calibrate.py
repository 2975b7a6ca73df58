"""Level and power of every estimator with every null: `make calibrate`."""

import argparse
import itertools

import numpy as np

from benchmarks.common import interval, markdown, report
from benchmarks.problems import MARGINALS
from benchmarks.simulation import Cell, Draws, simulate

SMALL, LARGE = 100, 2100
ANY_M = (2, 4, 10)
GRID = [
    *(
        (estimator, null, SMALL, counts)
        for estimator, nulls, counts in [
            ("exact", ("permutation", "bootstrap", "shift", "gamma", "spectral"), ANY_M),
            ("nystrom", ("permutation", "spectral"), ANY_M),
            ("projected", ("permutation", "shift", "spectral"), ANY_M),
            ("nystrom-features", ("permutation", "shift", "spectral"), (2,)),
            ("rff", ("permutation", "shift", "spectral"), (2,)),
            ("nfsic", ("permutation", "spectral"), (2,)),
            ("incomplete", ("wild-bootstrap",), (2,)),
        ]
        for null in nulls
    ),
    ("nystrom", "auto", LARGE, (2, 4)),
]
HEADER = ["Estimator", "Null", "n", "M", *MARGINALS]


def cell(row: tuple[str, str, int, int], marginal: str, draws: int, dependent: bool) -> Cell:
    estimator, null, n, count = row
    strength = (5.0 if marginal in ("wide", "rare binary") else 2.5) / np.sqrt(n)
    correlation = round(float(strength), 4) if dependent else 0.0
    # With 39 resamples the level at 5% is exact, as with 999, at a fraction of the cost.
    options = {"estimator": estimator, "null": null, "n_resamples": 39}
    return Cell("common_cause", (n, count, correlation, marginal), draws, options)


def marks(draws: Draws) -> str:
    permuted = np.char.endswith(draws.tests, "permutation")
    return " W" * bool(draws.warned.mean() > 0.5) + " P" * bool(permuted.mean() > 0.5)


def tail_table(rows: list[tuple[str, str, int, int]], levels: list[Draws]) -> str:
    """Large-sample nulls at small α, over the draws that neither warned nor fell back."""
    lines = []
    for i, row in enumerate(rows):
        pooled = np.concatenate(
            [
                own.pvalues[
                    ~own.warned
                    & np.char.endswith(own.tests, ("spectral", "gamma")[row[1] == "gamma"])
                ]
                for own in levels[i * len(MARGINALS) : (i + 1) * len(MARGINALS)]
            ]
        )
        if len(pooled) >= len(levels[0].pvalues):
            rates = [interval(int(np.sum(pooled <= a)), len(pooled), 4) for a in (0.01, 0.001)]
            lines.append([*row, f"{len(pooled):,}", *rates])
    return markdown([*HEADER[:4], "Draws", "α = 0.01", "α = 0.001"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="for each level")
    draws = parser.parse_args().draws
    publish = draws >= 1000
    rows = [(*test, count) for *test, counts in GRID for count in counts]
    pairs = list(itertools.product(rows, MARGINALS))

    def table(rows: list[tuple[str, str, int, int]], results: list[Draws], digits: int) -> str:
        texts = iter(results)
        lines = []
        for row in rows:
            entries = []
            for own in itertools.islice(texts, len(MARGINALS)):
                rate = interval(own.rejections(), len(own.pvalues), digits)
                entries.append(rate + (marks(own) if row[1] != "permutation" else ""))
            lines.append([*row, *entries])
        return markdown(HEADER, lines)

    levels = list(simulate([cell(row, marginal, draws, False) for row, marginal in pairs]))
    report("level", table(rows, levels, 3), publish)
    report("tails", tail_table(rows, levels), publish)
    rows = [row for row in rows if row[2] == SMALL]  # `make power` covers large samples
    pairs = list(itertools.product(rows, MARGINALS))
    powers = simulate([cell(row, marginal, max(draws // 10, 1), True) for row, marginal in pairs])
    report("power", table(rows, list(powers), 2), publish)


if __name__ == "__main__":
    main()
