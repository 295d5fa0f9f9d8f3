"""jaxmc's laws in NumPyro, and SciPy's in jaxmc."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro import infer
from scipy import special, stats

import jaxmc as mc
from jaxmc.distributions.foreign import from_scipy
from tests.laws import approx, assert_law, assert_mean
from tests.problems import quick

DATA = np.float32([1.3, 0.4, 2.1, 1.7, 0.9, 1.1, 1.6, 0.7, 1.9, 1.2])
GRID = np.linspace(0.0001, 2.9999, 15_000)
NOISE = stats.norm.logpdf(DATA[:, None], GRID).sum(axis=0)
BINS = np.float32([1, 3, 2]), np.float32([0, 1, 2, 3])


def with_prior(make):
    def model():
        theta = numpyro.sample("theta", mc.to_numpyro(make()))
        numpyro.sample("data", dist.Normal(theta), obs=DATA)

    return model


def with_likelihood(make):
    def model():
        theta = numpyro.sample("theta", dist.Uniform(0, 3))
        with numpyro.plate("rows", DATA.size):
            numpyro.sample("data", mc.to_numpyro(make(theta)), obs=DATA)

    return model


def moving_support():
    low = numpyro.sample("theta", dist.Uniform(0, 3))
    x = numpyro.sample("x", mc.to_numpyro(mc.Truncated(mc.Normal(low), low)))
    numpyro.sample("data", dist.Normal(x, 0.5), obs=2.0)


# A model, and the log of its posterior on the grid.
MODELS = {
    "a truncated prior": (
        with_prior(lambda: mc.Truncated(mc.Gamma(2), 0, 3)),
        NOISE + np.log(GRID) - GRID,
    ),
    "a histogram prior": (
        with_prior(lambda: mc.Histogram(*BINS)),
        NOISE + np.log(BINS[0][GRID.astype(int)]),
    ),
    "a tabulated prior": (
        with_prior(lambda: mc.from_density(lambda x: -(x**4), (0, 3))),
        NOISE - GRID**4,
    ),
    "a truncated likelihood": (
        with_likelihood(lambda theta: mc.Truncated(mc.Normal(theta), 0)),
        NOISE - DATA.size * stats.norm.logcdf(GRID),
    ),
    "a tabulated likelihood": (
        with_likelihood(
            lambda theta: mc.from_density(lambda x: theta * jnp.log(x) - x**2, (0, np.inf))
        ),
        GRID * np.log(DATA).sum() - DATA.size * special.gammaln((GRID + 1) / 2),
    ),
    "a moving support": (moving_support, stats.skewnorm.logpdf(2 - GRID, 2, 0, 1.25**0.5)),
}


@pytest.mark.parametrize("name", quick(MODELS))
def test_nuts_and_svi(name, key):
    model, log_posterior = MODELS[name]
    mass = special.softmax(log_posterior)
    mean, spread = mass @ GRID, np.sqrt(mass @ (GRID - mass @ GRID) ** 2)
    chain = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    chain.run(key)
    assert_mean(np.reshape(chain.get_samples()["theta"], (20, -1)).mean(axis=1), mean)
    if model is moving_support:  # An automatic guide keeps the support that it first saw.
        return
    guide = infer.autoguide.AutoNormal(model)
    rate = numpyro.optim.Adam(lambda step: 0.1 * 0.997**step)
    fitted = infer.SVI(model, guide, rate, infer.Trace_ELBO()).run(key, 1500, progress_bar=False)
    theta = guide.sample_posterior(key, fitted.params, sample_shape=(4000,))["theta"]
    assert theta.mean() == approx(mean, abs=0.4 * spread)


def test_shapes_supports_and_methods(key):
    law = mc.to_numpyro(mc.Exponential(jnp.array([1.0, 2.0])))
    assert (law.batch_shape, law.has_rsample, law.support(-1.0)) == ((2,), True, False)
    assert law.expand((3, 2)).to_event(1).log_prob(jnp.ones(2)).tolist() == pytest.approx(
        [np.log(2) - 3] * 3
    )
    assert_law(jax.jit(lambda law: law.sample(key, (10_000,)))(law)[:, 0], stats.expon())
    assert isinstance(mc.as_distribution(law), mc.Exponential)
    assert mc.to_numpyro(mc.Dirichlet([1, 2])).support is dist.constraints.simplex
    counts = mc.to_numpyro(mc.Binomial(3, 0.5))
    assert counts.is_discrete
    assert counts.enumerate_support().tolist() == [0, 1, 2, 3]


SHAPES = {"a": 2, "b": 3.5, "c": 1.5, "df": 4, "mu": 3.0, "n": 9, "p": 0.3, "s": 0.5}


@pytest.mark.parametrize("name", quick(from_scipy._LAWS, "norm", "poisson"))
def test_a_frozen_scipy_law_is_the_same_law(name):
    family = getattr(stats, name)
    shapes = [SHAPES[each] for each in (family.shapes or "").replace(",", "").split()]
    whole = hasattr(family, "pmf")
    for frozen in (
        [family(*shapes)] if whole else [family(*shapes, scale=3), family(*shapes, -1, 3)]
    ):
        x = frozen.ppf([0.1, 0.5, 0.9]).astype(int if whole else np.float32)
        expected = frozen.logpmf(x) if whole else frozen.logpdf(x)
        np.testing.assert_allclose(mc.as_distribution(frozen).log_prob(x), expected, atol=1e-5)


@pytest.mark.slow
def test_scipy_laws_as_target_and_proposal(key):
    target = stats.beta(3, 5, loc=1, scale=2)
    assert_law(mc.rejection_sample(key, target, stats.norm(2, 1), 50_000).samples, target)
    x = np.float32([0.25, 0.75])
    for frozen in (
        stats.multivariate_normal([0, 1], 2),
        stats.multivariate_t([0, 1], df=3),
        stats.dirichlet([2, 3]),
    ):
        assert mc.as_distribution(frozen).log_prob(x) == approx(frozen.logpdf(x), rel=1e-5)
    assert mc.as_distribution(stats.Normal(mu=1, sigma=2)).variance == 4


def test_a_scipy_law_that_is_not_here_is_named():
    with pytest.raises(TypeError, match=r"no counterpart of SciPy's vonmises.*from_density"):
        mc.as_distribution(stats.vonmises(1))
    with pytest.raises(TypeError, match="Freeze SciPy's norm"):
        mc.as_distribution(stats.norm)
    with pytest.raises(ValueError, match="only if it is continuous"):
        mc.as_distribution(stats.poisson(3, loc=2))
