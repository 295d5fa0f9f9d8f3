"""What a user would otherwise write, and the optional peers."""

import contextlib
import importlib
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

BOX_HEIGHT = 2.4
MAIZE = np.float32([49, -67, 8, 16, 6, 23, 28, 41, 14, 29, 56, 24, 75, 60, -48])  # Darwin, 1876
BLOCK = 2**16  # Small enough to stay in cache.


def optional(name):
    with contextlib.suppress(ImportError):
        return importlib.import_module(name)
    return None


def log_beta_3_5(x):
    return 2 * jnp.log(x) + 4 * jnp.log1p(-x) + math.log(105)


def vmapped_loop(key, n):
    def trial(state):
        key, for_x, for_u = jax.random.split(state[0], 3)
        x = jax.random.uniform(for_x)
        return key, x, jnp.log(BOX_HEIGHT * jax.random.uniform(for_u)) < log_beta_3_5(x)

    def one(key):
        return jax.lax.while_loop(lambda state: ~state[2], trial, (key, 0.0, False))[1]

    return jax.vmap(one)(jax.random.split(key, n))


def in_blocks(block, n):
    out, filled = np.empty(n, np.float32), 0
    while filled < n:
        kept = block()[: n - filled]
        out[filled : filled + kept.size] = kept
        filled += kept.size
    return out


def numpy_rejection(rng, n):
    def block():
        x, u = rng.random((2, BLOCK), np.float32)
        root = x * np.square(1 - x)
        return x[u < (105 / BOX_HEIGHT) * root * root]

    return in_blocks(block, n)


def log_maize(theta):
    return -2 * jnp.sum(jnp.log1p(((MAIZE - theta) / 25) ** 2 / 3))


def numpy_maize(rng, n, log_m):
    def block():
        v, u = rng.random((2, BLOCK // 8), np.float32)
        z = np.tan(np.float32(np.pi) * (v - 0.5))
        log_f = -2 * np.log1p(((MAIZE[:, None] - (25 + 10 * z)) / 25) ** 2 / 3).sum(axis=0)
        return (25 + 10 * z)[u < np.exp(log_f - log_m) * (10 * math.pi) * (1 + z * z)]

    return in_blocks(block, n)


def numpy_second_moment(rng, n):
    total = squares = 0.0
    for start in range(0, n, BLOCK):
        values = np.square(rng.standard_normal(min(BLOCK, n - start), np.float32))
        total += float(values.sum())
        squares += float(values @ values)
    return total / n, math.sqrt((squares / n - (total / n) ** 2) / n)


def solar_spectrum():
    """The wavelengths and the irradiance at each."""
    path = Path(__file__).parents[1] / "examples" / "data" / "solar_spectrum.csv"
    return np.loadtxt(path, delimiter=",", unpack=True)


def trapezoids(knots, heights):
    return np.diff(knots) * (heights[1:] + heights[:-1]) / 2


def interpolated_cdf(rng, masses, edges):
    """Exact for a histogram. For straight lines it is the usual approximation."""
    cdf = np.append(0, np.cumsum(masses)) / masses.sum()
    return lambda n: np.interp(rng.random(n), cdf, edges)


class Quartic:
    """exp(-theta x^4), as SciPy's samplers want it."""

    def __init__(self, theta=1.0):
        self.theta = float(theta)

    def pdf(self, x):
        return math.exp(-self.theta * x**4)

    def dpdf(self, x):
        return -4 * self.theta * x**3 * self.pdf(x)
