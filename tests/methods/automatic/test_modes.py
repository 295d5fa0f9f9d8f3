"""`sample` finds separate modes and weighs them, or fails."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc as mc
from tests import periods
from tests.laws import assert_law, assert_share
from tests.methods.automatic.test_vectors import assert_evidence

N = 20_000
MOST_MODES = 30


def normal_mixture(log_weights, centres, widths, x):
    squares = jnp.sum((x - centres) ** 2, axis=1) / widths**2
    return jax.nn.logsumexp(log_weights - squares / 2 - len(x) * jnp.log(widths * 2.5066283))


def random_mixture(seed, size):
    """Spare components have no weight, so that all mixtures of one dimension share a program."""
    rng = np.random.default_rng([size, seed])
    count = rng.integers(2, MOST_MODES + 1)
    log_weights = np.full(MOST_MODES, -1e30)
    log_weights[:count] = np.log(rng.dirichlet(np.full(count, 2)))
    centres = rng.uniform(-8, 8, (MOST_MODES, size))
    widths = 0.5 * (10 if size <= 4 else 2.5) ** -rng.random(MOST_MODES)
    return functools.partial(normal_mixture, *map(np.float32, (log_weights, centres, widths)))


@pytest.mark.parametrize(
    ("size", "runs"),
    [
        pytest.param(4, 1, marks=pytest.mark.ci),
        *(pytest.param(size, 4, marks=pytest.mark.slow) for size in range(2, 11)),
    ],
)
def test_a_random_mixture_has_the_right_evidence_or_fails(size, runs, key):
    failures = 0
    for seed, own in enumerate(jax.random.split(key, runs)):
        setting = {"init": np.zeros(size), "support": (-12, 12) if seed % 2 else None}
        draws = mc.sample(own, random_mixture(seed, size), N, throw=False, **setting)
        failures += int(draws.status == mc.Status.NOT_CONVERGED)
        if draws.status != mc.Status.NOT_CONVERGED:
            assert_evidence(draws, 0)
    assert failures <= runs // 3


@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param(range(2), marks=pytest.mark.ci),
        *(pytest.param(range(i, i + 11), marks=pytest.mark.slow) for i in (2, 13)),
    ],
)
def test_the_period_of_a_planet(seeds, key):
    for seed in seeds:
        data = periods.observations(seed, 1000 if seed % 2 else 200)
        log_density = functools.partial(periods.log_posterior, *data)
        draws = mc.sample(jax.random.fold_in(key, seed), log_density, N, **periods.SETTING)
        assert_evidence(draws, periods.exact_log_evidence(*data))


def egg_box(x):
    return (2 + jnp.cos(x[0] / 2) * jnp.cos(x[1] / 2)) ** 5


@pytest.mark.slow
@pytest.mark.parametrize(("side", "whole", "half", "quarter"), [(8, 5, 4, 4), (10, 8, 8, 2)])
def test_many_equal_peaks(side, whole, half, quarter, key):
    draws = mc.sample(key, egg_box, N, support=(np.zeros(2), side * np.pi))
    assert_evidence(draws, 235.8559 + 2 * np.log(side * np.pi))
    shares = np.repeat([4, 2, 1], [whole, half, quarter])
    assert_share(np.round(draws.modes.mass * N), N, shares / shares.sum())


@pytest.mark.slow
def test_labels_that_can_swap(key):
    y = np.float32(np.repeat([-9, -3, 3, 9], 30) + np.random.default_rng(0).normal(size=120))

    def log_density(p):
        fit = jnp.sum(jax.nn.logsumexp(norm.logpdf(y[:, None], p["means"], p["sd"]), axis=1))
        return fit + jnp.sum(norm.logpdf(p["means"], 0, 10)) - p["sd"]

    init, positive = {"means": np.zeros(4), "sd": 1.0}, {"sd": mc.constraints.positive}
    draws = mc.sample(key, log_density, N, init=init, support=positive)
    orders = np.unique(np.argsort(draws.samples["means"]), axis=0, return_counts=True)[1]
    assert len(orders) == len(draws.modes.mass) == 24
    assert_share(orders, N, 1 / 24)
    support = positive | {"means": mc.constraints.ordered()}
    in_order = mc.sample(key, log_density, 10 * N, init=init, support=support)
    assert_evidence(draws, in_order.log_normalizer + np.log(24))


@pytest.mark.slow
@pytest.mark.parametrize("start", [2.0, 0.0])
def test_two_sides_of_a_gap(start, key):
    log_density = lambda x: jnp.where(abs(x.sum()) > 5 * 10**0.5, norm.logpdf(x).sum(), -np.inf)
    draws = mc.sample(key, log_density, N, init=np.full(10, start))
    assert_evidence(draws, np.log(2 * stats.norm.sf(5)))
    assert_share(np.sum(draws.samples.sum(axis=1) > 0), N, 0.5)
    assert_share(np.round(draws.modes.mass * N), N, [0.5, 0.5])
    assert np.all(jax.vmap(log_density)(draws.modes.points) > -np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3])
def test_a_shell_is_no_disagreement(size, key):
    draws = mc.sample(key, lambda x: norm.logpdf(jnp.linalg.norm(x), 2, 0.1), N, init=np.ones(size))
    assert_evidence(draws, np.log(4 * np.pi * (1 if size == 2 else 4.01)))
    angles = np.arctan2(draws.samples[:, 1], draws.samples[:, 0])
    assert_law(angles, stats.uniform(-np.pi, 2 * np.pi))


@pytest.mark.slow
@pytest.mark.parametrize("waves", [5, 100])
@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_ripples_are_no_disagreement(waves, transform, key):
    def draw(waves):
        log_density = lambda x: jnp.log(2 + jnp.prod(jnp.sin(2 * np.pi * waves * x)))
        return mc.sample(key, log_density, N, support=(np.zeros(2), 1))

    draws = transform(draw)(np.float32(waves))
    assert draws.acceptance_rate > 0.2
    assert_evidence(draws, np.log(2))
    assert_law(draws.samples, stats.uniform())


def row_of_modes(count, x):
    centres = 10.0 * np.arange(count, dtype=np.float32)[:, None] * np.float32([1, -1, 0.5])
    return normal_mixture(np.log(1 + np.arange(count, dtype=np.float32)), centres, 0.5, x)


def test_the_modes_are_shown_heaviest_first(key, either_precision):
    draws = mc.sample(key, lambda p: row_of_modes(3, p["x"]), N, init={"x": np.zeros(3)})
    np.testing.assert_allclose(draws.modes.points["x"][:, 0], [20, 10, 0], atol=0.01)
    assert_share(np.round(draws.modes.mass * N), N, np.array([3, 2, 1]) / 6)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1000, N])
def test_the_modes_of_one_number(n, key):
    law = mc.Mixture([mc.Normal(-5, 0.1), mc.Normal(1, 0.5), mc.Gumbel(12)], [2, 5, 3])
    modes = mc.sample(key, lambda x: law.log_prob(x), n).modes
    np.testing.assert_allclose(modes.points, [1, 12, -5], atol=0.05)
    assert_share(np.round(modes.mass * n), n, [0.5, 0.3, 0.2])


@pytest.mark.slow
def test_the_modes_of_an_integer(key):
    log_mass = lambda k: jax.nn.logsumexp(
        jax.scipy.stats.poisson.logpmf(k, np.float32([2.5, 60.5]))
    )
    modes = mc.sample(key, log_mass, N, init=1, support=(0, np.inf)).modes
    assert sorted(modes.points.tolist()) == [2, 60]
    assert_share(np.round(modes.mass * N), N, [0.5, 0.5])


@pytest.mark.slow
def test_with_traced_data_the_modes_get_the_components_that_are_asked_for(key):
    def draw(shift, components=None):
        log_density = lambda x: row_of_modes(12, x - shift)
        draws = mc.sample(key, log_density, N, init=np.zeros(3), components=components)
        return draws.log_normalizer, draws.modes

    log_z, modes = jax.jit(jax.vmap(lambda shift: draw(shift, 12)))(np.float32([0, -40]))
    np.testing.assert_allclose(log_z, np.log(78), atol=0.01)
    assert np.sum(modes.mass > 0, axis=1).tolist() == [12, 12]
    assert np.isnan(modes.points[:, 12:]).all()
    with pytest.raises(mc.SamplingError, match=r"12 or more modes.*components=12"):
        mc.sample(
            key,
            functools.partial(row_of_modes, 12),
            10**6,
            init=np.zeros(3),
            components=1,
            max_trials=2,
        )


@pytest.mark.ci
def test_searches_that_disagree_fail_and_name_the_cures(key):
    """Each of the 6^5 peaks has the same mass, so no two searches find the same ones."""
    log_density = lambda x: 200 * jnp.sum(jnp.cos(x))
    with pytest.raises(mc.SamplingError, match=r"do not agree.*effort=.*init=.*NOT_CONVERGED"):
        mc.sample(key, log_density, 10, support=(np.full(5, -np.pi), 11 * np.pi), effort=0.1)


@pytest.mark.slow
def test_more_effort_finds_a_narrower_mode(key):
    centres, widths = np.float32([[-4, 3], [5, -4]]), np.float32([1, 1 / 300])
    log_density = functools.partial(normal_mixture, np.zeros(2, np.float32), centres, widths)
    draws = mc.sample(key, log_density, N, init=centres[0], support=(-10, 10), effort=15)
    assert_evidence(draws, np.log(2))


@pytest.mark.parametrize("effort", [0, -1.0, np.nan, np.inf, [1, 2], "high"])
def test_effort_is_a_positive_number(effort, key):
    with pytest.raises((TypeError, ValueError), match="effort must be"):
        mc.sample(key, lambda x: -x @ x, init=np.zeros(2), effort=effort)
