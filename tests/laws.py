"""The statistical checks that all tests share.

Each call raises a false alarm with probability at most ALPHA, so a thousand of them pass
together 999 times in 1,000, whatever the keys.
"""

import warnings

import numpy as np
import pytest
from scipy import stats

ALPHA = 1e-6
SIGMAS = stats.norm.isf(ALPHA / 2)


def approx(expected, **tolerances):
    """`pytest.approx`, which does not take a JAX scalar."""
    return pytest.approx(float(expected), **tolerances)


def assert_mean(values, expected, slack=0.0):
    """The mean along the first axis is `expected`, within its standard error."""
    values = np.asarray(values, np.float64)
    sigmas = stats.norm.isf(ALPHA / 2 / max(values[0].size, 1))
    bound = sigmas * values.std(axis=0, ddof=1) / np.sqrt(len(values)) + slack
    error = np.abs(values.mean(axis=0) - expected)
    assert np.all(error <= bound), f"mean {values.mean(axis=0)}, not {expected} +- {bound}"


def assert_share(count, n, probability):
    """`count` hits in n tries fit the probability, by the exact binomial test."""
    count, probability = np.asarray(count), np.asarray(probability, np.float64)
    tail = np.minimum(
        stats.binom.cdf(count, n, probability), stats.binom.sf(count - 1, n, probability)
    )
    assert np.all(tail > ALPHA / 2 / tail.size), f"{count} hits, but expected {n * probability}"


def cut_points(reference, n, dtype):
    """Points that cut a law into 64 equal bins, and further by powers of 2 into both tails."""
    tails = 2.0 ** -np.arange(7, np.log2(n) + 4)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A cut need not be an accurate quantile.
        cuts = [reference.ppf(tails), reference.ppf(np.arange(1, 64) / 64), reference.isf(tails)]
        cuts = np.concatenate(cuts)
        cuts = np.unique(cuts[np.isfinite(cuts)].astype(dtype))
    if np.issubdtype(dtype, np.floating):  # A draw is rounded to a normal float inside the support.
        low, high = np.asarray(reference.support(), dtype)
        inside = (cuts > np.nextafter(low, high)) & (cuts < np.nextafter(high, low))
        cuts = cuts[inside & ((np.abs(cuts) > 2 * np.finfo(dtype).tiny) | (cuts == 0))]
    return cuts


def assert_counts(at_or_below, n, cuts, reference):
    """The counts of draws at or below each cut fit the law: each tail, and all bins together."""
    edges = cuts.astype(np.float64)
    if np.issubdtype(cuts.dtype, np.floating):  # What rounds to a cut reaches halfway to the next.
        edges = edges + (np.nextafter(cuts, np.inf).astype(np.float64) - edges) / 2
    lower, upper = reference.cdf(edges), reference.sf(edges)
    left = lower < upper
    assert_share(np.where(left, at_or_below, n - at_or_below), n, np.where(left, lower, upper))
    keep = (n * lower > 50) & (n * upper > 50)
    observed = np.diff(at_or_below[keep], prepend=0, append=n)
    expected = n * np.diff(lower[keep], prepend=0, append=1)
    used = expected > 0
    assert not observed[~used].any(), "draws where the law has no mass"
    if used.sum() > 1:
        statistic = np.sum((observed - expected)[used] ** 2 / expected[used])
        assert stats.chi2.sf(statistic, used.sum() - 1) > ALPHA, f"chi-square is {statistic}"


def assert_law(draws, reference):
    """The draws follow a frozen SciPy distribution, in the middle and in both tails."""
    draws = np.sort(np.asarray(draws).ravel())
    low, high = np.asarray(reference.support())
    assert np.isfinite(draws).all()
    assert draws[0] >= low.astype(draws.dtype) if np.isfinite(low) else True
    assert draws[-1] <= high.astype(draws.dtype) if np.isfinite(high) else True
    cuts = cut_points(reference, draws.size, draws.dtype)
    assert cuts.size > 0
    assert_counts(np.searchsorted(draws, cuts, side="right"), draws.size, cuts, reference)


def assert_independent(u, v, bins=16):
    """Pairs of uniforms fill the unit square evenly."""
    table = np.histogram2d(np.ravel(u), np.ravel(v), bins, [(0, 1), (0, 1)])[0]
    assert table.sum() == np.size(u)
    assert stats.chisquare(table.ravel()).pvalue > ALPHA


class FromCdf:
    """A reference law for `assert_law`, given by its CDF on a finite range."""

    def __init__(self, cdf, low, high, support=None):
        self.cdf, self.range, self.ends = cdf, (low, high), support or (low, high)

    @classmethod
    def of_density(cls, density, low, high, support=None):
        x = np.linspace(low, high, 1_000_001)
        mass = np.append(0, np.cumsum(density((x[1:] + x[:-1]) / 2), dtype=float))
        return cls(lambda at: np.interp(at, x, mass / mass[-1]), low, high, support)

    def support(self):
        return self.ends

    def sf(self, x):
        return np.maximum(1 - self.cdf(x), 0)

    def ppf(self, u):
        low, high = (np.full(np.shape(u), end, float) for end in self.range)
        for _ in range(60):
            middle = (low + high) / 2
            below = self.cdf(middle) < u
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return high

    def isf(self, q):
        return self.ppf(1 - q)
