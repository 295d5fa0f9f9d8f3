"""Vector laws, combinators, gradients of draws, and subclasses."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.laws import approx, assert_law, assert_mean, assert_share
from tests.problems import quick

N = 100_000
COVARIANCE = np.array([[2, 0.6], [0.6, 1]])


def test_dirichlet(dtype, key):
    a = np.array([0.5, 2, 30])
    law, reference = mc.Dirichlet(a), stats.dirichlet(a)
    x = law.sample(key, N)
    for column, own in zip(x.T, a, strict=True):
        assert_law(column, stats.beta(own, a.sum() - own))
    point = np.array([0.03125, 0.09375, 0.875])
    np.testing.assert_allclose(law.log_prob(point), reference.logpdf(point), 1e-5)
    np.testing.assert_allclose([law.mean, law.variance], [reference.mean(), reference.var()], 1e-5)
    assert law.log_prob([0.5, 0.6, 0.1]) == law.log_prob([-0.1, 0.6, 0.5]) == -np.inf


def test_normal_gamma(dtype, key):
    law = mc.NormalGamma(24, 8, 4, 855)
    mean, precision = np.asarray(law.sample(key, N)).T
    marginal = stats.t(8, 24, np.sqrt(855 / 32))
    assert_law(precision, stats.gamma(4, scale=1 / 855))
    assert_law(mean, marginal)
    assert_law((mean - 24) * np.sqrt(8 * precision), stats.norm())
    expected = stats.gamma.logpdf(0.004, 4, scale=1 / 855) + stats.norm.logpdf(20, 24, 0.032**-0.5)
    np.testing.assert_allclose(law.log_prob([20, 0.004]), expected, 1e-5)
    np.testing.assert_allclose(
        [law.mean, law.variance], [[24, 4 / 855], [marginal.var(), 4 / 855**2]], 1e-5
    )
    assert law.log_prob([20, -1]) == -np.inf


def test_multivariate_normal_density(dtype):
    covariances = np.stack([COVARIANCE, [[4, 2], [2, 1]], [[1, 2], [2, 1]]])
    log_prob = jax.jit(lambda c, x: mc.MultivariateNormal([1, 0], c).log_prob(x))
    expected = [
        stats.multivariate_normal([1, 0], c, True).logpdf([2, 0.5]) for c in covariances[:2]
    ]
    np.testing.assert_allclose(log_prob(covariances, np.array([2, 0.5])), [*expected, np.nan], 1e-5)
    assert log_prob(covariances, np.array([2, 0.6]))[1] == -np.inf


def mvn_products(rho):
    return mc.MultivariateNormal(jnp.stack([rho, 1.0]), jnp.array([[1, rho], [rho, 2.0]]))


def singular_products(t):
    direction = jnp.stack([1.0, t])
    return mc.MultivariateNormal(0.0, jnp.outer(direction, direction))


# A law of one parameter, a value of it, a statistic, and the derivative of that statistic's mean.
MOMENTS = {
    "Dirichlet": (
        lambda a: mc.Dirichlet(jnp.stack([a, 2.0, 0.5])),
        0.7,
        lambda x: x[:, 0],
        2.5 / 3.2**2,
    ),
    "NormalGamma": (
        lambda a: mc.NormalGamma(0, 2, a, 3),
        6.0,
        lambda x: x[:, 0] ** 2 + x[:, 1],
        1 / 3 - 1.5 / 25,
    ),
    "MultivariateNormal": (mvn_products, 0.5, lambda x: x.prod(1), 2.0),
    "singular": (singular_products, 2.0, lambda x: x[:, 1] ** 2, 4.0),
    "large Gamma": (mc.Gamma, 1e4, lambda x: x, 1.0),
    "small Gamma": (mc.Gamma, 0.05, lambda x: x**2, 1.1),
    "large Beta": (lambda a: mc.Beta(a, 300), 100.0, lambda x: x, 300 / 400**2),
    "small Beta": (lambda a: mc.Beta(0.1, a), 0.2, lambda x: x, -0.1 / 0.09),
    "far bound": (
        lambda a: mc.Truncated(mc.Normal(), a),
        40.0,
        lambda x: x,
        1 - stats.truncnorm(40, np.inf).var(),
    ),
    "vector mixture": (
        lambda m: mc.Mixture([mvn_products(m), mc.MultivariateNormal(0, COVARIANCE)], [1, 3]),
        0.5,
        lambda x: x[:, 0],
        0.25,
    ),
    "values": (
        lambda v: mc.Categorical([1, 3], values=jnp.stack([v, 2 * v])),
        1.0,
        lambda x: x,
        1.75,
    ),
}


@pytest.mark.parametrize("name", quick(MOMENTS, "MultivariateNormal"))
def test_gradients_of_moments(name, key):
    make, value, statistic, expected = MOMENTS[name]
    values = lambda t: statistic(make(t).sample(key, N))
    slopes = jax.jit(jax.jacfwd(values))(value)
    assert_mean(slopes, expected)
    reverse = jax.jit(jax.grad(lambda t: values(t).mean()))(value)
    assert float(reverse) == approx(np.mean(slopes, dtype=float), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "twin"),
    [
        (mc.Gamma, stats.gamma),
        (lambda a: mc.Truncated(mc.Normal(), a), lambda a: stats.truncnorm(a, np.inf)),
    ],
)
def test_second_derivatives(make, twin, key):
    draw = lambda a: make(a).sample(key)
    u = twin(2.5).cdf(float(draw(2.5)))
    expected = (
        sum(w * twin(2.5 + step).ppf(u) for w, step in ((1, -1e-3), (-2, 0), (1, 1e-3))) / 1e-6
    )
    assert float(jax.jit(jax.grad(jax.grad(draw)))(2.5)) == approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (mc.Bernoulli, "jaxmc.expectation"),
        (lambda p: mc.Categorical(jnp.stack([p, 1 - p]), values=[0.5, 1.5]), "jaxmc.expectation"),
        (
            lambda p: mc.Mixture([mc.Uniform(0, 1), mc.Uniform(2, 3)], jnp.stack([p, 1 - p])),
            "no gap",
        ),
        (
            lambda p: mc.Mixture([mc.Dirichlet([1, 1])] * 2, jnp.stack([p, 1 - p])),
            "scalar components",
        ),
    ],
)
def test_a_gradient_that_does_not_exist_is_an_error(make, message, key):
    with pytest.raises(TypeError, match=message):
        jax.jit(jax.grad(lambda p: jnp.mean(make(p).sample(key, 3)))).lower(0.3)


@pytest.mark.ci
def test_categorical_with_repeated_values_logits_and_batches(key):
    law = mc.Categorical(
        logits=np.log([[1, 2, 3, 4], [4, 3, 2, 1.0]]) + 100, values=[2.5, -1, 2.5, 7]
    )
    shares = np.array([[0.2, 0.3], [0.4, 0.6], [0.4, 0.1]])
    atoms = np.array([-1, 2.5, 7])[:, None]
    assert_share(np.sum(np.asarray(law.sample(key, N))[:, None] == atoms, axis=0), N, shares)
    np.testing.assert_allclose(np.exp(law.log_prob(atoms)), shares, 1e-4)
    np.testing.assert_array_equal(law.quantile(law.cdf(atoms)), np.broadcast_to(atoms, (3, 2)))
    np.testing.assert_array_equal(law.log_prob(0.0), [-np.inf] * 2)


@pytest.mark.slow
def test_discrete_combinators(key):
    k = np.arange(200)

    def check(law, values, masses):
        order = np.argsort(values)
        reference = stats.rv_discrete(values=(values[order], masses[order] / masses.sum()))()
        assert_law(law.sample(key, 20_000), reference)
        middle = reference.ppf([0.3, 0.9]).astype(int)
        np.testing.assert_allclose(law.log_prob(middle), reference.logpmf(middle), 1e-4)
        np.testing.assert_allclose(law.cdf(middle), reference.cdf(middle), 1e-4)
        np.testing.assert_array_equal(law.quantile(np.array([0.3, 0.9])), middle)
        np.testing.assert_allclose([law.mean, law.variance], reference.stats(), 1e-3)

    check(mc.Truncated(mc.Poisson(3), 59.5), k[60:], stats.poisson.pmf(k[60:], 3))
    both = stats.poisson.pmf(k, 3) + 2 * stats.binom.pmf(k, 40, 0.5)
    check(mc.Mixture([mc.Poisson(3), mc.Binomial(40, 0.5)], [1, 2]), k, both)
    check(
        mc.Transformed(mc.Poisson(3), lambda k: 1 - 2 * k, lambda y: (1 - y) / 2),
        1 - 2 * k,
        stats.poisson.pmf(k, 3),
    )


@pytest.mark.slow
def test_moments_of_awkward_truncations():
    apart = mc.Mixture([mc.Normal(), mc.Normal(30)], [1, 1])
    law = mc.Truncated(apart, 0)
    assert float(law.mean) == approx(20 + np.sqrt(2 / np.pi) / 3, rel=1e-5)
    assert mc.Truncated(mc.Cauchy(), 0).mean == np.inf


def test_a_transformed_vector_has_its_jacobian():
    root = np.linalg.cholesky(COVARIANCE).astype(np.float32)
    law = mc.Transformed(
        mc.Normal(jnp.zeros(2)),
        lambda z: jnp.exp(root @ z),
        lambda y: jnp.linalg.solve(root, jnp.log(y)),
    )
    assert (law.batch_shape, law.event_shape) == ((), (2,))
    y = np.array([[0.5, 2], [-1, 1]], np.float32)
    expected = stats.multivariate_normal(cov=COVARIANCE).logpdf(np.log(y[0])) - np.log(y[0]).sum()
    np.testing.assert_allclose(law.log_prob(y), [expected, -np.inf], 1e-5)


def test_a_transform_without_an_inverse(key):
    law = mc.Transformed(mc.Normal(), jnp.square)
    assert_law(law.sample(key, N), stats.chi2(1))
    np.testing.assert_allclose([law.mean, law.variance], [1, 2], 1e-5)
    with pytest.raises(NotImplementedError, match="needs the inverse"):
        law.log_prob(1.0)


def test_laws_are_immutable_pytrees(key):
    law = jax.vmap(lambda s: mc.Normal(jnp.arange(3.0), s))(jnp.array([1.0, 2, 3]))
    assert law.batch_shape == (3, 3)
    np.testing.assert_array_equal(law.variance[:, 0], [1, 4, 9])
    with pytest.raises(AttributeError, match="immutable"):
        law.loc = 0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(law)).sample(key), law.sample(key))
    assert jax.grad(lambda law: law.log_prob(2.0))(mc.Normal(1.0, 1.0)).loc == 1


class Methods(mc.Distribution):
    support = (0.0, np.inf)

    def sample(self, key, shape=()):
        return jax.random.exponential(key, shape) / self.rate

    def log_prob(self, x):
        return jnp.log(self.rate) - self.rate * x


class Annotated(Methods):
    rate: float


class Plain(Methods):
    def __init__(self, rate):
        self.rate = rate


@dataclasses.dataclass(frozen=True)
class Frozen(Methods):
    rate: float
    label: str = dataclasses.field(default="mine", metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Registered(Methods):
    rate: float


@pytest.mark.parametrize("cls", [Annotated, Plain, Frozen, Registered])
def test_a_subclass_is_a_pytree_and_a_proposal(cls, key):
    assert jax.tree.leaves(cls(2.0)) == [2.0]
    draw = jax.jit(lambda g: mc.rejection_sample(key, mc.HalfNormal(), g, 4000, log_m=0.3).samples)
    assert_law(draw(cls(1.0)), stats.halfnorm())


def test_an_override_of_a_built_in_law_is_not_bypassed(key):
    class Mirrored(mc.Exponential):
        support = (-np.inf, 0.0)

        def sample(self, key, shape=()):
            return -mc.Exponential(self.rate).sample(key, shape)

        def log_prob(self, x):
            return mc.Exponential(self.rate).log_prob(-x)

    assert mc.expectation(key, lambda x: x, Mirrored(), 1000).value < 0


def test_a_subclass_without_a_support_is_told_so(key):
    class Bare(mc.Distribution):
        sample, log_prob, rate = Methods.sample, Methods.log_prob, 1.0

    with pytest.raises(TypeError, match="Bare has no support"):
        mc.find_envelope(jnp.sin, Bare())


def test_a_subclass_may_call_the_sampler_that_it_overrides(key):
    class Folded(mc.Normal):
        def sample(self, key, shape=()):
            return jnp.abs(super().sample(key, shape))

    assert_law(Folded().sample(key, 10_000), stats.halfnorm())
