"""Numba loops over resampled rows. Orders are unsigned, which spares a test for negatives."""

import numpy as np

from nmhsic._backend.compiled import reduction
from nmhsic._common.arrays import HostArray

_VALUES_PER_CACHE_LINE = 8


@reduction
def permuted_product_sums(tables: HostArray, orders: HostArray, out: HostArray) -> None:
    count, n, width = tables.shape
    buffer = np.empty(width, tables.dtype)
    for i in range(n):
        for b in range(len(orders)):
            head, m = tables[0, i], 1
            while count - m > 3:
                factor = tables[m, orders[b, m - 1, i]]
                if m == 1:
                    for j in range(width):
                        buffer[j] = head[j] * factor[j]
                else:
                    for j in range(width):
                        buffer[j] *= factor[j]
                head, m = buffer, m + 1
            # The last three factors share one sweep.
            total, x = out[b], tables[m, orders[b, m - 1, i]]
            if count - m == 1:
                for j in range(width):
                    total[j] += head[j] * x[j]
                continue
            y = tables[m + 1, orders[b, m, i]]
            if count - m == 2:
                for j in range(width):
                    total[j] += head[j] * x[j] * y[j]
                continue
            z = tables[m + 2, orders[b, m + 1, i]]
            for j in range(width):
                total[j] += head[j] * x[j] * y[j] * z[j]


@reduction
def permuted_gram_sums(grams: HostArray, orders: HostArray, out: HostArray) -> float:
    """Sums over the lower triangle. The return value only keeps the warming reads alive."""
    count, n, _ = grams.shape
    buffer = np.empty(n, grams.dtype)
    warmth = 0.0
    for i in range(n):
        for b in range(len(orders)):
            diagonal = grams[0, i, i]
            for m in range(1, count):
                row = orders[b, m - 1, i]
                diagonal *= grams[m, row, row]
                # Reading a row in order lets the hardware prefetch it; gathering from it cold
                # stalls on every line, and takes over twice as long.
                if i * _VALUES_PER_CACHE_LINE > n:
                    for j in range(0, n, _VALUES_PER_CACHE_LINE):
                        warmth += grams[m, row, j]
            head, m = grams[0, i], 1
            while count - m > 3:
                p = orders[b, m - 1]
                factor = grams[m, p[i]]
                for j in range(i):
                    buffer[j] = head[j] * factor[p[j]]
                head, m = buffer, m + 1
            total = 0.0
            p, q, r = orders[b, m - 1], orders[b, min(m, count - 2)], orders[b, count - 2]
            x, y, z = grams[m, p[i]], grams[min(m + 1, count - 1), q[i]], grams[count - 1, r[i]]
            if count - m == 1:
                for j in range(i):
                    total += head[j] * x[p[j]]
            elif count - m == 2:
                for j in range(i):
                    total += head[j] * x[p[j]] * y[q[j]]
            else:
                for j in range(i):
                    total += head[j] * x[p[j]] * y[q[j]] * z[r[j]]
            out[b] += 2 * total + diagonal
    return warmth
