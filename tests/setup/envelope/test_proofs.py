"""Proven envelopes: `find_envelope(prove=True)` and `build_envelope`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import optimize, stats

import jaxmc as mc
from jaxmc.evaluator.set_up import set_up
from jaxmc.setup.envelope import find as finding
from jaxmc.setup.envelope import proof
from tests.laws import approx, assert_law, assert_share
from tests.problems import LINE, PROBLEMS, QUARTIC, maize, needle, quick, sine_squared, two_normals

N = 200_000
PLACES = np.append(3.7, np.random.default_rng(0).uniform(-8, 8, 7))


def needle_log_m(place):
    density = lambda x: 0.99 * stats.norm.pdf(x) + 0.01 * stats.norm.pdf(x, place, 1e-4)
    ratio = lambda z: np.log(density(place + 1e-4 * z)) - stats.cauchy.logpdf(place + 1e-4 * z)
    return -optimize.minimize_scalar(lambda z: -ratio(z), bounds=(-1, 1)).fun


def assert_proven(envelope, expected, digits=0.0):
    assert np.all(envelope.proven)
    excess = np.asarray(envelope.log_m, float) - expected
    assert np.all((excess >= -digits) & (excess <= 1e-3)), excess
    assert np.all(envelope.gap >= excess - 1e-5)


def assert_needle_mass(samples, place):
    bulk = 0.99 * (stats.norm.cdf(place + 1e-3) - stats.norm.cdf(place - 1e-3))
    assert_share(np.sum(np.abs(samples - place) < 1e-3), samples.size, 0.01 + bulk)


@pytest.mark.parametrize("name", quick(PROBLEMS))
def test_worked_problem(name, dtype):
    problem = PROBLEMS[name]
    assert_proven(mc.find_envelope(*problem.make(), prove=True), problem.log_m, problem.digits)


@pytest.mark.ci
def test_a_needle_wherever_it_is(dtype):
    find = lambda place: mc.find_envelope(lambda x: needle(x, place), mc.Cauchy(), prove=True)
    places = PLACES.astype(dtype)
    envelopes = jax.jit(jax.vmap(find))(places)
    assert_proven(envelopes, [needle_log_m(float(place)) for place in places])
    assert float(envelopes.m[0]) == approx(1841.14, rel=1e-3)


@pytest.mark.slow
def test_draws_put_a_hundredth_of_their_mass_in_the_needle(key):
    log_m = mc.find_envelope(needle, mc.Cauchy(), prove=True).log_m
    assert_needle_mass(
        mc.rejection_sample(key, needle, mc.Cauchy(), 20_000, log_m=log_m).samples, 3.7
    )


def spike(x):
    return jax.nn.logsumexp(jnp.stack([-jnp.sum(x**2), 3 - jnp.sum(((x - 0.7) / 1e-3) ** 2)]))


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 3])
def test_a_needle_in_more_dimensions(d):
    envelope = mc.find_envelope(spike, mc.Normal(jnp.zeros(d)), prove=True)
    assert_proven(envelope, np.logaddexp(-0.49 * d, 3) - d * stats.norm.logpdf(0.7), 1e-6)


@pytest.mark.slow
def test_laws_as_target_and_proposal():
    target = mc.Mixture([mc.Normal(-1.5, 0.4), mc.Normal(1, 0.5)], [3, 7])
    assert_proven(mc.find_envelope(target, mc.Normal(), prove=True), math.log(2.8622387))
    covariance = np.array([[1, 0.6], [0.6, 1]])
    pair = mc.MultivariateNormal(0, covariance), mc.MultivariateNormal(0, 4 * covariance)
    assert_proven(mc.find_envelope(*pair, prove=True), math.log(4))


@pytest.mark.slow
def test_mass_that_the_search_never_sees():
    sliver = lambda x: jnp.where(jnp.abs(x - 0.123456) < 1e-6, 0.0, -jnp.inf)
    assert mc.find_envelope(sliver, mc.Uniform(), throw=False).status == mc.Status.INVALID_DENSITY
    assert_proven(mc.find_envelope(sliver, mc.Uniform(), prove=True), 0)


@pytest.mark.slow
def test_a_short_budget_leaves_a_valid_bound_and_reports_the_gap(monkeypatch):
    monkeypatch.setattr(proof, "_ROUNDS", 8)
    monkeypatch.setattr(proof, "_PATIENCE", 1)
    # A set-up keeps what it has traced, so this test needs one of its own.
    monkeypatch.setattr(finding, "_maximise", set_up(finding._maximise.by_xla.__wrapped__))
    envelope = mc.find_envelope(
        lambda x: x * jnp.sin(30 * x) - x * x + x**2, mc.Uniform(0, 9), prove=True
    )
    x = np.linspace(0, 9, 10**6)
    peak = np.max(x * np.sin(30 * x)) + math.log(9)
    assert envelope.proven
    assert envelope.gap > 1e-3
    assert float(envelope.log_m - envelope.gap) == approx(peak, abs=1e-3)


@pytest.mark.slow
def test_nothing_is_proven_where_no_m_exists():
    envelope = mc.find_envelope(mc.Cauchy(), mc.Normal(), prove=True, throw=False)
    assert envelope.status == mc.Status.UNBOUNDED
    assert not envelope.proven


def test_what_cannot_be_proven_is_an_error():
    with pytest.raises(NotImplementedError, match="`bessel_i0e`"):
        mc.find_envelope(jax.scipy.special.i0e, mc.Uniform(), prove=True)
    with pytest.raises(ValueError, match="1 to 3 dimensions"):
        mc.build_envelope(jnp.sum, (np.zeros(4), 1))


BUILT = {
    "quartic": (lambda x: -(x**4), LINE, QUARTIC),
    "two normals": (two_normals, LINE, PROBLEMS["two normals"].law),
    "maize": (maize, LINE, PROBLEMS["maize"].law),
    "sine squared": (sine_squared, (0, 1), PROBLEMS["sine squared"].law),
    "heavy tails": (jstats.cauchy.logpdf, LINE, stats.cauchy()),
    "pole": (lambda x: -0.5 * jnp.log(x) - x, (0, np.inf), stats.gamma(0.5)),
    "far": (lambda x: 1000 - (x - 1000) ** 2 / 2, LINE, stats.norm(1000)),
    "narrow": (lambda x: -((x / 1e-6) ** 2) / 2, LINE, stats.norm(0, 1e-6)),
}


def draw_through_built(key, log_density, support, n=N):
    built = mc.build_envelope(log_density, support)
    return built, mc.rejection_sample(key, log_density, built.proposal, n, log_m=built.log_m)


@pytest.mark.parametrize("name", quick(BUILT, "quartic"))
def test_built_envelope(name, dtype, key):
    log_density, support, reference = BUILT[name]
    built, draws = draw_through_built(key, log_density, support)
    assert built.proven
    assert draws.acceptance_rate >= 0.9
    assert_law(draws.samples, reference)
    ratio = jax.vmap(log_density)(draws.samples) - built.proposal.log_prob(draws.samples)
    assert np.quantile(ratio, 0.95) <= built.log_m


@pytest.mark.slow
def test_built_envelope_of_a_needle_wherever_it_is(dtype, key):
    draw = lambda place: draw_through_built(key, lambda x: needle(x, place), LINE)[1]
    draws = jax.jit(jax.vmap(draw))(PLACES)
    assert np.all(draws.acceptance_rate >= 0.9)
    for samples, place in zip(draws.samples, PLACES, strict=True):
        assert_needle_mass(samples, place)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "least"), [(2, 0.5), (3, 0.3)])
def test_built_envelope_of_a_banana(d, least, key):
    banana = lambda x: -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2) ** 2 - jnp.sum(x[2:] ** 2)
    built, draws = draw_through_built(key, banana, (np.full(d, -np.inf), np.inf))
    assert draws.acceptance_rate >= least
    assert_law(draws.samples[:, 0], stats.norm())
    assert_law(draws.samples[:, 1] - draws.samples[:, 0] ** 2, stats.norm(0, 0.5))
    weights = mc.importance_sample(key, banana, built.proposal, N)
    expected = math.log(math.pi) + (d - 2) * math.log(math.pi) / 2
    assert abs(weights.log_normalizer - expected) < 5 * weights.log_normalizer_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_density", "support", "status"),
    [
        (lambda x: -jnp.log1p(x), (0, np.inf), mc.Status.UNBOUNDED),
        (lambda x: -jnp.log(x), (0, 1), mc.Status.UNBOUNDED),
        (lambda x: -0.5 * jnp.log(jnp.abs(x - 0.25)), (0, 1), mc.Status.NOT_CONVERGED),
        (lambda x: jnp.log(x) - x, LINE, mc.Status.INVALID_DENSITY),
        (lambda x: x - jnp.inf, (0, 1), mc.Status.INVALID_DENSITY),
    ],
)
def test_built_envelope_refuses(log_density, support, status):
    built = mc.build_envelope(log_density, support, throw=False)
    assert built.status == status
    assert not built.proven
    with pytest.raises(mc.SamplingError, match=status.name):
        mc.build_envelope(log_density, support)
