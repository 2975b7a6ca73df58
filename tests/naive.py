"""Textbook formulas on whole matrices. They share no code with the package."""

import math

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist, pdist


def as_matrix(x):
    return np.asarray(x, dtype=float).reshape(len(x), -1)


def median_bandwidth(x):
    squared = np.sort(pdist(as_matrix(x), "sqeuclidean"))
    return math.sqrt(squared[len(squared) // 2] / 2)


def gaussian(x, bandwidth=None):
    bandwidth = bandwidth or median_bandwidth(x)
    return np.exp(-cdist(as_matrix(x), as_matrix(x), "sqeuclidean") / (2 * bandwidth**2))


def discrete(x):
    rows = np.asarray(x).reshape(len(x), -1)
    return (rows[:, None] == rows).all(axis=2).astype(float)


def centred(gram):
    return gram - gram.mean(axis=0) - gram.mean(axis=1, keepdims=True) + gram.mean()


def v_statistic(grams):
    joint = np.mean(math.prod(grams))
    marginal = math.prod(gram.mean() for gram in grams)
    cross = np.mean(math.prod(gram.mean(axis=1) for gram in grams))
    return joint + marginal - 2 * cross


def pinv(matrix):
    return np.linalg.pinv(matrix, rcond=1e-10, hermitian=True)


def nystrom_lemma(grams, rows):
    """The paper's lemma on computing Nyström M-HSIC, symbol for symbol."""
    n = len(grams[0])
    small = [gram[np.ix_(rows, rows)] for gram in grams]
    wide = [gram[rows] for gram in grams]
    alphas = [pinv(s) @ w @ np.ones(n) / n for s, w in zip(small, wide, strict=True)]
    alpha = pinv(math.prod(small)) @ math.prod(wide) @ np.ones(n) / n
    pairs = list(zip(small, alphas, strict=True))
    return (
        alpha @ math.prod(small) @ alpha
        + math.prod(a @ s @ a for s, a in pairs)
        - 2 * alpha @ math.prod(s @ a for s, a in pairs)
    )


def projected(grams, rows_of_each):
    pairs = list(zip(grams, rows_of_each, strict=True))
    joint = math.prod(gram[rows] for gram, rows in pairs).mean(axis=1)
    difference = joint - math.prod(gram[rows].mean(axis=1) for gram, rows in pairs)
    return difference @ pinv(math.prod(g[np.ix_(r, r)] for g, r in pairs)) @ difference


def nystrom_gram(gram, rows):
    return gram[:, rows] @ pinv(gram[np.ix_(rows, rows)]) @ gram[rows]


def reordered(grams, order):
    return [grams[0], *(g[np.ix_(rows, rows)] for g, rows in zip(grams[1:], order, strict=True))]


FEWEST_DRAWS = 210
"""With so many p-values, `assert_level` catches a true level of 15% nine times in ten."""


def assert_rate(pvalues, alpha, conservative=False):
    """The rejections lie within the binomial's central 99.98%."""
    low, high = stats.binom.interval(0.9998, len(pvalues), alpha)
    rejections = np.count_nonzero(np.array(pvalues) <= alpha)
    assert rejections <= high, f"{rejections} of {len(pvalues)} rejected"
    assert conservative or rejections >= low, f"{rejections} of {len(pvalues)} rejected"


def assert_level(pvalues, alpha=0.05, conservative=False):
    """The test rejects no more than it may at 5%, and as often as it should at ``alpha``."""
    assert len(pvalues) >= FEWEST_DRAWS, "so few draws would pass a test that is not valid"
    assert_rate(pvalues, 0.05, conservative=True)
    assert_rate(pvalues, alpha, conservative)


def assert_pooled_level(settings, alpha=0.05, conservative=False):
    """The level holds over all the settings' p-values, and no one setting is far above it."""
    settings = list(settings)
    for pvalues in settings:
        assert_rate(pvalues, alpha, conservative=True)
    assert_level(np.concatenate(settings), alpha, conservative)


def interaction(grams):
    """n·HSIC² for two variables, and the Lancaster statistic for three."""
    return math.prod(map(centred, grams)).sum() / len(grams[0])


def centred_in_groups(gram, groups):
    same = groups[:, None] == groups
    centring = np.eye(len(gram)) - same / same.sum(axis=1)
    return centring @ gram @ centring


def within_groups(grams, groups):
    """‖Σ_g (n_g/n)(mean_g ⊗φ − ⊗ mean_g φ)‖², one pair of groups at a time."""
    total = 0.0
    for first in np.unique(groups):
        for second in np.unique(groups):
            blocks = [gram[np.ix_(groups == first, groups == second)] for gram in grams]
            total += blocks[0].size * (
                math.prod(blocks).mean()
                + math.prod(block.mean() for block in blocks)
                - math.prod(block.mean(axis=0) for block in blocks).mean()
                - math.prod(block.mean(axis=1) for block in blocks).mean()
            )
    return total / len(groups) ** 2


def harmonic(pvalues, weights, overlap):
    surprise = max(np.sum(np.divide(weights, pvalues)), 1)
    return min((1 + 1.2 * (1 - overlap) * surprise**-0.4) / surprise, 1)


def sandwich_block(sums, n, share_free=1.0, largest=None):
    """The p-value of some units' sums of products, of scores that do not correlate within units."""
    count, size = sums.shape
    statistic = np.sum(sums.sum(axis=0) ** 2)
    spectrum = np.linalg.eigvalsh(np.atleast_2d(np.cov(sums.T))) * count / share_free
    c1, c2, c3 = (np.sum(spectrum**power) for power in (1, 2, 3))
    dof = c2**3 / c3**2
    chi_square = dof + (statistic - c1) * c2 / c3
    by_units = stats.f.sf(chi_square / dof, dof, (count - 1) * c1**2 / c2)
    largest = largest or size  # Pillai's trace has about a beta distribution
    pillai, rank = statistic / n**2, size / largest
    by_correlations = stats.beta.sf(
        pillai / rank, size / 2, rank * (n * share_free - 1 - largest) / 2
    )
    return max(by_units, by_correlations)


SANDWICH_BLOCKS = {(1, 1): 0.79, (1, 2): 0.06, (1, 4): 0.045, (2, 2): 0.2, (4, 4): 0.1}


def sandwich_pair(f, g, units, share_free=1.0):
    """The test of two columns' four scores, each of shape (4, rows)."""
    blocks = SANDWICH_BLOCKS | {(b, a): weight for (a, b), weight in SANDWICH_BLOCKS.items()}
    blocks = {block: weight / sum(blocks.values()) for block, weight in blocks.items()}
    pvalues = []
    for a, b in blocks:
        products = [np.bincount(units, u * v) for u in f[:a] for v in g[:b]]
        pvalues.append(sandwich_block(np.transpose(products), len(units), share_free, max(a, b)))
    overlap = sum(
        w * v * math.sqrt(min(a, c) / max(a, c) * min(b, d) / max(b, d))
        for (a, b), w in blocks.items()
        for (c, d), v in blocks.items()
    )
    return harmonic(pvalues, list(blocks.values()), overlap)
