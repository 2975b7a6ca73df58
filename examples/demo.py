"""Find a dependence that no pair of variables shows, then test a million rows."""

import time

import numpy as np

import nmhsic

rng = np.random.default_rng(0)


def simulate(n: int, strength: float) -> dict[str, np.ndarray]:
    """The sign of z leans towards the sign of x·y. Every pair is independent."""
    x, y, size = rng.normal(size=(3, n))
    agrees = np.where(rng.random(n) < (1 + strength) / 2, 1, -1)
    return {"x": x, "y": y, "z": np.abs(size) * np.sign(x * y) * agrees}


table = simulate(500, strength=0.6)
for first, second in ["xy", "xz", "yz"]:
    pair = nmhsic.independence_test(table[first], table[second], rng=rng)
    print(f"{first} and {second} alone: p = {pair.pvalue:.2f}")
print(nmhsic.independence_test(table, rng=rng))

print("\nA million rows reveal the same dependence at a sixtieth of the strength:")
table = simulate(1_000_000, strength=0.01)
start = time.perf_counter()
print(nmhsic.independence_test(table, rng=rng))
print(f"That took {time.perf_counter() - start:.1f} seconds.")
