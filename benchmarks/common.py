"""Timing, repeated draws and tables, shared by the scripts in this folder."""

import argparse
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
SCRATCH = ROOT / "build" / "results"
"""Where quick and partial runs write, instead of into the manual."""
FULL_DRAWS = 1000


def seconds(call: Callable[[], object], repeats: int = 5, warm_up: bool = True) -> float:
    """The median time of a call."""
    if warm_up:
        call()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def product_seconds(repeats: int = 3) -> float:
    """G, the unit of time: one float64 product of two 4096 × 4096 matrices, on all cores."""
    left, right = np.random.default_rng(0).normal(size=(2, 4096, 4096))
    return seconds(lambda: left @ right, repeats)


def interval(successes: int, draws: int, digits: int = 3) -> str:
    """A rate with its exact 95% binomial interval."""
    low, high = stats.binomtest(successes, draws).proportion_ci()
    return f"{successes / draws:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def span(values: Any, form: str = ".3f") -> str:
    """The least and the greatest of some values."""
    if np.isnan(values).all():
        return "–"
    low, high = (f"{end(values):{form}}" for end in (np.nanmin, np.nanmax))
    return low if low == high else f"{low}–{high}"


def in_brief(table: str, summary: str) -> str:
    """Print every setting's figures, and return what the manual says of them."""
    print(table, flush=True)
    return summary.rstrip() + "\n"


def picture_path(name: str, publish: bool = True) -> Path:
    folder = DOCS / "pictures" if publish else SCRATCH
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{name}.png"


def report(name: str, text: str, publish: bool = True) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` in the manual."""
    print(text, flush=True)
    SCRATCH.mkdir(parents=True, exist_ok=True)
    (SCRATCH / f"{name}.md").write_text(text, encoding="utf-8")
    if not publish:
        return
    start, end = f"<!-- {name} -->\n", "<!-- end -->"
    for page in DOCS.glob("*.md"):
        before, found, rest = page.read_text("utf-8").partition(start)
        if found:
            page.write_text(f"{before}{start}\n{text}\n{rest[rest.index(end) :]}", "utf-8")
            return
    raise LookupError(f"No page has {start.strip()}. The text is in {SCRATCH}.")


def run_studies(
    description: str | None, prefix: str, studies: Sequence[Callable[[int], str]]
) -> None:
    """The command line of a script whose every study takes the draws and returns one table."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=FULL_DRAWS, help="the others scale with it")
    parser.add_argument("--only", nargs="+", choices=[study.__name__ for study in studies])
    arguments = parser.parse_args()
    for study in studies:
        if not arguments.only or study.__name__ in arguments.only:
            name = f"{prefix}-{study.__name__.replace('_', '-')}"
            report(name, study(arguments.draws), publish=arguments.draws >= FULL_DRAWS)


def hardware() -> str:
    processor = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    return f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}"
