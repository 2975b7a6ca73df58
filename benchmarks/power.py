"""The default test's power beside the exact test's, and the other simulations: `make power`."""

import argparse
import math

from benchmarks.common import interval, markdown, report
from benchmarks.simulation import Cell, simulate

RESAMPLES = {"n_resamples": 199}


def weak_alternatives(n: int) -> dict[str, tuple[str, tuple[object, ...]]]:
    """Strengths shrink with √n, which keeps the exact test's power well inside (0, 1)."""

    def scaled(strength: float) -> float:
        return round(strength / math.sqrt(n), 5)

    return {
        "linear, M=2": ("common_cause", (n, 2, scaled(3.0))),
        "common cause, M=4": ("common_cause", (n, 4, scaled(1.9))),
        "one coordinate of 15 in both, M=2": ("common_cause", (n, 2, scaled(7.0), "wide")),
        "three-way interaction, M=3": ("three_way", (n, scaled(4.0))),
    }


def at_scale(share: float) -> str:
    """On many rows the exact test uses the gamma null, since permutations would take hours."""
    labels, cells = [], []
    for n, draws in [(1000, 200), (8000, 200), (30_000, 60)]:
        for label, (problem, arguments) in weak_alternatives(n).items():
            labels.append([label, f"{n:,}", math.ceil(share * draws)])
            exact = {"null": "gamma"} if n > 2000 else {"estimator": "exact"} | RESAMPLES
            for options in (exact, RESAMPLES):
                cells.append(Cell(problem, arguments, math.ceil(share * draws), options))
    rates = [draws.rate() for draws in simulate(cells)]
    rows = [
        [*label, f"{exact:.2f}", f"{default:.2f}", f"{default / exact:.0%}" if exact else "-"]
        for label, exact, default in zip(labels, rates[::2], rates[1::2], strict=True)
    ]
    return markdown(["Alternative", "n", "Draws", "Exact", "Default", "Kept"], rows)


def small_samples(share: float) -> str:
    problems = {
        "weak linear, M=2": ("common_cause", (300, 2, 0.175)),
        "weak common cause, M=4": ("common_cause", (300, 4, 0.135)),
        "one of 15 coordinates against a scalar": ("one_coordinate", (300, 0.3)),
        "one of 15 coordinates in both variables": ("common_cause", (300, 2, 0.55, "wide")),
    }
    tests = {
        "Exact": {"estimator": "exact"},
        "Paper's procedure, 2√n": {"redraw_landmarks": True, "n_resamples": 39},
        "Held rows, 2√n": {"estimator": "nystrom"},
        "Projected, 8√n": {"estimator": "projected"},
    }
    draws = math.ceil(200 * share)
    rates = simulate(
        [
            Cell(problem, arguments, draws, RESAMPLES | options)
            for problem, arguments in problems.values()
            for options in tests.values()
        ]
    )
    rows = [[label, *(f"{next(rates).rate():.2f}" for _ in tests)] for label in problems]
    return markdown(["Problem", *tests], rows)


def rejection_table(rows: dict[str, Cell], tests: dict[str, dict[str, object]]) -> str:
    results = simulate(
        [
            Cell(cell.problem, cell.arguments, cell.draws, cell.options | options)
            for cell in rows.values()
            for options in tests.values()
        ]
    )
    lines = [
        [label, cell.draws, *(interval(next(results).rejections(), cell.draws) for _ in tests)]
        for label, cell in rows.items()
    ]
    return markdown(["Data", "Draws", *tests], lines)


def million_rows(share: float) -> str:
    rows = {
        f"independent normal, M={count}": Cell(
            "common_cause", (10**6, count, 0.0), math.ceil(share * draws)
        )
        for count, draws in [(2, 200), (4, 100)]
    }
    return rejection_table(rows, {"Default test": {}})


def aggregation(share: float) -> str:
    problems = {
        "sinusoid, ω=4, n=500": ("sinusoid", (500, 4), 100),
        "sinusoid, ω=1, n=25": ("sinusoid", (25, 1), 400),
        "weak linear, n=300": ("common_cause", (300, 2, 0.17), 200),
        "independent, n=100": ("common_cause", (100, 2, 0.0), 1000),
        "sinusoid, ω=8, n=5,000": ("sinusoid", (5000, 8), 100),
        "weak linear, n=5,000": ("common_cause", (5000, 2, 0.042), 200),
        "independent, n=5,000": ("common_cause", (5000, 2, 0.0), 1000),
    }
    rows = {
        label: Cell(problem, arguments, math.ceil(share * draws), RESAMPLES)
        for label, (problem, arguments, draws) in problems.items()
    }
    return rejection_table(rows, {"Median bandwidth": {}, "Aggregated": {"aggregate": True}})


def time_series(share: float) -> str:
    rows = {
        label: Cell(
            "autoregressive", (300, coupling), math.ceil(share * draws), {"n_resamples": 39}
        )
        for label, coupling, draws in [("independent", 0.0, 1000), ("coupled", 0.7, 200)]
    }
    return rejection_table(rows, {"Plain test": {}, '`null="shift"`': {"null": "shift"}})


def confounding(share: float) -> str:
    rows = {
        label: Cell("grouped", (200, 5, rho), math.ceil(share * draws), {"n_resamples": 39})
        for label, rho, draws in [("independent within groups", 0.0, 1000), ("dependent", 0.4, 200)]
    }
    groups = [row % 5 for row in range(200)]
    return rejection_table(rows, {"Plain test": {}, "`groups=`": {"groups": groups}})


STUDIES = [at_scale, small_samples, aggregation, time_series, confounding, million_rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="of the usual number of draws")
    parser.add_argument("--only", nargs="+", choices=[study.__name__ for study in STUDIES])
    arguments = parser.parse_args()
    for study in STUDIES:
        if not arguments.only or study.__name__ in arguments.only:
            report(study.__name__, study(arguments.share), publish=arguments.share >= 1)


if __name__ == "__main__":
    main()
