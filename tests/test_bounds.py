"""Interval evaluation: no value lies outside its enclosure."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special
from jax.scipy import stats as jstats
from jax.scipy.special import betaln

import jaxmc as mc
from jaxmc.bounds.enclose import bound, enclose
from jaxmc.bounds.functions import FUNCTIONS
from jaxmc.bounds.interval import Interval, exactly
from jaxmc.core.staging import stage
from tests.families import CONTINUOUS
from tests.problems import quick

UNARY = [
    jnp.negative, jnp.abs, jnp.square, jnp.sqrt, lax.rsqrt, jnp.cbrt, jnp.exp, jnp.exp2, jnp.expm1,
    jnp.log, jnp.log2, jnp.log1p, jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan,
    jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh, jnp.arccosh, jnp.arctanh, jax.nn.sigmoid,
    jax.nn.softplus, jax.nn.relu, special.erf, special.erfc, special.gammaln, special.digamma,
    jnp.floor, jnp.round, jnp.sign, lax.stop_gradient, lambda a: a**3, lambda a: a**-2,
    lambda a: a**2.0, lambda a: a**0.3, lambda a: a % 1.5, jax.jit(lambda a: a * a - a),
]  # fmt: skip
BINARY = [
    jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.power, jnp.maximum, jnp.minimum,
    jnp.logaddexp, jnp.arctan2, jnp.hypot, special.xlogy,
    lambda a, b: jnp.where(a < b, a, 2 * b),
    lambda a, b: (a >= b) * a + 1,
    lambda a, b: lax.cond(a > 0, lambda: b, lambda: a),
    lambda a, b: special.logsumexp(jnp.stack([a, b, -a])),
    lambda a, b: special.logsumexp(jnp.stack([a, b]), b=jnp.array([0.3, 2.0])),
    lambda a, b: jnp.stack([a, b]) @ jnp.array([[1.0, -2], [0.5, 3]]) @ jnp.stack([b, a]),
    lambda a, b: jnp.max(jnp.cumsum(jnp.stack([a, b, -a]))) * jnp.prod(jnp.stack([a, b])),
]  # fmt: skip

leaves = st.sampled_from(["x", "y", "x", "y", 0.5, -3.0, 20.0])
expressions = st.recursive(
    leaves,
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
).filter(lambda tree: isinstance(tree, tuple))


def evaluate(tree, point):
    if isinstance(tree, tuple):
        return tree[0](*(evaluate(part, point) for part in tree[1:]))
    return point["xy".index(tree)] if isinstance(tree, str) else jnp.asarray(tree, point.dtype)


def random_boxes(rng, shape, dtype):
    """Centres and widths over many scales, with some ends at zero and some boxes of no width."""
    centre = rng.normal(size=shape) * 10 ** rng.uniform(-2, 2, shape)
    low = np.where(rng.random(shape) < 0.05, 0, centre)
    width = 10 ** rng.uniform(-6, 1.5, shape) * (rng.random(shape) < 0.95)
    return Interval(low.astype(dtype), (low + width).astype(dtype))


def assert_encloses(fn, boxes, rng):
    """Computed values lie in the plain enclosure, and up to their own rounding in the tight one."""
    staged = stage(fn, boxes.low[0], name="fn")
    shares = np.append([0, 1], rng.random(14)).reshape((-1,) + (1,) * boxes.low.ndim)
    shares = np.where(rng.random((16, *boxes.low.shape)) < 0.5, shares, 1 - shares)
    points = np.clip(
        (boxes.low + shares * (boxes.high - boxes.low)).astype(boxes.low.dtype), *boxes
    )

    @jax.jit
    def run(boxes, points):
        at_points = jax.vmap(jax.vmap(lambda x: enclose(staged, exactly(x)).range))(points)
        plain = jax.vmap(lambda box: enclose(staged, box))(boxes)
        return plain, jax.vmap(lambda box: bound(staged, box).range)(boxes), at_points

    plain, tight, at_points = jax.tree.map(np.asarray, run(boxes, points))
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(fn)))(points))
    undefined = np.isnan(values)
    assert np.all(undefined | ((values >= plain.range.low) & (values <= plain.range.high)))
    assert np.all(undefined | ((at_points.high >= tight.low) & (at_points.low <= tight.high)))
    return values, tight


def check_expression(tree, seed, dtype):
    rng = np.random.default_rng(seed)
    assert_encloses(lambda point: evaluate(tree, point), random_boxes(rng, (256, 2), dtype), rng)


@settings(max_examples=5, suppress_health_check=list(HealthCheck))
@given(expressions, st.integers(0, 2**16))
def test_random_expressions(dtype, tree, seed):
    check_expression(tree, seed, dtype)


@pytest.mark.slow
@settings(max_examples=40, suppress_health_check=list(HealthCheck))
@given(expressions, st.integers(0, 2**16))
def test_many_random_expressions(dtype, tree, seed):
    check_expression(tree, seed, dtype)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(BINARY)))
def test_each_binary_operation(number, dtype):
    check_expression((BINARY[number], "x", "y"), number, dtype)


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
    assert bound(hidden, Interval(jnp.float32(2), jnp.float32(3))).range.high >= 6


def test_the_excess_shrinks_with_the_square_of_the_width():
    staged = stage(lambda x: x - x**2, jnp.float32(0), name="fn")
    box = Interval(jnp.float32(0.49), jnp.float32(0.51))
    assert enclose(staged, box).range.high > 0.269
    assert 0.25 <= bound(staged, box).range.high < 0.2503
