"""Distributions of Distrax, NumPyro and TFP, as proposals and as targets."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxmc as mc
from tests.laws import approx, assert_law, assert_mean
from tests.problems import quick

LIBRARIES = {"distrax": distrax, "numpyro": numpyro, "tfp": tfd}


@pytest.mark.parametrize("name", LIBRARIES)
def test_the_support_is_known_and_enforced(name):
    library = LIBRARIES[name]
    for other, support in [
        (library.Gamma(1.0, 2.0), (0, np.inf)),
        (library.Beta(1.0, 1.0), (0, 1)),
        (library.Uniform(-1.0, 3.0), (-1, 3)),
        (library.Bernoulli(probs=0.3), (0, 1)),
        (library.Categorical(probs=jnp.ones(4) / 4), (0, 3)),
    ]:
        law = mc.as_distribution(other)
        np.testing.assert_array_equal(law.support, support)
        assert law.log_prob(-2) == -np.inf
    assert mc.as_distribution(library.Dirichlet(jnp.ones(3))).event_shape == (3,)


@pytest.mark.parametrize("name", quick(LIBRARIES))
def test_as_target_and_proposal(name, key):
    library = LIBRARIES[name]
    draw = jax.jit(
        lambda a: mc.rejection_sample(key, library.Gamma(a, 1.0), library.Laplace(2.0, 2.0), 4000)
    )
    assert_law(draw(2.5).samples, stats.gamma(2.5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")  # From inside TFP's Poisson.
@pytest.mark.parametrize("library", [numpyro, tfd])
def test_counts_are_integers(library, key):
    draws = mc.rejection_sample(key, mc.Binomial(10, 0.3), library.Poisson(3.0), 4000)
    assert draws.samples.dtype == np.int32
    assert float(jnp.exp(draws.log_m)) == approx(1.1909738, rel=2e-4)
    assert_law(draws.samples, stats.binom(10, 0.3))


@pytest.mark.slow
@pytest.mark.parametrize("name", LIBRARIES)
def test_truncation_and_gradients(name, key):
    library = LIBRARIES[name]
    assert_law(
        mc.Truncated(library.Normal(0.0, 1.0), 1, 2).sample(key, 4000), stats.truncnorm(1, 2)
    )
    squares = lambda scale: mc.as_distribution(library.Normal(0.0, scale)).sample(key, 4000) ** 2
    assert_mean(jax.jacfwd(squares)(2.0), 4)


def test_an_unknown_support_must_be_given(key):
    other = distrax.Transformed(distrax.Normal(0.0, 1.0), distrax.Tanh())
    with pytest.raises(ValueError, match=r"as_distribution\(distribution, support="):
        mc.find_envelope(jnp.sin, other)
    assert mc.as_distribution(other, (-1, 1)).log_prob(2.0) == -np.inf
    assert np.isnan(mc.as_distribution(other, (0, 1)).sample(key, 100)).any()
