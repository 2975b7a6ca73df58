"""Simulated data. Each function returns one array for each variable, in a list or by name."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import signal, special

from benchmarks.datasets import real_table, shuffled

Variables = list[np.ndarray]

MARGINALS: dict[str, Callable[[np.ndarray, Generator], np.ndarray]] = {
    "normal": lambda z, rng: z,
    "heavy-tailed": lambda z, rng: np.tan(np.pi * (special.ndtr(z) - 0.5)),
    "tied": lambda z, rng: np.round(z),
    "rare binary": lambda z, rng: z > 1.645,
    "wide": lambda z, rng: np.column_stack([z, rng.normal(size=(len(z), 14))]),
}
"""From standard normal values to Cauchy, about 6 values, 5% ones, or 1 of 15 coordinates."""


def common_cause(
    rng: Generator, n: int, count: int, correlation: float, marginal: str = "normal"
) -> Variables:
    """A Gaussian copula with one correlation between all pairs; 0 gives independence."""
    cause, noise = rng.normal(size=n), rng.normal(size=(count, n))
    latent = np.sqrt(correlation) * cause + np.sqrt(1 - correlation) * noise
    return [MARGINALS[marginal](z, rng) for z in latent]


def one_coordinate(rng: Generator, n: int, correlation: float) -> Variables:
    """A scalar that is correlated with one of another variable's 15 coordinates."""
    x, y = common_cause(rng, n, 2, correlation)
    return [MARGINALS["wide"](x, rng), y]


def three_way(rng: Generator, n: int, strength: float) -> Variables:
    """Every pair is independent; the third sign leans towards the product of the other two."""
    x, y, z = rng.normal(size=(3, n))
    agrees = np.where(rng.random(n) < (1 + strength) / 2, 1, -1)
    return [x, y, np.abs(z) * np.sign(x * y) * agrees]


def sinusoid(rng: Generator, n: int, frequency: float) -> Variables:
    """The density 1 + sin(ωx)·sin(ωy) on (−π, π)²."""
    x, y = rng.uniform(-np.pi, np.pi, size=(2, 4 * n + 100))
    keep = rng.uniform(0, 2, len(x)) < 1 + np.sin(frequency * x) * np.sin(frequency * y)
    return [x[keep][:n], y[keep][:n]]


def autoregressive(rng: Generator, n: int, coupling: float = 0.0) -> Variables:
    """Two AR(1) series with coefficient 0.9; independent unless coupled."""
    x, y = signal.lfilter([1.0], [1.0, -0.9], rng.normal(size=(2, n + 100)))[:, 100:]
    return [x, y + coupling * x]


def shuffled_table(rng: Generator, name: str, n: int | None = None) -> dict[str, Any]:
    """Real marginals without dependence. A sample of ``n`` rows gains a column with 0.4% ones."""
    table = real_table(name)
    if n is not None:
        table = table.sample(n, random_state=rng).assign(rare=np.arange(n) < 0.004 * n)
    return dict(shuffled(table, rng).items())


def mixed(rng: Generator, n: int, count: int) -> Variables:
    """Independent columns: normal, log-normal, five labels, Cauchy and 10% ones, in turn."""
    kinds = [
        lambda: rng.normal(size=n),
        lambda: rng.lognormal(size=n),
        lambda: rng.choice(list("abcde"), n, p=[0.4, 0.3, 0.15, 0.1, 0.05]),
        lambda: rng.standard_cauchy(n),
        lambda: rng.permutation(n) < 0.1 * n,
    ]
    return [kinds[m % len(kinds)]() for m in range(count)]


def awkward(rng: Generator, n: int, *kinds: str) -> Variables:
    """Independent variables: "normal", "Cauchy", "15 columns", "1% ones" or "3000 levels"."""

    def variable(kind: str) -> np.ndarray:
        match kind.split():
            case [share, "ones"]:
                return rng.permutation(n) < float(share.rstrip("%")) * n / 100
            case [count, "levels"]:
                return np.char.add("c", rng.integers(int(count), size=n).astype(str))
            case [width, "columns"]:
                return rng.normal(size=(n, int(width)))
        return {"normal": rng.standard_normal, "Cauchy": rng.standard_cauchy}[kind](n)

    return [variable(kind) for kind in kinds]


def confounded(
    rng: Generator, count: int, n_groups: int, smallest: int, largest: int
) -> dict[str, Any]:
    """Skewed variables that share their group's location and scale, and nothing else."""
    groups = np.repeat(np.arange(n_groups), rng.integers(smallest, largest + 1, n_groups))
    location, scale = rng.normal(size=n_groups), rng.uniform(0.5, 1.5, n_groups)
    values = location[groups] + scale[groups] * rng.exponential(size=(count, len(groups)))
    return {f"x{m}": column for m, column in enumerate(values)} | {"groups": groups}


def hidden_among(rng: Generator, n: int, count: int, order: int) -> Variables:
    """Normal variables, of which the first ``order`` interact; 0 is a weak common cause of all."""
    x = rng.normal(size=(count, n))
    if order == 0:
        x += 0.3 * rng.normal(size=n)
    elif order == 2:
        x[1] += 0.23 * (x[0] ** 2 - 1)
    else:
        x[order - 1] += {3: 0.45, 4: 0.6}[order] * np.sign(np.prod(x[: order - 1], axis=0))
    return list(x)


def one_line(rng: Generator, n: int, count: int) -> Variables:
    """Normal variables, of which the second follows the first along a line."""
    x = rng.normal(size=(count, n))
    x[1] += 0.22 * x[0]
    return list(x)


def additive_noise(
    rng: Generator, n: int, nodes: int, edge_probability: float = 1.0
) -> tuple[np.ndarray, set[tuple[int, int]]]:
    """The paper's structural equations on a random DAG. Returns a table and its edges.

    Each edge function is a Gaussian process. Noise variances are uniform on 1 to √2.
    """
    order = rng.permutation(nodes).tolist()
    table, edges = np.empty((n, nodes)), set()
    for position, child in enumerate(order):
        table[:, child] = rng.normal(scale=np.sqrt(rng.uniform(1, np.sqrt(2))), size=n)
        for parent in order[:position]:
            if rng.random() < edge_probability:
                table[:, child] += _process(rng, table[:, parent])
                edges.add((parent, child))
    return table, edges


SKEWED_NOISES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "log-normal, σ=1": lambda rng, n: rng.lognormal(0, 1, n),
    "log-normal, σ=1.5": lambda rng, n: rng.lognormal(0, 1.5, n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "uniform": lambda rng, n: rng.uniform(-np.sqrt(3), np.sqrt(3), n),
    "t₃": lambda rng, n: rng.standard_t(3, n),
}
_CURVES = (
    lambda t: 2 * np.tanh(t),
    lambda t: 2 * np.sin(t),
    lambda t: np.hypot(1, 2 * t),
    lambda t: 2 * np.arcsinh(2 * t),
    lambda t: t**2 / 2,
)


def skewed_graph(
    rng: Generator, n: int, nodes: int, noise: str, is_linear: bool
) -> tuple[np.ndarray, set[tuple[int, int]]]:
    """Structural equations with noise that is not normal, and about 1.5 edges for each node.

    Slopes have sizes from 0.5 to 1.5. A nonlinear edge is a random curve of the standardised
    parent, in units of the noise's standard deviation. Returns a table and its edges.
    """
    order = rng.permutation(nodes).tolist()
    table, edges = np.empty((n, nodes)), set()
    for position, child in enumerate(order):
        table[:, child] = SKEWED_NOISES[noise](rng, n)
        unit = table[:, child].std()
        for parent in order[:position]:
            if rng.random() < min(3 / (nodes - 1), 0.8):
                cause = table[:, parent]
                if not is_linear:
                    curve = _CURVES[rng.integers(len(_CURVES))]
                    cause = unit * curve((cause - cause.mean()) / cause.std())
                table[:, child] += rng.choice([-1, 1]) * rng.uniform(0.5, 1.5) * cause
                edges.add((parent, child))
    return table, edges


CONFOUNDINGS = ("post-nonlinear", "sines", "product", "scale", "binary x")
_LINKS = (lambda t: t, np.square, lambda t: t**3, np.tanh, lambda t: np.exp(-np.abs(t)))


def confounded_pair(
    rng: Generator, n: int, width: int, kind: str, dependence: str = ""
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y and z. Given z, their noises are independent, unless ``dependence`` is named."""
    z, (a, b) = rng.normal(size=(n, width)), rng.normal(size=(2, n))
    b = {
        "": b,
        "linear": b + 4 / np.sqrt(n) * a,
        "variance": b * np.exp(4 / np.sqrt(n) * a),
        "changing sign": b + 8 / np.sqrt(n) * a * np.sign(z[:, 0]),
    }[dependence]
    sines = np.sin(2 * z).sum(axis=1) / np.sqrt(width)
    if kind == "post-nonlinear":
        x, y = (_LINKS[rng.integers(5)](z.mean(axis=1) + noise) for noise in (a, b))
    elif kind == "scale":
        x, y = np.exp(z[:, 0] / 2) * [a, b]
    elif kind == "binary x":
        effect = sines + z.sum(axis=1) / np.sqrt(width)
        x, y = (effect + a > 0).astype(float), effect + b
    else:
        x, y = (sines if kind == "sines" else z[:, 0] * z[:, -1]) + np.array([a, b])
    return x, y, z


def sharply_confounded(rng: Generator, n: int, kind: str) -> tuple[np.ndarray, ...]:
    """x and y share an effect of several columns at once, which no single column shows."""
    if kind == "waves":
        z = rng.normal(size=(n, 2))
        effect = np.sin(4 * z.sum(axis=1))
    else:
        width, cells = {"squares": (2, 4), "cubes": (3, 3)}[kind]
        z = rng.uniform(0, cells, (n, width))
        effect = 0.4 * (-1) ** z.astype(int).sum(axis=1)
    return *(effect + rng.normal(size=(2, n))), z


REAL_CONFOUNDERS = {
    "Boston": ("crim", "medv", ["lstat", "dis", "rad", "chas"]),
    "diamonds": ("price", "y", ["carat", "cut", "color", "clarity"]),
    "flights": ("dep_delay", "arr_delay", ["dep_time", "distance", "month", "carrier", "dest"]),
    "flights by day": ("dep_delay", "arr_delay", ["month", "day", "dep_time", "distance"]),
    "weather": ("temp", "dewp", ["month", "day", "hour", "origin"]),
    "Fertility": ("work", "morekids", ["age", "afam", "hispanic", "other"]),
    "CPSSW8": ("education", "earnings", ["age", "gender", "region"]),
    "movies": ("votes", "rating", ["year", "length", "Drama", "Short"]),
    "storms": ("wind", "pressure", ["year", "month", "day", "lat", "long"]),
}
"""x, the model for y, and the given columns."""


def real_confounders(rng: Generator, n: int, name: str) -> tuple[Any, np.ndarray, Any]:
    """Real rows of x and z. y is a real column's fitted mean, plus a random residual."""
    table, (x, _, given) = real_table(name.split()[0]), REAL_CONFOUNDERS[name]
    means, residuals = boosted_means(name)
    rows = rng.permutation(len(table))[:n]
    return (
        table[x].iloc[rows],
        means[rows] + rng.choice(residuals, len(rows)),
        table[given].iloc[rows],
    )


@functools.cache
def boosted_means(name: str) -> tuple[np.ndarray, np.ndarray]:
    import pandas as pd
    from sklearn.ensemble import HistGradientBoostingRegressor

    table, (_, y, given) = real_table(name.split()[0]), REAL_CONFOUNDERS[name]
    z, y = table[given].apply(lambda column: pd.factorize(column, sort=True)[0]), table[y]
    y = y.to_numpy(float) if pd.api.types.is_numeric_dtype(y) else pd.factorize(y)[0]
    means = HistGradientBoostingRegressor(random_state=0).fit(z, y).predict(z)
    return means, y - means


NOISES = ("additive", "location-scale", "multiplicative")


def _process(rng: Generator, x: np.ndarray) -> np.ndarray:
    """A Gaussian process of unit bandwidth and variance, through 300 Fourier terms."""
    grid = np.linspace(x.min(), x.max(), 2000)
    waves = np.cos(np.outer(grid, rng.normal(size=300)) + rng.uniform(0, 2 * np.pi, 300))
    return np.interp(x, grid, waves @ rng.normal(scale=np.sqrt(2 / 300), size=300))


def _sigmoid(rng: Generator, x: np.ndarray) -> np.ndarray:
    inner = rng.choice([-1, 1]) * rng.uniform(0.5, 2) * (x + rng.uniform(-2, 2))
    return (1 + rng.exponential(1 / 4)) * inner / (1 + np.abs(inner))


def cause_and_effect(rng: Generator, n: int, noise: str, function: str) -> Variables:
    """After the pairs of Tagasovska, Chavez-Demoulin and Vatter (2020)."""
    x = rng.normal(scale=np.sqrt(2), size=n)
    mean = {"Gaussian process": _process, "sigmoid": _sigmoid}[function](rng, x)
    errors = rng.uniform(1 / 5, np.sqrt(2) / 5) * rng.normal(size=n)
    if noise == "multiplicative":
        return [x, mean * rng.random(n)]
    return [x, mean + errors * (mean - mean.min() if noise == "location-scale" else 1)]


def binary_effect(rng: Generator, n: int) -> Variables:
    dose = rng.normal(size=n)
    return [dose, (dose + rng.logistic(size=n) > 0).astype(int)]
