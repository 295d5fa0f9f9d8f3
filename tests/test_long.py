"""10^8 draws of each sampler against its exact law, far into both tails, and their independence."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.families import ALL
from tests.laws import assert_counts, assert_independent, cut_points
from tests.problems import QUARTIC, beta_3_5

pytestmark = pytest.mark.long

# SciPy's own Poisson is wrong in the upper tail at this rate. This binomial is within 1e-7 of it.
HUGE_POISSON = stats.binom(10**15, 1e-7)
ZIPF = stats.zipfian(2.5, 3999)
BATCHES, BATCH = 25, 4_000_000


def of_row(name, row):
    case = ALL[name]
    parameters = [jnp.float32(value) for value in case.rows[row]]
    return lambda key: case.make(*parameters).sample(key, BATCH), case.twin(*map(float, parameters))


def through_built(key):
    built = mc.build_envelope(lambda x: -(x**4), (-np.inf, np.inf))
    return mc.rejection_sample(
        key, lambda x: -(x**4), built.proposal, BATCH, log_m=built.log_m
    ).samples


SAMPLERS = {
    **{name: lambda name=name: of_row(name, 0) for name in ALL},
    "Gamma, small": lambda: of_row("Gamma", 1),
    "Gamma, large": lambda: of_row("Gamma", -1),
    "Beta, poles": lambda: of_row("Beta", 2),
    "Truncated, far": lambda: of_row("Truncated", 2),
    "Truncated, at zero": lambda: (
        lambda key: mc.Truncated(mc.Normal(), 0).sample(key, BATCH),
        stats.halfnorm(),
    ),
    "Categorical": lambda: (
        lambda key: mc.Categorical(ZIPF.pmf(np.arange(4000))).sample(key, BATCH),
        ZIPF,
    ),
    "Poisson, rejection": lambda: of_row("Poisson", 4),
    "Poisson, huge": lambda: (lambda key: mc.Poisson(1e8).sample(key, BATCH), HUGE_POISSON),
    "Binomial, rejection": lambda: of_row("Binomial", 3),
    "Binomial, huge": lambda: of_row("Binomial", -1),
    "Geometric, long": lambda: of_row("Geometric", -1),
    "Dirichlet": lambda: (
        lambda key: mc.Dirichlet([0.5, 2]).sample(key, BATCH)[:, 0],
        stats.beta(0.5, 2),
    ),
    "NormalGamma": lambda: (
        lambda key: mc.NormalGamma(0, 1, 2, 2).sample(key, BATCH)[:, 0],
        stats.t(4),
    ),
    "MultivariateNormal": lambda: (
        lambda key: mc.MultivariateNormal(0, [[2, 1], [1, 1]]).sample(key, BATCH)[:, 1],
        stats.norm(),
    ),
    "box_muller": lambda: (lambda key: mc.box_muller(key, BATCH), stats.norm()),
    "inversion": lambda: (
        lambda key: mc.inversion(key, mc.Logistic().quantile, BATCH),
        stats.logistic(),
    ),
    "rejection_sample": lambda: (
        lambda key: (
            mc.rejection_sample(key, beta_3_5, mc.Uniform(), BATCH, log_m=math.log(2.4)).samples
        ),
        stats.beta(3, 5),
    ),
    "build_envelope": lambda: (through_built, QUARTIC),
    "from_density": lambda: (
        lambda key: mc.from_density(lambda x: -2 * jnp.log1p(x**2 / 3)).sample(key, BATCH),
        stats.t(3),
    ),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_hundred_million_draws(name, key):
    sample, reference = SAMPLERS[name]()
    sample = jax.jit(sample)
    cuts = cut_points(reference, BATCHES * BATCH, jax.eval_shape(sample, key).dtype)
    counts, kept = 0, []
    for batch_key in jax.random.split(key, BATCHES):
        draws = np.asarray(sample(batch_key))
        counts = counts + np.searchsorted(np.sort(draws), cuts, side="right")
        kept = [draws, *kept[:1]]
    assert_counts(counts, BATCHES * BATCH, cuts, reference)

    # Ranks, with ties broken at random, are uniform whatever the law.
    rng = np.random.default_rng(0)
    edges = np.unique(reference.ppf(np.arange(1, 8) / 8)).astype(kept[0].dtype)
    levels = np.concatenate([[0], reference.cdf(edges.astype(float)), [1]])
    cells = np.searchsorted(edges, np.stack(kept))
    u, other_key = levels[cells] + np.diff(levels)[cells] * rng.random(cells.shape)
    assert_independent(u, other_key, bins=8)
    for lag in (1, 32, 2**19):  # Neighbours, lanes of one word of the retry mask, and chunks.
        pairs = u[: u.size // (2 * lag) * 2 * lag].reshape(-1, 2, lag)
        assert_independent(pairs[:, 0], pairs[:, 1], bins=8)
