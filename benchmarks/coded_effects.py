"""Effects that are no function of their cause plus noise, because of how they were recorded."""

from collections.abc import Callable

import numpy as np

from nmhsic.causal import discover

CODINGS: dict[str, Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]] = {
    "Capped": lambda x, noise, rng: np.minimum(x + noise, 1.8),
    "Half at a floor": lambda x, noise, rng: np.maximum(x + noise, 0),
    "Rounded": lambda x, noise, rng: np.round(x + noise),
    "Five answers": lambda x, noise, rng: np.round(x + noise).clip(-2, 2),
    "Poisson": lambda x, noise, rng: rng.poisson(np.exp(x)),
    "Overdispersed count": lambda x, noise, rng: rng.poisson(20 * np.exp(x / 2 + noise / 2)),
    "Binomial": lambda x, noise, rng: rng.binomial(10, 1 / (1 + np.exp(-x))),
}


def verdicts(coding: str, n: int, seed: int) -> list[bool]:
    """Return whether the edge is firmly right, and whether it is firmly wrong."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n) if seed % 2 else rng.uniform(-1.7, 1.7, n)
    table = {"x": x, "y": CODINGS[coding](x, rng.normal(size=n), rng)}
    graph = discover(table, n_resamples=1, rng=seed, workers=1)
    return [edge in graph.edges - graph.unoriented for edge in [("x", "y"), ("y", "x")]]
