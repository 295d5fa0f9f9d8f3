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
from tests.laws import approx, assert_law, assert_mean, assert_share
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


def affine(base, loc, scale):
    return numpyro.TransformedDistribution(base, numpyro.transforms.AffineTransform(loc, scale))


class Shifted(numpyro.Distribution):
    """A user's exponential law from `start` up, which claims all positive numbers."""

    pytree_data_fields = ("start",)
    support = numpyro.constraints.positive

    def __init__(self, start):
        self.start = start
        super().__init__()

    def sample(self, key, sample_shape=()):
        return self.start + jax.random.exponential(key, sample_shape)

    def log_prob(self, x):
        return self.start - x


def two_boxes(gap):
    boxes = tfd.Uniform(jnp.array([0, 3 + gap]), jnp.array([3, 9.0]))
    mixture = tfd.MixtureSameFamily(tfd.Categorical(probs=jnp.ones(2) / 2), boxes)
    return mc.as_distribution(mixture, (0, 9))


# Each is a function of a number that is 2 in the tests, so that it can be traced.
TOO_WIDE = {
    "affine": lambda a: affine(numpyro.Uniform(0.0, 1.0), a, 3.0),
    "shifted a little": lambda a: affine(numpyro.Exponential(1.0), a - 3, 1.0),
    "mirrored": lambda a: affine(numpyro.HalfCauchy(1.0), 2 * a, -1.0),
    "a user's": Shifted,
    "folded": lambda a: numpyro.FoldedDistribution(numpyro.Uniform(a, 9.0)),
    "a gap": two_boxes,
    "given": lambda a: mc.as_distribution(
        distrax.Transformed(distrax.Gamma(1.0, 1.0), distrax.ScalarAffine(a)), (0, np.inf)
    ),
}
METHODS = {
    "search": lambda key, *laws, **kw: mc.rejection_sample(key, *laws, 10, **kw),
    "log_m": lambda key, *laws, **kw: mc.rejection_sample(key, *laws, 10, log_m=9.0, **kw),
    "importance": lambda key, *laws, **kw: mc.importance_sample(key, *laws, 10, **kw),
    "chain": lambda key, f, g, **kw: mc.metropolis_hastings(key, f, 2.5, 10, proposal=g, **kw),
}


def around_three(x):
    return -0.5 * (x - 3) ** 2


@pytest.mark.parametrize("name", quick(TOO_WIDE, "affine", "a user's"))
def test_a_proposal_that_is_narrower_than_it_says(name, key):
    for method in METHODS.values():
        with pytest.raises(ValueError, match="not cover the target"):
            method(key, around_three, TOO_WIDE[name](2.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"), [*(("affine", method) for method in METHODS), ("a user's", "chain")]
)
def test_such_a_proposal_under_jit(name, method, key):
    run = jax.jit(lambda a: METHODS[method](key, around_three, TOO_WIDE[name](a), throw=False))
    assert run(2.0).status == mc.Status.INVALID_ARGUMENT


@pytest.mark.slow
def test_such_a_proposal_serves_a_target_that_it_covers(key):
    inside = lambda x: jnp.where((x > 2) & (x < 5), around_three(x), -jnp.inf)
    draws = mc.rejection_sample(key, inside, TOO_WIDE["affine"](2.0), 4000)
    assert_law(draws.samples, stats.truncnorm(-1, 2, 3))


class AtLeastTwo(numpyro.Poisson):
    """A user's shifted Poisson law, which inherits a support that starts at 0."""

    def sample(self, key, sample_shape=()):
        return 2 + super().sample(key, sample_shape)

    def log_prob(self, k):
        return jax.scipy.stats.poisson.logpmf(k - 2, self.rate)


@pytest.mark.slow
def test_counts_that_start_later_than_they_say(key):
    with pytest.raises(ValueError, match="not cover the target"):
        mc.importance_sample(key, mc.Binomial(10, 0.3), AtLeastTwo(3.0), 10)
    covered = mc.importance_sample(key, lambda k: -1.0 * k, AtLeastTwo(3.0), 10, support=(2, 9))
    assert covered.status == mc.Status.OK


@pytest.mark.slow
def test_vector_proposals_that_are_narrower_than_they_say(key):
    shear = numpyro.transforms.LowerCholeskyAffine(jnp.zeros(2), jnp.array([[1, 0], [1, 1.0]]))
    sheared = numpyro.TransformedDistribution(numpyro.Uniform(-jnp.ones(2), 1).to_event(1), shear)
    for proposal in (sheared, Shifted(2.0).expand((2,)).to_event(1)):
        with pytest.raises(ValueError, match="not cover the target"):
            mc.importance_sample(key, lambda x: -x @ x, proposal, 10)


@pytest.mark.slow
def test_a_target_that_is_narrower_than_it_says(key):
    draw = lambda law, **kw: mc.rejection_sample(key, law, mc.Cauchy(3), 4000, **kw)
    samples = jax.jit(lambda a: draw(TOO_WIDE["affine"](a)).samples)(2.0)
    assert_law(samples, stats.uniform(2, 3))
    with pytest.raises(ValueError, match="declared support is too wide"):
        draw(Shifted(2.0))
    status = jax.jit(lambda a: draw(Shifted(a), log_m=9.0, throw=False).status)(2.0)
    assert status == mc.Status.INVALID_DENSITY


TAILS = {
    "normal": (lambda: numpyro.Normal(0.0, 1.0), stats.norm()),
    "tiny Laplace": (lambda: numpyro.Laplace(0.0, 1e-20), stats.laplace(0, 1e-20)),
    "Cauchy": (lambda: numpyro.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    "gamma": (lambda: distrax.Gamma(0.7, 2.0), stats.gamma(0.7, scale=0.5)),
    "Gumbel": (lambda: tfd.Gumbel(0.0, 1.0), stats.gumbel_r()),
    "beta": (lambda: tfd.Beta(2.0, 8.0), stats.beta(2, 8)),
}


@pytest.mark.parametrize("name", quick(TAILS, "normal"))
@pytest.mark.ci
def test_tails_and_quantiles(name, dtype):
    make, reference = TAILS[name]
    law, u = mc.as_distribution(make()), np.array([0.3, 1e-2, 1e-3, 1e-6, 1e-10, 1e-14])
    x = np.concatenate([reference.ppf(u), reference.isf(u)]).astype(law.dtype)
    rtol = 1e-4 if law.dtype == np.float32 else 1e-9
    np.testing.assert_allclose(law.sf(x), reference.sf(x.astype(float)), rtol)
    np.testing.assert_allclose(law.quantile(u), reference.ppf(u), rtol)


@pytest.mark.slow
def test_a_quantile_beyond_the_reach_of_the_density_is_nan():
    assert np.isnan(mc.as_distribution(numpyro.Cauchy(1.0, 2.0)).quantile(1e-25))


@pytest.mark.slow
def test_truncation_far_out(key):
    def draw(loc, low):
        return mc.Truncated(numpyro.Normal(loc, 1.0), low, np.inf).sample(key, 4000)

    both = jax.jit(lambda low: jax.value_and_grad(lambda m: draw(m, low).mean())(0.0))
    for low in (5.3, 20.0):
        reference, (mean, slope) = stats.truncnorm(low, np.inf), both(low)
        assert float(mean) == approx(reference.mean(), abs=5 * reference.std() / np.sqrt(4000))
        assert float(slope) == approx(reference.var(), rel=0.1)


@pytest.mark.slow
def test_the_tails_of_counts_and_of_mixtures():
    k = np.array([2, 12, 20, 40])
    poisson = mc.as_distribution(numpyro.Poisson(3.0))
    np.testing.assert_allclose(poisson.sf(k), stats.poisson(3).sf(k), 1e-4)
    k = np.array([10, 10_000, 30_000])
    geometric = mc.as_distribution(tfd.Geometric(probs=1e-3))
    np.testing.assert_allclose(geometric.sf(k), stats.geom(1e-3).sf(k + 1), 1e-3)
    mixture = mc.Mixture([numpyro.Normal(0.0, 2.0), mc.Normal()], [1, 1])
    assert float(mixture.sf(14.0)) == approx(0.5 * stats.norm.sf(7), rel=1e-4)


def two_normals(library, weights, loc):
    choice = library.Categorical(probs=weights)
    return library.MixtureSameFamily(choice, library.Normal(loc, jnp.ones_like(loc)))


def weighted(library, p, shape=()):
    weights = jnp.broadcast_to(jnp.stack([1 - p, p]), (*shape, 2))
    return two_normals(library, weights, jnp.broadcast_to(jnp.array([0, 1.0]), (*shape, 2)))


CHOICES = {
    "Independent": lambda p: distrax.Independent(weighted(distrax, p, (2,)), 1),
    "Transformed": lambda p: distrax.Transformed(weighted(distrax, p), distrax.ScalarAffine(1.0)),
    "NumPyro's": lambda p: affine(weighted(numpyro, p), 0.0, 1.0),
    "TFP's": lambda p: tfd.Independent(weighted(tfd, p, (2,)), 1),
    "float Bernoulli": lambda p: distrax.Bernoulli(probs=p, dtype=jnp.float32),
    "scaled Bernoulli": lambda p: distrax.Transformed(
        distrax.Bernoulli(probs=p, dtype=jnp.float32), distrax.ScalarAffine(0.5)
    ),
}


@pytest.mark.parametrize("name", CHOICES)
def test_a_hidden_choice_has_no_pathwise_gradient(name, key):
    mean = lambda p: mc.as_distribution(CHOICES[name](p), (-np.inf, np.inf)).sample(key, 9).mean()
    with pytest.raises(TypeError, match="discrete choice"):
        jax.eval_shape(jax.grad(mean), 0.3)


@pytest.mark.slow
def test_the_score_gradient_of_a_float_bernoulli(key):
    mean = lambda p: mc.expectation(key, lambda x: x, CHOICES["float Bernoulli"](p), 10**5).value
    assert float(jax.grad(mean)(0.3)) == approx(1, abs=0.02)


# Laws of a parameter that is 2, and the derivative of their mean.
SMOOTH = {
    "gamma": (lambda a: distrax.Gamma(a, 2.0), 0.5),
    "TFP's gamma": (lambda a: tfd.Gamma(a, 2.0), 0.5),
    "Laplace": (lambda a: numpyro.Laplace(a, a), 1),
    "piecewise": (lambda a: tfd.Triangular(0.0, 3.0, a), 1 / 3),
    "a component": (lambda a: two_normals(distrax, jnp.ones(2) / 2, jnp.stack([a, 0 * a])), 0.5),
}


@pytest.mark.parametrize("name", quick(SMOOTH, "a component"))
def test_right_pathwise_gradients_are_kept(name, key):
    make, expected = SMOOTH[name]
    draws = lambda a: mc.as_distribution(make(a), (-np.inf, np.inf)).sample(key, 4000)
    assert_mean(jax.jit(jax.jacfwd(draws))(2.0), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")  # From inside TFP.
@pytest.mark.parametrize("library", [distrax, tfd])
def test_one_hot_proposals(library, key):
    weights, probs = np.array([1, 2, 3, 4.0]), jnp.array([0.4, 0.3, 0.2, 0.1])
    proposal = library.OneHotCategorical(probs=probs)
    draws = mc.rejection_sample(key, lambda x: x @ jnp.log(weights), proposal, 4000)
    assert float(draws.log_m) == approx(np.log(40), abs=1e-3)
    assert np.all(draws.samples.sum(1) == 1)
    assert_share(draws.samples.sum(0), 4000, weights / 10)


@pytest.mark.slow
@pytest.mark.parametrize("library", LIBRARIES)
def test_a_multinomial_peak_that_no_draw_shows(library):
    proposal = LIBRARIES[library].Multinomial(20, probs=jnp.ones(3) / 3)
    envelope = mc.find_envelope(lambda x: 1.0 * x[2], proposal)
    assert float(envelope.log_m) == approx(20 + 20 * np.log(3), abs=1e-3)
