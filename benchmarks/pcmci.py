"""PCMCI with our test and with tigramite's own, on nonlinear systems."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from tigramite.data_processing import DataFrame
from tigramite.independence_tests.cmiknn import CMIknn
from tigramite.independence_tests.gpdc import GPDC
from tigramite.independence_tests.parcorr import ParCorr
from tigramite.pcmci import PCMCI

import nmhsic
from benchmarks.common import hardware, markdown, run_studies
from benchmarks.dependent_rows import LINKS, MOST_LAGS, system

ALPHA = 0.01
CAP = 120
"""In seconds. A search that takes so long is stopped, and none starts after half of it."""
TESTS: dict[str, Callable[[], Any]] = {
    "nmhsic": lambda: nmhsic.adapters.tigramite(rng=0),
    "ParCorr": ParCorr,
    "GPDC": GPDC,
    "CMIknn": lambda: CMIknn(sig_blocklength=1),
}


def _search(test: Any, values: np.ndarray) -> tuple[int, int, float] | None:
    """Return the true and the false links between different series, and the time taken."""
    start, run_test = time.perf_counter(), test.run_test

    def capped(*arguments: Any, **options: Any) -> Any:
        if time.perf_counter() - start > CAP:
            raise TimeoutError
        return run_test(*arguments, **options)

    # PCMCI copies the test, and a copied function is still the same function.
    test.set_dataframe(frame := DataFrame(values))
    test.run_test = capped
    try:
        search = PCMCI(frame, test)
        pvalues = search.run_pcmci(tau_min=1, tau_max=MOST_LAGS, pc_alpha=0.05)["p_matrix"]
    except TimeoutError:
        return None
    found = {(a, b, lag) for a, b, lag in np.argwhere(pvalues <= ALPHA).tolist() if a != b}
    return len(found & {*LINKS}), len(found - {*LINKS}), time.perf_counter() - start


def searches(draws: int) -> str:
    rows = []
    _search(TESTS["nmhsic"](), system(np.random.default_rng(0), 2000, 2))  # loads the loops
    for count, n in [(3, 300), (5, 1000)]:
        n_links = sum(effect < count for _, effect, _ in LINKS)
        for name, make in TESTS.items():
            outcomes: list[tuple[int, int, float]] = []
            while len(outcomes) < draws // 100 and sum(o[2] for o in outcomes) < CAP / 2:
                values = system(np.random.default_rng(len(outcomes)), n, count)
                if (outcome := _search(make(), values)) is None:
                    break
                outcomes.append(outcome)
            cells = [0, "", "", f"over {CAP} s"]
            if outcomes:
                right, wrong, seconds = np.mean(outcomes, axis=0)
                cells = [len(outcomes), f"{right:.1f} of {n_links}", f"{wrong:.1f}"]
                cells.append(f"{seconds:.3g} s")
            rows.append([f"{count} × {n:,}", name, *cells])
    header = ["Series × steps", "Test", "Searches", "Links found", "False links", "Time"]
    return markdown(header, rows) + f"\nOn {hardware()}.\n"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_studies(__doc__, "pcmci", [searches])
