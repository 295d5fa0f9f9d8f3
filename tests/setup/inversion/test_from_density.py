"""`from_density` keeps its promise, or says that it cannot."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import special, stats

import jaxmc as mc
from tests.densities import SCIPY
from tests.laws import FromCdf, approx, assert_law, assert_share
from tests.problems import QUARTIC, needle, quick

TOLERANCE = {"float32": 1e-6, "float64": 1e-10}
TAIL_ACCURACY = {"float32": 1e-3, "float64": 1e-5}


def assert_promise(quantile, reference, dtype):
    """|u - F(quantile(u))| is within tolerance, and relatively small in the tails."""
    tails = np.geomspace(1e-9, 0.01, 200)
    u = np.concatenate([tails, np.random.default_rng(0).random(20_000), 1 - tails]).astype(dtype)
    u = u[u < 1]
    x = np.asarray(quantile(u))
    # Beyond the rounding of x: the nearest floats to each side may do better.
    step = 2 * np.maximum(np.spacing(np.abs(x)), 4 * np.finfo(dtype).tiny).astype(float)
    x, u = x.astype(float), u.astype(float)
    with np.errstate(all="ignore"):
        lower = np.maximum(reference.cdf(x - step) - u, u - reference.cdf(x + step))
        upper = np.maximum(reference.sf(x + step) - (1 - u), (1 - u) - reference.sf(x - step))
    error = np.where(u < 0.5, lower, upper)
    assert error.max() <= TOLERANCE[dtype.name]
    assert (error / np.minimum(u, 1 - u)).max() <= TAIL_ACCURACY[dtype.name]


@jax.jit
def tabulate(number, low, high):
    """One program for all the densities, since compiling is what takes the time."""
    densities = [log_density for _, log_density in SCIPY.values()]
    return mc.from_density(lambda x: jax.lax.switch(number, densities, x), (low, high), throw=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCIPY)
def test_scipy_distribution(name, dtype):
    reference = SCIPY[name][0]
    law = tabulate(list(SCIPY).index(name), *np.array(reference.support(), dtype))
    assert law.status == mc.Status.OK
    assert law.u_error <= TOLERANCE[dtype.name]
    assert_promise(law.quantile, reference, dtype)
    x = reference.ppf([0.3, 0.45, 0.8]).astype(dtype)
    rounding = 2 * np.spacing(np.abs(x)) * reference.pdf(x.astype(float))
    assert np.all(
        np.abs(law.cdf(x) - reference.cdf(x.astype(float))) <= TOLERANCE[dtype.name] + rounding
    )


@pytest.mark.slow
def test_a_pole_at_a_constant_end_under_jit(dtype):
    """XLA would simplify (1 - d) - 1 to -d, and so hide the rounding of the nodes."""
    reference, log_density = SCIPY["arcsine"]
    assert_promise(
        jax.jit(lambda u: mc.from_density(log_density, (0, 1)).quantile(u)), reference, dtype
    )


def mixture(*parts):
    law = FromCdf(
        lambda x: sum(w * stats.norm.cdf(x, m, s) for w, m, s in parts), -50, 1e5, (-np.inf, np.inf)
    )
    law.sf = lambda x: sum(w * stats.norm.sf(x, m, s) for w, m, s in parts)
    return law


@pytest.mark.ci
def test_separated_modes(dtype, key):
    build = lambda far: mc.from_density(lambda x: jnp.logaddexp(-(x**2) / 2, -((x - far) ** 2) / 2))
    for far in (20.0, 50.0, 300.0, 3000.0):
        law, reference = jax.jit(build)(far), mixture((0.5, 0, 1), (0.5, far, 1))
        assert_promise(law.quantile, reference, dtype)
        assert_law(law.sample(key, 100_000), reference)


@pytest.mark.slow
def test_modes_that_underflow_between(dtype):
    law = mc.from_density(lambda x: jnp.log(jnp.exp(-(x**2) / 2) + jnp.exp(-((x - 3000) ** 2) / 2)))
    assert_promise(law.quantile, mixture((0.5, 0, 1), (0.5, 3000, 1)), dtype)


@pytest.mark.slow
def test_a_needle_is_found_wherever_it_is(dtype):
    places = np.append(3.7, np.random.default_rng(0).uniform(-8, 8, 15)).astype(dtype)

    @jax.jit
    @jax.vmap
    def mass_near(place):
        law = mc.from_density(lambda x: needle(x, place))
        return jnp.diff(law.cdf(place + jnp.array([-0.01, 0.01])))[0]

    bulk = 0.99 * (stats.norm.cdf(places + 0.01) - stats.norm.cdf(places - 0.01))
    np.testing.assert_allclose(mass_near(places), 0.01 + bulk, atol=2e-6)


@pytest.mark.slow
def test_a_gap(dtype, key):
    law = mc.from_density(lambda x: jnp.log(jnp.maximum(jnp.sin(2 * jnp.pi * x), 0)), (-1, 0.5))
    hump = lambda x: np.sin(np.pi * np.clip(x, 0, 0.5)) ** 2
    reference = FromCdf(lambda x: (hump(x + 1) + hump(x)) / 2, -1, 0.5)
    u = np.linspace(0.001, 0.999, 5000).astype(dtype)
    x = np.asarray(law.quantile(u), float)
    assert np.abs(reference.cdf(x) - u).max() <= TOLERANCE[dtype.name]
    draws = law.sample(key, 100_000)
    assert not np.any((draws > -0.5) & (draws < 0))
    assert_law(draws, reference)


@pytest.mark.slow
def test_jumps(dtype):
    edges, heights = np.array([-1, 0.375, 1.5, 4]), np.array([1, 5, 2.0])
    law = mc.from_density(
        lambda x: jnp.log(jnp.where(x < 0.375, 1, jnp.where(x < 1.5, 5, 2))), (-1, 4)
    )
    assert_promise(law.quantile, stats.rv_histogram((heights, edges), density=True)(), dtype)


def test_a_full_distribution(key, either_precision):
    law = mc.from_density(lambda x: -(x**4))
    assert float(law.log_normalizer) == approx(math.log(special.gamma(0.25) / 2), abs=1e-6)
    assert_law(law.sample(key, 2**20), QUARTIC)
    x = np.array([-2, 0.1, 2], np.float32)
    np.testing.assert_allclose(law.log_prob(x), QUARTIC.logpdf(x), 1e-6)
    np.testing.assert_allclose(law.sf(x), QUARTIC.sf(x), 1e-4)
    np.testing.assert_allclose([law.mean, law.variance], QUARTIC.stats(), atol=1e-6)


@pytest.mark.slow
def test_it_can_be_truncated_mixed_and_proposed_from(key):
    law = mc.from_density(lambda x: -(x**2) / 2)
    assert_law(mc.Truncated(law, 2, 5).sample(key, 100_000), stats.truncnorm(2, 5))
    both = mc.Mixture([law, mc.Normal(4, 2)], [1, 3])
    assert_law(both.sample(key, 100_000), mixture((0.25, 0, 1), (0.75, 4, 2)))
    assert_law(mc.rejection_sample(key, lambda x: -(x**4), law, 100_000).samples, QUARTIC)
    with pytest.raises(ValueError, match="no mass"):  # The table does not reach that far.
        mc.Truncated(law, 9)


@pytest.mark.slow
def test_heavy_tails_have_no_moments():
    law = jax.vmap(lambda df: mc.from_density(lambda x: jstats.t.logpdf(x, df)))(
        jnp.array([1.0, 2, 5])
    )
    np.testing.assert_allclose(law.mean, [np.nan, 0, 0], atol=1e-5)
    np.testing.assert_allclose(law.variance, [np.nan, np.inf, 5 / 3], 1e-5)


@pytest.mark.slow
def test_a_batch_from_vmap_with_huge_constants(key):
    build = jax.vmap(lambda loc, shift: mc.from_density(lambda x: shift - (x - loc) ** 2 / 2))
    law = jax.jit(build)(jnp.array([0.0, 3, -7]), jnp.array([0.0, 1000, -1000]))
    assert law.batch_shape == (3,)
    for draws, loc in zip(law.sample(key, 100_000).T, (0, 3, -7), strict=True):
        assert_law(draws, stats.norm(loc))
    np.testing.assert_allclose(
        law.log_normalizer - np.array([0, 1000, -1000]), 0.9189385, atol=1e-4
    )


@pytest.mark.slow
def test_hints_find_what_cannot_be_bounded(key):
    log_density = lambda x: jnp.sort(jnp.stack([needle(x), -jnp.inf]))[1]
    draws = mc.from_density(log_density, points=[3.7]).sample(key, 100_000)
    assert_share(np.sum(np.abs(draws - 3.7) < 1e-3), 100_000, 0.01)


@pytest.mark.ci
def test_a_diffraction_pattern(either_precision):
    law = mc.from_density(lambda x: 2 * jnp.log(jnp.abs(jnp.sinc(x))), (-20, 20))
    assert law.proven
    truth = np.log(2 / np.pi * special.sici(40 * np.pi)[0])
    assert law.log_normalizer == approx(truth, abs=1e-5)


FAILURES = {
    "level": (lambda x: 0 * x, (0, np.inf), mc.Status.UNBOUNDED, "infinite"),
    "harmonic": (
        lambda x: -0.5 * jnp.log1p(x**2),
        (-np.inf, np.inf),
        mc.Status.UNBOUNDED,
        "infinite",
    ),
    "far stronger pole": (lambda x: -3 * jnp.log(x - 1), (1, 2), mc.Status.UNBOUNDED, "x = 1"),
    "strong pole": (lambda x: -jnp.log(1 - x), (0, 1), mc.Status.UNBOUNDED, "towards x = 1"),
    "growing": (lambda x: x**2, (-np.inf, np.inf), mc.Status.UNBOUNDED, "infinite"),
    "NaN": (
        lambda x: jnp.log(x) - x,
        (-np.inf, np.inf),
        mc.Status.INVALID_DENSITY,
        "NaN .* at x = -",
    ),
    "+inf": (
        lambda x: jnp.where(x > 0.5, jnp.inf, 0),
        (0, 1),
        mc.Status.INVALID_DENSITY,
        "at x = 0.5",
    ),
    "nothing": (
        lambda x: -jnp.inf + 0 * x,
        (0, 1),
        mc.Status.INVALID_DENSITY,
        "-inf at every point",
    ),
    "endless ripples": (
        lambda x: 2 * jnp.log(jnp.abs(jnp.sinc(x))),
        (-np.inf, np.inf),
        mc.Status.NOT_CONVERGED,
        "more detail near x = .* than the largest table",
    ),
}


@pytest.mark.parametrize("name", quick(FAILURES))
def test_refusals(name, key):
    log_density, support, status, message = FAILURES[name]
    with pytest.raises(mc.SamplingError, match=message):
        mc.from_density(log_density, support)
    law = mc.from_density(log_density, support, throw=False)
    assert law.status == status
    assert np.isnan(law.sample(key))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"support": (1, 0)}, "low must be below high"),
        ({"support": ([0, 0], 1)}, "density of one number"),
        ({"tolerance": 0}, "tolerance must be between"),
        ({"points": [np.nan]}, "points must be finite"),
        ({"panels": 300}, "power of two"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        mc.from_density(lambda x: -jnp.sum(x**2), **options)


@pytest.mark.ci
def test_a_tail_goes_on_past_the_overflow_of_a_high_power():
    def log_normalizer(power, decay):
        log_density = lambda x: -decay / power * jnp.log1p(abs(x) ** power)
        law = mc.from_density(log_density, throw=False)
        return law.status, law.log_normalizer

    for power in (4.0, 6.0):
        truth = np.log(2 / power * special.beta(1 / power, 0.2 / power))
        assert log_normalizer(power, 1.2)[1] == approx(truth, abs=1e-5)
        assert log_normalizer(power, 1.0)[0] == mc.Status.UNBOUNDED
