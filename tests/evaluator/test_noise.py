"""Every sampler reports rounding that distorts a law, and lets slighter rounding pass."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxmc as mc
from jaxmc.base.jaxprs import equations
from jaxmc.evaluator.rounding import near_float_limits, noise_at
from jaxmc.evaluator.staging import stage
from tests.laws import assert_law
from tests.problems import quick

DATA = np.random.default_rng(0).normal(3, 1, 20_000).astype(np.float32)


def in_a_loop(x, xp):
    if xp is np:
        return sum(np.sin(x + k) * 1e4 for k in range(8))
    return lax.scan(lambda total, k: (total + jnp.sin(x + k) * 1e4, None), 0 * x, jnp.arange(8.0))[
        0
    ]


FORMULAS = {
    "large terms": (lambda x, xp: 1e6 * xp.log(x) - x, 1e6, 1e3),
    "centred too late": (lambda x, xp: 1e6 * xp.log(x) - x - 12815511, 1e6, 1e3),
    "an expanded square": (lambda x, xp: -(x * x - 600 * x + 90_000) / 2, 300, 1),
    "a sum over data": (lambda x, xp: -xp.sum((DATA - x) ** 2) / 2, 3, 0.007),
    "a loop": (in_a_loop, 1, 0.5),
    "small units": (lambda x, xp: xp.log(x) / 2 - x / 2.0**-70, 2.0**-70, 2.0**-73),
}


@pytest.mark.parametrize("name", quick(FORMULAS, "centred too late", "a loop"))
def test_the_estimate_is_near_the_error_against_float64(name):
    formula, centre, width = FORMULAS[name]
    x = np.random.default_rng(1).normal(centre, width, 500).astype(np.float32)
    staged = stage(lambda x: formula(x, jnp), x[0], name="formula")
    values, noise = jax.jit(jax.vmap(lambda x: (staged(x), noise_at(staged, x, x.dtype))))(x)
    errors = np.asarray(values) - np.array([formula(np.float64(point), np) for point in x])
    assert 0.4 < np.sqrt(np.mean(noise.total**2)) / errors.std() < 3


def test_each_operation_adds_a_few_equations_and_none_is_traced_twice():
    def traced(peaks):
        formula = lambda x: jnp.log(sum(jnp.exp(-((x - i) ** 2)) for i in np.arange(1.0, peaks)))
        staged = stage(formula, jax.ShapeDtypeStruct((), np.float32), name="formula")
        twice = jax.make_jaxpr(lambda x: [noise_at(staged, y, y.dtype) for y in (x, x + 1)])(1.0)
        return len(staged.program.jaxpr.eqns), len(list(equations(twice)))

    (short, for_short), (long, for_long) = traced(3), traced(13)
    assert for_long - for_short <= 5 * (long - short)


@pytest.mark.parametrize("ask", [lambda fn, x: noise_at(fn, x, x.dtype), near_float_limits])
def test_a_longer_chain_makes_no_longer_kernel(ask):
    def longest_kernel(steps):
        chain = lambda x: functools.reduce(lambda y, k: y * (x + k), np.arange(1.0, steps), x)
        x = np.ones(8, np.float32)
        staged = stage(chain, x[0], name="formula")
        text = jax.jit(jax.vmap(lambda x: ask(staged, x))).lower(x).compile().as_text()
        return max(part.count("\n") for part in text.split("\n\n") if part.startswith("%fused"))

    assert longest_kernel(100) < 1.3 * longest_kernel(50)


@pytest.mark.parametrize("rows", [[0.5, 30.0, -2.0], [0.5, 0.9, -0.2] * 12], ids=["short", "long"])
def test_a_loop_has_the_noise_of_its_steps_written_out(rows):
    step = lambda now, row: (now * row + jnp.sin(now), now * now)
    rows = np.array(rows, np.float32)

    def looped(x):
        last, squares = lax.scan(step, x, rows, reverse=True)
        return last + squares[0]

    def written_out(x):
        for row in rows[::-1]:
            x, square = step(x, row)
        return x + square

    x = jnp.float32(1.5)
    found = (noise_at(stage(fn, x, name="fn"), x, x.dtype).total for fn in (looped, written_out))
    np.testing.assert_allclose(*found, rtol=1e-5)


def by_rejection(key, log_f, loc, scale, shape=20_000, **options):
    return mc.rejection_sample(
        key, log_f, mc.Cauchy(loc, scale), shape, support=(0, np.inf), **options
    )


SAMPLERS = {
    "rejection": by_rejection,
    "one draw": lambda *args, **options: by_rejection(*args, (), **options),
    "importance": lambda key, log_f, loc, scale, **options: mc.importance_sample(
        key, log_f, mc.Cauchy(loc, scale), 20_000, support=(0, np.inf), **options
    ),
    "chain": lambda key, log_f, loc, scale, **options: mc.metropolis_hastings(
        key, log_f, loc, 2000, support=(0, np.inf), **options
    ),
    "table": lambda key, log_f, *_, **options: mc.from_density(log_f, (0, np.inf), **options),
}


def raw_gamma(k):
    return jax.tree_util.Partial(lambda k, x: k * jnp.log(x) - x, jnp.float32(k))


@pytest.mark.parametrize("name", quick(SAMPLERS, "importance"))
def test_every_sampler_says_so(name, key):
    run = lambda k, **options: SAMPLERS[name](key, raw_gamma(k), k, k**0.5, **options)
    with pytest.raises(mc.SamplingError, match=r"noise of about 0\.\d+ .*Centre .* enable x64"):
        run(1e6)
    statuses = [int(run(k, throw=False).status) for k in (1e2, 1e4, 1e6, 1e7)]
    assert statuses == [mc.Status.OK] * 2 + [mc.Status.NOISY_DENSITY] * 2


@pytest.mark.slow
def test_the_cures_work(key):
    centred = lambda x: 1e6 * jnp.log1p((x - 1e6) / 1e6) - (x - 1e6)
    assert_law(by_rejection(key, centred, 1e6, 1e3).samples, stats.gamma(1e6 + 1))
    with jax.enable_x64():
        draws = by_rejection(key, lambda x: 1e6 * jnp.log(x) - x, 1e6, 1e3).samples
    assert_law(draws, stats.gamma(1e6 + 1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rejection", "importance", "table"])
def test_a_product_of_likelihoods_that_underflows(name, key):
    data = np.linspace(9, 11, 78, dtype=np.float32)
    log_f = lambda m: jnp.log(jnp.prod(jax.scipy.stats.norm.pdf(data, m)) * 3.0)
    with pytest.raises(mc.SamplingError, match="overflows or underflows float32"):
        SAMPLERS[name](key, log_f, 10.0, 0.1)


@pytest.mark.slow
def test_a_noisy_corner_does_not_fail_the_lanes_that_land_in_it(key):
    log_f = lambda x: jnp.log((1 - jnp.cos(x)) / x**2)
    draw = lambda key: mc.rejection_sample(key, log_f, mc.Uniform(1e-3, 3), log_m=1.0).samples
    draws = jax.jit(jax.vmap(draw))(jax.random.split(key, 50_000))
    assert np.sum(draws < 1.5e-3) > 0


@pytest.mark.slow
def test_large_counts(key):
    log_mass = lambda k: k * jnp.log(2e6) - jax.scipy.special.gammaln(k + 1.0)
    weighted = mc.importance_sample(key, log_mass, mc.Poisson(2e6), 1000, throw=False)
    assert weighted.status == mc.Status.NOISY_DENSITY
    weighted = mc.importance_sample(key, mc.Poisson(2e6), mc.Poisson(2e6), 1000, throw=False)
    assert weighted.status == mc.Status.OK


@pytest.mark.ci
@pytest.mark.parametrize("centred", [False, True])
def test_noise_is_not_taken_for_a_pole(centred):
    for k in np.geomspace(5e6, 1e8, 12, dtype=np.float32):
        top = np.float32(centred * (k * np.log(k) - k))
        log_f = lambda x, k=k, top=top: k * jnp.log(x) - x - top
        assert mc.from_density(log_f, (0, np.inf), throw=False).status == mc.Status.NOISY_DENSITY


@pytest.mark.ci
def test_a_pole_with_huge_values_is_not_taken_for_noise(either_precision):
    with pytest.raises(mc.SamplingError, match="diverges towards x = 1"):
        mc.from_density(lambda x: 1 / (x - 1), (1, 2))
