"""Interval evaluation: no value lies outside its enclosure."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import stats as jstats
from jax.scipy.special import betaln

import jaxmc as mc
from jaxmc.bounds.enclose import bound, enclose, is_rigorous
from jaxmc.bounds.interval import Interval, exactly
from jaxmc.bounds.rules.functions import FUNCTIONS
from jaxmc.formulas.staging import stage
from tests.families import CONTINUOUS
from tests.problems import quick
from tests.programs import BINARY, KINDS, assert_encloses, random_boxes, random_program


def check_program(seed, dtype):
    rng = np.random.default_rng(seed)
    assert_encloses(
        random_program(rng, rng.integers(2, 5)), random_boxes(rng, (256, 2), dtype), rng
    )


@pytest.mark.ci
@settings(max_examples=2, suppress_health_check=list(HealthCheck))
@given(st.integers(0, 2**16))
def test_random_programs(dtype, seed):
    check_program(seed, dtype)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_many_random_programs(seed, dtype):
    check_program(seed, dtype)


OPERATIONS = {
    f"{kind} {number}": operation
    for kind, operations in {"binary": BINARY, **KINDS}.items()
    for number, operation in enumerate(operations)
}


@pytest.mark.parametrize("name", quick(OPERATIONS, "mapped 0"))
def test_each_operation(name, dtype):
    rng = np.random.default_rng(0)
    boxes = random_boxes(rng, (256, 2), dtype)
    boxes.low[0], boxes.high[0] = (0.75, 1.25), (0.7501, 1.2501)
    values, tight = assert_encloses(lambda point: OPERATIONS[name](*point), boxes, rng)
    assert tight.high[0] - tight.low[0] < np.ptp(values[:, 0]) + 0.2


def test_a_resonance_is_bounded_like_its_real_form():
    staged = stage(
        lambda m: 2 * jnp.log(jnp.abs(1 / (0.6 - m**2 - 0.116j))), np.float32(0), name="f"
    )
    found = jax.jit(enclose)(staged, Interval(np.float32(0.3), np.float32(1.5)))
    np.testing.assert_allclose(found.range, -np.log(np.array([1.65, 0]) ** 2 + 0.116**2), atol=1e-4)


def test_a_name_does_not_make_a_function():
    @jax.jit
    def logaddexp(a, b):
        return a + b

    staged = stage(lambda x: logaddexp(x, x), jnp.float32(0), name="fn")
    assert jax.jit(enclose)(staged, exactly(jnp.float32(5))).range.high >= 10


def test_only_a_cpu_claims_a_proof():
    assert jax.jit(is_rigorous)()
    for platform in ("tpu", "cuda"):
        text = jax.jit(is_rigorous).trace().lower(lowering_platforms=(platform,)).as_text()
        assert "dense<false>" in text
        assert "dense<true>" not in text


EXACT = {
    "log_ndtr": lambda x: mpmath.log1p(-mpmath.ncdf(-x)) if x > 0 else mpmath.log(mpmath.ncdf(x)),
    "rsqrt": lambda x: 1 / mpmath.sqrt(x),
    "cbrt": lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)),
    "exp2": lambda x: 2**x,
    "log2": lambda x: mpmath.log(x, 2),
    "logistic": mpmath.sigmoid,
    "lgamma": lambda x: mpmath.loggamma(x).real,
    "abs": abs,
    "square": lambda x: x * x,
    "round": mpmath.nint,
}


@pytest.mark.parametrize("name", quick(FUNCTIONS, "exp", "log", "log1p", "sin", "lgamma"))
def test_the_allowance_covers_xla(name, dtype):
    """The true value and slope, by mpmath, lie in the enclosure of each single point."""
    function, exact = FUNCTIONS[name], EXACT.get(name) or getattr(mpmath, name)
    rng = np.random.default_rng(0)
    x = np.concatenate(
        [rng.normal(size=600) * 10 ** rng.uniform(-6, 1.5, 600), rng.uniform(-3, 3, 900)]
    ).astype(dtype)
    x = x[(x > function.domain[0]) & (x < function.domain[1])]
    value = jax.jit(lambda x: function.range(exactly(x)))(x)
    slope = jax.jit(lambda x: function.slope(exactly(x), function.range(exactly(x))))(x)
    tiny = 1e3 * float(np.finfo(dtype).tiny)  # Underflow flushes to zero, as it does in sampling.
    with mpmath.workdps(40):
        for i, (point, *ends) in enumerate(np.column_stack([x, *value, *slope]).tolist()):
            true = exact(mpmath.mpf(point))
            assert (
                ends[0] - tiny <= true <= ends[1] + tiny or abs(true) > np.finfo(dtype).max / 4
            ), point
            if i % 10 == 0 and abs(point) < 8:
                assert ends[2] - tiny <= mpmath.diff(exact, point) <= ends[3] + tiny, point


DENSITIES = {
    "norm": lambda x: jstats.norm.logpdf(x, 1, 2),
    "cauchy": jstats.cauchy.logpdf,
    "t": lambda x: jstats.t.logpdf(x, 3),
    "gamma": lambda x: jstats.gamma.logpdf(x, 2.5),
    "beta": lambda x: jstats.beta.logpdf(x, 3, 5),
    "expon": jstats.expon.logpdf,
    "laplace": jstats.laplace.logpdf,
    "logistic": jstats.logistic.logpdf,
    "uniform": jstats.uniform.logpdf,
    "chi2": lambda x: jstats.chi2.logpdf(x, 3),
    "pareto": lambda x: jstats.pareto.logpdf(x, 2, scale=0.1),
    "gennorm": lambda x: jstats.gennorm.logpdf(x, 1.5),
    "vonmises": lambda x: jstats.vonmises.logpdf(x, 2),
    "truncnorm": lambda x: jstats.truncnorm.logpdf(x, -1, 2),
    "logcdf": jstats.norm.logcdf,
    "cdf": lambda x: jstats.norm.cdf(3 * x),
    "betaln": lambda x: betaln(jnp.exp(jnp.tanh(x)), 2.5),
    "gumbel": jstats.gumbel_r.logpdf,
    "multivariate": lambda x: jstats.multivariate_normal.logpdf(
        jnp.stack([x, 2 * x]), jnp.zeros(2), jnp.array([[2.0, 1], [1, 2]])
    ),
    "select": lambda x: jnp.select([x < 0, x > 2, x > 1], [x, -x, x**2], jnp.sin(x)),
    "piecewise": lambda x: jnp.piecewise(x, [x < -1, x > 1], [jnp.tanh, 2.0, jnp.cos]),
    "polyval": lambda x: jnp.polyval(jnp.array([-1.0, 0.5, 2, 1]), x),
    "sinpi": getattr(lax, "sinpi", jnp.sin),  # New in JAX 0.12.
    "scan": lambda x: lax.fori_loop(0, 3, lambda _, y: jnp.cos(y) + x, x),
    "MultivariateNormal": lambda x: mc.MultivariateNormal(0, [[2, 1], [1, 2]]).log_prob(
        jnp.stack([x, x + 1])
    ),
    "NormalGamma": lambda x: mc.NormalGamma(0, 1, 2, 1).log_prob(jnp.stack([x, x + 1])),
    "large Gamma": lambda x: mc.Gamma(50, 100).log_prob(x),
    "large Beta": lambda x: mc.Beta(50, 70).log_prob(x),
} | {
    name: lambda x, case=case: case.make(*map(jnp.float32, case.rows[0])).log_prob(x)
    for name, case in CONTINUOUS.items()
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DENSITIES)
def test_common_densities_are_bounded_tightly(name):
    rng = np.random.default_rng(0)
    boxes = random_boxes(rng, (256,), np.float32)
    point = 3.0 if name == "Pareto" else 0.75
    boxes.low[0], boxes.high[0] = point, point + 1e-4
    values, tight = assert_encloses(DENSITIES[name], boxes, rng)
    assert tight.high[0] - tight.low[0] < np.ptp(values[:, 0]) + 0.005


def test_a_wrong_derivative_rule_cannot_mislead_the_bound():
    hidden = stage(lambda x: lax.stop_gradient(x) ** 2 - x, jnp.float32(0), name="fn")
    assert jax.jit(bound)(hidden, Interval(jnp.float32(2), jnp.float32(3))).range.high >= 6


def test_the_excess_shrinks_with_the_square_of_the_width():
    staged = stage(lambda x: x - x**2, jnp.float32(0), name="fn")
    box = Interval(jnp.float32(0.49), jnp.float32(0.51))
    assert jax.jit(enclose)(staged, box).range.high > 0.269
    assert 0.25 <= jax.jit(bound)(staged, box).range.high < 0.2503
