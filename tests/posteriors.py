"""Densities of many numbers."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm

# Dalal, Fowlkes and Hoadley (1989).
TEMPERATURE = np.float32(
    [66, 70, 69, 68, 67, 72, 73, 70, 57, 63, 70, 78, 67, 53, 67, 75, 70, 81, 76, 79, 75, 76, 58]
)
DAMAGE = np.float32([0, 1, 0, 0, 0, 0, 0, 0, 1, 1, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1, 0, 1])
# Rubin (1981).
EFFECTS = np.float32([28, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.float32([15, 10, 16, 11, 9, 11, 10, 18])
SCHOOLS = {"init": {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)}, "support": {"tau": (0, np.inf)}}


def log_likelihood(logits, outcomes):
    return jnp.sum(outcomes * logits - jax.nn.softplus(logits))


def challenger(p):
    prior = norm.logpdf(p["a"], 0, 20) + norm.logpdf(p["b"])
    return prior + log_likelihood(p["a"] + p["b"] * TEMPERATURE, DAMAGE)


def schools(p):
    prior = norm.logpdf(p["mu"], 0, 5) + cauchy.logpdf(p["tau"], 0, 5) + np.log(2).item()
    effects = p["mu"] + p["tau"] * p["z"]
    return prior + jnp.sum(norm.logpdf(p["z"]) + norm.logpdf(EFFECTS, effects, ERRORS))


def humps(x):
    first, second = (jnp.sum(norm.logpdf(x, centre, 0.02**0.5)) for centre in (1 / 3, 2 / 3))
    return jnp.logaddexp(first, second) - np.log(2).item()


def regression(size, rows, seed=0):
    """Predictors, and the logits of some coefficients."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, size)).astype(np.float32)
    return x, x @ rng.normal(size=size).astype(np.float32)
