"""`sample` for densities of one number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special, stats

import jaxmc as mc
from tests.laws import approx, assert_law, assert_mean
from tests.problems import quick
from tests.test_contract import compilations

LINE, POSITIVE, UNIT = (-np.inf, np.inf), (0, np.inf), (0, 1)


def mixture(weight, loc, scale):
    parts = [stats.Normal(), stats.Normal(mu=loc, sigma=scale)]
    law = stats.Mixture(parts, weights=[1 - weight, weight])
    law.sf, law.ppf, law.isf = law.ccdf, law.icdf, law.iccdf
    return law


def humps(loc, scale, x, weight=0.5):
    second = jnp.log(weight / scale) - ((x - loc) / scale) ** 2 / 2
    return jnp.logaddexp(jnp.log1p(-weight) - x**2 / 2, second)


# A formula in (a, b, x), its support, its law, and values of (a, b).
KINDS = {
    "normal": (
        lambda a, b, x: -(((x - a) / b) ** 2) / 2,
        LINE,
        stats.norm,
        [(0, 1), (1000, 1), (0, 1e-6), (1e6, 1e3), (1e-9, 1e-11), (-3e20, 1e19)],
    ),
    "humps": (
        humps,
        LINE,
        lambda a, b: mixture(0.5, a, b),
        [(3, 1), (50, 1), (1e4, 1), (3.7, 1e-4), (-20, 0.1)],
    ),
    "heavy tails": (
        lambda a, b, x: -(a + 1) / 2 * jnp.log1p((x - b) ** 2 / a),
        LINE,
        stats.t,
        [(1, 0), (3, 100), (0.5, 0)],
    ),
    "gamma": (
        lambda a, b, x: (a - 1) * jnp.log(x) - x / b,
        POSITIVE,
        lambda a, b: stats.gamma(a, scale=b),
        [(1, 1), (0.5, 1), (3, 1e-8), (1000, 1e6)],
    ),
    "beta": (
        lambda a, b, x: (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x),
        UNIT,
        stats.beta,
        [(1, 1), (3, 5), (500, 2), (2, 1e4), (0.5, 0.5)],
    ),
    "a box": (
        lambda a, b, x: jnp.where((x > a) & (x < a + b), 0.0, -np.inf),
        LINE,
        stats.uniform,
        [(0, 1), (100, 1), (-1e-3, 5)],
    ),
    "a kink": (lambda a, b, x: -abs(x - a) / b, LINE, stats.laplace, [(0, 1), (77, 0.01)]),
}


@pytest.mark.parametrize("name", quick(KINDS, "normal", ci=["humps"]))
def test_a_few_draws_at_a_time_follow_the_law(name, key, dtype):
    formula, support, law, values = KINDS[name]
    for (a, b), keys in zip(values, jax.random.split(key, (len(values), 40)), strict=True):
        log_density = Partial(formula, float(a), float(b))
        draws = [mc.sample(each, log_density, 1000, support=support) for each in keys]
        # Cells reach neither a pole at 1, nor the mass that a tail heavier than Cauchy's has far
        # out. Floats do resolve a mild pole at 0, so either method may serve that.
        out_of_reach = name in ("beta", "heavy tails") and a < 1
        if not (name == "gamma" and a < 1):
            assert {each.method for each in draws} == {"table" if out_of_reach else "cells"}
        assert all(each.proven for each in draws if each.method == "cells")
        assert_law(np.concatenate([each.samples for each in draws]), law(a, b))


@pytest.mark.slow
def test_a_pole_with_mass_below_the_floats_gets_a_table(key, dtype):
    shape = float(np.log(0.01) / np.log(np.finfo(dtype).tiny))  # 1% is below the least float.
    draws = mc.sample(key, Partial(KINDS["gamma"][0], shape, 1.0), 1000, support=POSITIVE)
    assert draws.method == "table"
    assert draws.log_normalizer == approx(special.gammaln(shape), abs=1e-4)


@pytest.mark.ci
def test_many_draws_come_from_a_table(key):
    draws = mc.sample(key, lambda x: -(x**4), (100, 1000))
    assert (draws.method, draws.samples.shape, draws.acceptance_rate) == ("table", (100, 1000), 1)
    assert_law(draws.samples, stats.gennorm(4))
    assert draws.log_normalizer == approx(np.log(2 * special.gamma(1.25)), abs=1e-5)
    assert draws.log_normalizer_error < 1e-5
    assert draws.proven
    assert repr(draws).endswith("proven=True, status=OK)")


@pytest.mark.slow
def test_the_method_that_is_named_is_the_one_that_was_used(key):
    def draw(b):
        draws = mc.sample(key, lambda x: (b - 1) * jnp.log1p(-x), 8, support=UNIT)
        seen.append(draws.method)
        return draws

    seen, batch = [], jax.jit(jax.vmap(draw))
    assert [draw(b).method for b in (3.0, 0.5)] == seen == ["cells", "table"]
    for b, method in [((3, 2), "cells"), ((0.5, 0.4), "table"), ((3, 0.5), "cells and table")]:
        draws = batch(np.float32(b))
        assert (draws.method, draws.proven.shape) == (method, (2,))
        assert f"method={method!r}" in repr(draws)
    assert seen[2:] == ["cells or table"]
    assert np.all(abs(draws.log_normalizer + np.log(b)) < 3 * draws.log_normalizer_error)
    assert [jax.tree.map(lambda x: x[i], draws).method for i in (0, 1)] == ["cells", "table"]  # noqa: B023


@pytest.mark.ci
def test_each_of_100_000_densities_gives_its_own_law_or_its_own_failure(key):
    n, rng = 100_000, np.random.default_rng(0)
    loc, scale = rng.uniform(-30, 30, n), 10 ** rng.uniform(-2, 1, n)
    weight = np.where(np.arange(n) % 2, rng.uniform(0.05, 0.95, n), 0)  # Half have two humps.
    floor = np.full(n, -np.inf)
    floor[[5, 6]] = -3, np.nan  # An infinite integral, and no density at all.
    keys, columns = jax.random.split(key, n), np.float32([loc, scale, weight, floor])

    def draw(key, loc, scale, weight, floor):
        log_density = lambda x: jnp.logaddexp(humps(loc, scale, x, weight), floor)
        draws = mc.sample(key, log_density, throw=False)
        return draws.samples, draws.status

    program = jax.jit(jax.vmap(draw)).lower(keys, *columns).compile()
    assert program.memory_analysis().temp_size_in_bytes < 50e6
    x, status = map(np.asarray, program(keys, *columns))
    assert np.flatnonzero(status).tolist() == np.flatnonzero(np.isnan(x)).tolist() == [5, 6]
    assert status[5:7].tolist() == [mc.Status.UNBOUNDED, mc.Status.INVALID_DENSITY]
    u = (1 - weight) * stats.norm.cdf(x) + weight * stats.norm.cdf(x, loc, scale)
    assert_law(u[8::2], stats.uniform())
    assert_law(u[7::2], stats.uniform())
    alone = [draw(keys[i], *columns[:, i])[0] for i in range(10, 60)]
    np.testing.assert_allclose(x[10:60], alone, rtol=1e-4, atol=1e-5)


def gamma_slope(a, x):
    lower, upper = (stats.gamma.cdf(x, a + step) for step in (-1e-5, 1e-5))
    return (lower - upper) / 2e-5 / stats.gamma.pdf(x, a)


def stepped_slope(t, x):
    """For f = 2 below t and 1 above it, on (0, 1)."""
    return np.where(x < t, x / (1 + t), (x + t) / (1 + t) - 1)


# A density and its support as functions of t, a value of t, and dx / dt.
SLOPES = {
    "a shape": (lambda t: (lambda x: (t - 1) * jnp.log(x) - x, POSITIVE), 2.5, gamma_slope),
    "a kink": (lambda t: (lambda x: -abs(x - t), LINE), 3.0, lambda t, x: 1 + 0 * x),
    "small units": (lambda t: (lambda x: -jnp.log1p((x / t) ** 2), LINE), 1e-9, lambda t, x: x / t),
    "both ends": (lambda t: (lambda x: -x, (t, t + 2)), 1.0, lambda t, x: 1 + 0 * x),
    "a pole": (lambda t: (lambda x: (t - 1) * jnp.log(x) - x, POSITIVE), 0.5, gamma_slope),
    "a jump": (lambda t: (lambda x: jnp.where(x < t, np.log(2), 0), UNIT), 0.4, stepped_slope),
}


@pytest.mark.parametrize("name", quick(SLOPES, "a shape"))
@pytest.mark.ci
def test_a_draw_has_its_implicit_derivative(name, key, dtype):
    make, t, slope = SLOPES[name]

    def draw(t):
        log_density, support = make(t)
        return mc.sample(key, log_density, 32, support=support).samples

    x, found = jax.jvp(draw, (t,), (1.0,))
    np.testing.assert_allclose(found, slope(t, np.asarray(x, float)), rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_gradients_for_a_density_in_each_lane(key):
    def draw(key, a, scale):
        return mc.sample(key, lambda y: a * y / scale - jnp.exp(y / scale)).samples

    a = np.linspace(0.5, 40, 20_000, dtype=np.float32)
    both = jax.jit(jax.vmap(jax.value_and_grad(draw, (1, 2)), (0, 0, None)))
    y, (in_a, in_scale) = both(jax.random.split(key, a.size), a, 2.0)
    g = np.exp(np.asarray(y, float) / 2)
    np.testing.assert_allclose(in_a, 2 * gamma_slope(a.astype(float), g) / g, rtol=1e-3)
    np.testing.assert_allclose(in_scale, y / 2, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_second_derivatives_and_the_normalizer(key):
    draws = lambda t: mc.sample(key, lambda x: -t * x**4, 3)
    x = np.asarray(draws(2.0).samples)  # It goes as t^(-1/4).
    second = jax.jacfwd(jax.jacrev(lambda t: draws(t).samples))(2.0)
    np.testing.assert_allclose(second, 5 / 16 * x / 4, rtol=2e-3)
    value, slope = jax.value_and_grad(lambda t: draws(t).log_normalizer)(2.0)
    assert value == approx(np.log(2 * special.gamma(1.25) / 2**0.25), abs=1e-5)
    assert slope == approx(-1 / 8, rel=1e-4)


@pytest.mark.slow
def test_gradients_of_many_draws(key):
    slopes = jax.jacfwd(lambda t: mc.sample(key, lambda x: -t * x**4, 50_000).samples ** 4)(2.0)
    assert_mean(slopes, -1 / 16)


@pytest.mark.slow
def test_a_formula_that_cannot_be_bounded_gets_a_table(key):
    draws = mc.sample(
        key, lambda x: jnp.log(jax.scipy.special.i0e(x)) + x - x * x, 500, support=(0, 9)
    )
    x = np.linspace(0, 9, 100_001)
    f = special.i0(x) * np.exp(-x * x)
    assert (draws.method, draws.proven) == ("table", False)
    assert repr(draws).endswith("proven=False, status=OK; narrow mass may have been missed)")
    assert_mean(draws.samples, np.trapezoid(x * f, x) / np.trapezoid(f, x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_density", "message"),
    [
        (lambda x: -0.25 * jnp.log1p(x**4), "integral of the density is infinite"),
        (lambda x: jnp.log(x) - x, "NaN"),
        (lambda x: jnp.full_like(x, -np.inf), "name a point of it in init="),
        (lambda x: 1e7 * (x - jnp.exp(x)), "NOISY_DENSITY"),
    ],
)
def test_a_fault_in_the_density_is_named(log_density, message, key):
    for each in jax.random.split(key, 10):
        with pytest.raises(mc.SamplingError, match=message):
            mc.sample(each, log_density)


def test_new_numbers_in_the_closure_compile_nothing(key):
    draw = lambda loc: mc.sample(key, lambda x: -((x - loc) ** 2) / 2).samples
    first = np.asarray(draw(0.5))
    with compilations() as events:
        moved = np.array([draw(0.5 + i) for i in range(20)])
    assert not events
    np.testing.assert_allclose(moved - first, np.arange(20), atol=1e-5)
