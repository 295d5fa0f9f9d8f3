"""`jaxmc.random` as a stand-in for `jax.random`."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import random
from tests.laws import assert_independent, assert_law, assert_share
from tests.problems import quick

N = 50_000
PAIR = np.array([0.25, 0.5], np.float32)
WEIGHTS = np.array([0.1, 0.0, 0.6, 0.3], np.float32)
FOUR = stats.rv_discrete(values=(np.arange(4), [0.1, 0, 0.6, 0.3]))()

# The arguments, and the law of the last element along the last axis.
CALLS = {
    "uniform": ({"minval": PAIR, "maxval": 3}, stats.uniform(0.5, 2.5)),
    "normal": ({}, stats.norm()),
    "exponential": ({}, stats.expon()),
    "cauchy": ({}, stats.cauchy()),
    "logistic": ({}, stats.logistic()),
    "laplace": ({}, stats.laplace()),
    "gumbel": ({}, stats.gumbel_r()),
    "lognormal": ({"sigma": PAIR}, stats.lognorm(0.5)),
    "pareto": ({"b": PAIR}, stats.pareto(0.5)),
    "weibull_min": ({"scale": PAIR, "concentration": 3.0}, stats.weibull_min(3, scale=0.5)),
    "gamma": ({"a": PAIR}, stats.gamma(0.5)),
    "loggamma": ({"a": PAIR}, stats.loggamma(0.5)),
    "chisquare": ({"df": PAIR}, stats.chi2(0.5)),
    "beta": ({"a": PAIR, "b": 3}, stats.beta(0.5, 3)),
    "t": ({"df": 4 * PAIR}, stats.t(2)),
    "truncated_normal": ({"lower": 12 * PAIR, "upper": 8}, stats.truncnorm(6, 8)),
    "dirichlet": ({"alpha": PAIR}, stats.beta(0.5, 0.25)),
    "multivariate_normal": ({"mean": PAIR, "cov": np.eye(2, dtype=np.float32)}, stats.norm(0.5)),
    "bernoulli": ({"p": PAIR}, stats.bernoulli(0.5)),
    "geometric": ({"p": PAIR}, stats.geom(0.5)),
    "poisson": ({"lam": 60 * PAIR}, stats.poisson(30)),
    "binomial": ({"n": 100, "p": PAIR}, stats.binom(100, 0.5)),
    "categorical": ({"logits": np.log(WEIGHTS + np.zeros((2, 1), np.float32) + 1e-30)}, FOUR),
    "choice": ({"a": 4, "p": WEIGHTS}, FOUR),
}


def test_every_name_is_there():
    theirs = {name for name in dir(jax.random) if not name.startswith("_")}
    assert set(dir(random)) == theirs
    own = {name for name in theirs if getattr(random, name) is not getattr(jax.random, name)}
    assert own == set(CALLS)


@pytest.mark.parametrize("name", CALLS)
def test_signature_shapes_and_dtypes_match(name, dtype, key):
    ours, theirs, arguments = getattr(random, name), getattr(jax.random, name), CALLS[name][0]
    parameters = inspect.signature(theirs).parameters
    assert inspect.signature(ours).parameters == parameters
    variants = [{"shape": (3, 2)}] + [{}] * (name != "uniform")
    if "dtype" in parameters:
        narrow = jnp.int16 if name in ("poisson", "geometric") else jnp.float32
        variants.append({"shape": (2,), "dtype": narrow})
    for options in variants:
        kinds = [
            jax.eval_shape(lambda f=f, o=options: f(key, **arguments, **o)) for f in (ours, theirs)
        ]
        assert len({(kind.shape, kind.dtype) for kind in kinds}) == 1, (options, kinds)


@pytest.mark.parametrize("name", quick(CALLS, "uniform", "gamma", "choice"))
def test_the_law(name, key):
    arguments, reference = CALLS[name]
    draws = np.asarray(getattr(random, name)(key, **arguments, shape=(N, 2))).reshape(N, -1)[:, -1]
    assert_law(draws.astype(int) if hasattr(reference.dist, "pmf") else draws, reference)


def test_few_draws_from_many_categoricals(key):
    logits = jnp.broadcast_to(jnp.log(WEIGHTS)[:, None], (4, N))
    assert_law(random.categorical(key, logits, axis=0), FOUR)


def test_without_replacement(key):
    draw = lambda key: random.choice(key, jnp.arange(4) + 10, (2,), replace=False, p=WEIGHTS) - 10
    first, second = np.asarray(jax.vmap(draw)(jax.random.split(key, N))).T
    assert np.all(first != second)
    assert_law(first, FOUR)
    assert_share(np.sum((first == 2) & (second == 0)), N, 0.6 * 0.25)
    assert random.categorical(key, jnp.zeros((5, 4)), shape=(3, 5), replace=False).shape == (3, 5)
    with pytest.raises(ValueError, match="without replacement"):
        random.choice(key, 4, (5,), replace=False, p=WEIGHTS)


def test_what_jax_also_allows(key):
    z = random.normal(key, (N,), jnp.complex64)
    assert_independent(*stats.norm(0, 0.5**0.5).cdf([z.real, z.imag]))
    assert random.uniform(key, (), minval=2.0, maxval=2.0) == 2
    assert random.normal(key, (2,), jnp.bfloat16).dtype == jnp.bfloat16
    chosen = lambda logits: jax.nn.log_softmax(logits)[random.categorical(key, logits)]
    assert jnp.abs(jax.grad(chosen)(jnp.zeros(2))).tolist() == [0.5, 0.5]
    with pytest.raises(ValueError, match="does not fit in shape"):
        random.gamma(key, np.ones((3, 2)), (2,))
