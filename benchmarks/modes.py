"""Separate modes: a planet's period beside dynesty, and the narrowest lone mode that is found."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc
from benchmarks import peers
from benchmarks.timing import heading, line, seconds, verdict
from tests import periods

DATA_SETS, DRAWS = ((0, 200), (1, 1000)), 10_000
RATIOS = (1000, 300, 100, 50, 30, 20, 10, 6, 4, 3, 2, 1.5, 1.2, 1)
RUNS, MISSES = 10, 1


def by_dynesty(dynesty, times, velocities):
    """By random walks, since its default way stalls here. It stops at an error of about 0.5."""

    def prior(u):
        period = periods.SHORTEST * (periods.LONGEST / periods.SHORTEST) ** u[0]
        amplitude = 10 * np.sqrt(-2 * np.log1p(-u[1]))
        return np.array([period, amplitude, 2 * np.pi * u[2], 10 * special.ndtri(u[3])])

    def log_likelihood(p):
        errors = velocities - p[3] - p[1] * np.sin(2 * np.pi * times / p[0] + p[2])
        return -(errors @ errors / periods.NOISE**2 + 30 * np.log(2 * np.pi * periods.NOISE**2)) / 2

    rng = np.random.default_rng(0)
    options = {"sample": "rwalk", "periodic": [2], "rstate": rng}
    sampler = dynesty.NestedSampler(log_likelihood, prior, 4, **options)
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1]


def against_dynesty(_):
    if not (dynesty := peers.optional("dynesty")):
        return

    def log_evidence(*data):
        log_density = functools.partial(periods.log_posterior, *data)
        return jaxmc.sample(jax.random.key(0), log_density, DRAWS, **periods.SETTING).log_normalizer

    ways = {"Eager": log_evidence, "Under jit": jax.jit(log_evidence)}
    first = {
        name: seconds(lambda f=f: f(*periods.observations(2, 200))) for name, f in ways.items()
    }
    columns = (
        "First call, s",
        "Seconds",
        "Error in log Z",
        "dynesty's",
        "Its error",
        "Ratio",
        "Target",
    )
    heading("The period of a planet, against dynesty", "Days", "Call", *columns)
    for seed, days in DATA_SETS:
        data, found = periods.observations(seed, days), []
        exact = periods.exact_log_evidence(*data)
        theirs = seconds(lambda data=data, found=found: found.append(by_dynesty(dynesty, *data)))
        for name, call in ways.items():
            ours, error = seconds(functools.partial(call, *data)), float(call(*data) - exact)
            peer = theirs, float(found[0] - exact), theirs / ours, verdict(theirs / ours, 20)
            line(days, name, first[name], ours, error, *peer)


def two_modes(centres, widths, x):
    squares = jnp.sum((x - centres) ** 2, axis=1) / widths**2
    return jax.nn.logsumexp(-squares / 2 - len(x) * jnp.log(widths))


def finds(size, width, seed):
    """Two normal modes of equal mass in (-10, 10)^d. The start is in the one of width 1."""
    rng = np.random.default_rng([size, seed])
    centres = np.zeros((2, size), np.float32)
    while np.linalg.norm(centres[0] - centres[1]) < 8:
        centres = np.float32(rng.uniform(-6, 6, (2, size)))
    log_density = functools.partial(two_modes, centres, np.float32([1, width]))
    setting = {"init": centres[0], "support": (-10, 10), "throw": False}
    draws = jaxmc.sample(jax.random.key(seed), log_density, 1000, **setting)
    return draws.status != 0 or draws.log_normalizer > size / 2 * np.log(2 * np.pi) + 0.6


def is_found_reliably(size, width):
    misses = 0
    for seed in range(RUNS):
        misses += not finds(size, width, seed)
        if misses > MISSES:
            return False
    return True


def narrowest(_):
    """The least width at which at most one run in ten misses the mode with the status OK."""
    heading("The narrowest lone mode", "Dimensions", "Width")
    ratios = RATIOS
    for size in (2, 3, 4, 6, 8, 10):
        while ratios and not is_found_reliably(size, 1 / ratios[0]):
            ratios = ratios[1:]
        line(size, f"1 / {ratios[0]}" if ratios else "none")
