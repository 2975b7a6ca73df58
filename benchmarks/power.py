"""The default test's power beside the exact test's, and the other simulations."""

import math

from benchmarks.common import FULL_DRAWS, interval, markdown, run_studies
from benchmarks.simulation import Cell, simulate

RESAMPLES = {"n_resamples": 199}
PLAIN = {"interactions": False}
"""It tests a pair by its HSIC too."""


def in_proportion(usual: int, draws: int) -> int:
    return math.ceil(usual * draws / FULL_DRAWS)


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


def at_scale(draws: int) -> str:
    """On many rows the exact test uses the gamma null, since permutations would take hours."""
    sizes, cells = {1000: 200, 8000: 200, 30_000: 60}, []
    for label in (labels := weak_alternatives(1)):
        for n, usual in sizes.items():
            exact = {"null": "gamma"} if n > 2000 else {"estimator": "exact"} | RESAMPLES
            for options in (exact, RESAMPLES | PLAIN):
                cells.append(
                    Cell(*weak_alternatives(n)[label], in_proportion(usual, draws), options)
                )
    rates = (f"{draws.rate():.2f}" for draws in simulate(cells))
    rows = [[label, *(f"{next(rates)} / {next(rates)}" for _ in sizes)] for label in labels]
    return markdown(["Alternative", *(f"n={n:,}" for n in sizes)], rows)


def interactions(draws: int) -> str:
    """Each cell is the plain test's power, then that with interactions."""
    orders = {"Pair": 2, "Common cause": 0, "Triple": 3, "Quadruple": 4}
    counts, draws = (4, 6, 10), in_proportion(100, draws)
    tests = [{"interactions": False, "n_resamples": 199}, {"interactions": True}]
    results = simulate(
        [
            Cell("hidden_among", (400, count, order), draws, options)
            for count in counts
            for order in orders.values()
            for options in tests
        ]
    )
    rows = [
        [count, *(" / ".join(f"{next(results).rate():.2f}" for _ in tests) for _ in orders)]
        for count in counts
    ]
    return markdown(["M", *orders], rows)


def one_pair(draws: int) -> str:
    counts, draws = (2, 3, 4, 5), in_proportion(400, draws)
    tests = {"The default": {}, "`interactions=False`": {"interactions": False, "n_resamples": 99}}
    cells = [Cell("one_line", (300, m), draws, tests[name]) for name in tests for m in counts]
    results = simulate(cells)
    rows = [[name, *(f"{next(results).rate():.2f}" for _ in counts)] for name in tests]
    return markdown(["Test", *(f"M={count}" for count in counts)], rows)


def small_samples(draws: int) -> str:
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
    draws = in_proportion(200, draws)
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


def million_rows(draws: int) -> str:
    rows = {
        f"independent normal, M={count}": Cell(
            "common_cause", (10**6, count, 0.0), in_proportion(usual, draws)
        )
        for count, usual in [(2, 200), (4, 100)]
    }
    return rejection_table(rows, {"Default test": {}})


def aggregation(draws: int) -> str:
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
        label: Cell(problem, arguments, in_proportion(usual, draws), RESAMPLES)
        for label, (problem, arguments, usual) in problems.items()
    }
    return rejection_table(rows, {"Median bandwidth": PLAIN, "Aggregated": {"aggregate": True}})


def shifts(draws: int) -> str:
    """Two autoregressions, by the default test and by circular shifts."""
    rows = {
        "Independent": Cell("autoregressive", (300, 0.0), draws, {"n_resamples": 39}),
        "Coupled": Cell(
            "autoregressive", (300, 0.7), in_proportion(200, draws), {"n_resamples": 39}
        ),
    }
    return rejection_table(rows, {"Default test": {}, '`null="shift"`': {"null": "shift"}})


if __name__ == "__main__":
    studies = [at_scale, one_pair, interactions, small_samples, aggregation]
    studies += [shifts, million_rows]
    run_studies(__doc__, "power", studies)
