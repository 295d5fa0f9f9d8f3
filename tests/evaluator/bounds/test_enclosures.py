"""Interval evaluation: no value lies outside its enclosure."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats as jstats
from jax.scipy.special import betaln, log_ndtr
from jax.tree_util import Partial
from scipy.special import logsumexp

import jaxmc as mc
from jaxmc.base.jaxprs import equations, interpret
from jaxmc.evaluator.bounds.enclose import bound, enclose, is_rigorous
from jaxmc.evaluator.bounds.interval import Interval, exactly
from jaxmc.evaluator.bounds.rules.functions import FUNCTIONS
from jaxmc.evaluator.staging import Staged, stage
from tests.families import CONTINUOUS
from tests.problems import quick
from tests.programs import (
    ARITHMETICS,
    BINARY,
    KINDS,
    UNARY,
    assert_encloses,
    in_numpy,
    random_boxes,
    random_program,
)

in_both = pytest.mark.parametrize("arithmetic", ARITHMETICS)


@in_both
@pytest.mark.parametrize("number", quick(range(12), 0, 1))
def test_random_programs(number, turn, dtype, arithmetic):
    """Each turn has programs of its own."""
    rng = np.random.default_rng([turn, number])
    program = random_program(rng, rng.integers(2, 5))
    assert_encloses(program, random_boxes(rng, (256, 2), dtype), rng, arithmetic)


OPERATIONS = {
    f"{kind} {number}": operation
    for kind, operations in {"binary": BINARY, **KINDS}.items()
    for number, operation in enumerate(operations)
}


@in_both
@pytest.mark.parametrize("name", quick(OPERATIONS, "mapped 0"))
def test_each_operation(name, dtype, arithmetic):
    rng = np.random.default_rng(0)
    boxes = random_boxes(rng, (256, 2), dtype)
    boxes.low[0], boxes.high[0] = (0.75, 1.25), (0.7501, 1.2501)
    values, tight = assert_encloses(lambda point: OPERATIONS[name](*point), boxes, rng, arithmetic)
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
    "sinc": mpmath.sincpi,
    "abs": abs,
    "square": lambda x: x * x,
    "round": mpmath.nint,
}
BY_XLA = {"log_ndtr": log_ndtr, "log2": jnp.log2, "sinc": jnp.sinc}


def extremes(dtype):
    """Zero, and numbers of both signs from the subnormal to the infinite."""
    info = np.finfo(dtype)
    tiny, most = float(info.tiny), float(info.max)
    sizes = [k * tiny for k in (1e-3, 0.7, 1, 1.3, 2.1, 5)] + [0.9 * tiny**0.5, 0.3, 1, 3]
    sizes += [1.1 * most**0.5, most / 3, most, np.inf]
    return np.array([-x for x in sizes[::-1]] + [0, *sizes], dtype)


def assert_holds(low, exact, high, dtype, where):
    """What overflows counts as infinite."""
    most = float(np.finfo(dtype).max) / 4
    assert low <= exact or exact > most, where
    assert exact <= high or exact < -most, where


@in_both
@pytest.mark.parametrize("name", quick(FUNCTIONS, "exp", "log", "log1p", "sin", "lgamma"))
def test_the_allowance_covers_a_function(name, dtype, arithmetic):
    """The enclosure of a single point holds XLA's value, and the value and slope by mpmath."""
    function, exact = FUNCTIONS[name], EXACT.get(name) or getattr(mpmath, name)
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    underflowing = np.log(info.tiny) + rng.uniform(-3, 3, 100)
    x = np.concatenate([
        rng.normal(size=600) * 10 ** rng.uniform(-6, 1.5, 600),
        rng.uniform(-3, 3, 900),
        *(underflowing, underflowing / np.log(2), np.sqrt(-underflowing)),
        np.sqrt(-2 * underflowing),
        rng.choice([-1.0, 1.0], 100) * rng.uniform(1, 9, 100) * info.tiny,
    ]).astype(dtype)  # fmt: skip
    x = x[(x > function.domain[0]) & (x < function.domain[1])]

    def both(x):
        value = function.range(Interval(x, x))
        return *value, *function.slope(Interval(x, x), value)

    found = ARITHMETICS[arithmetic](both)(x)
    if name != "log_ndtr" or jax.__version_info__ >= (0, 12):  # Before, it is bounded by steps.
        computed = np.asarray(jax.jit(BY_XLA.get(name) or getattr(lax, name))(x))
        assert np.all((found[0] <= computed) & (computed <= found[1]))
    with mpmath.workdps(40):
        for i, (point, *ends) in enumerate(np.column_stack([x, *found]).tolist()):
            assert_holds(ends[0], exact(mpmath.mpf(point)), ends[1], dtype, point)
            if i % 10 == 0 and 1e-9 < abs(point) < 8:
                assert_holds(ends[2], mpmath.diff(exact, point), ends[3], dtype, point)


EDGES = {
    "sum": lambda a, b: a + b,
    "difference": lambda a, b: a - b,
    "product": lambda a, b: a * b,
    "quotient": lambda a, b: a / b,
    "by a size": lambda a, b: a * abs(b),
    "over a size": lambda a, b: a / abs(b),
    "powers": lambda a, b: a**3 * b**-2,
    "lifted": lambda a, b: a * b * 2.0**100,
    "like terms": lambda a, b: sum((a + b) * k for k in (1.0, -1.0, 0.5, 0.25)),
}


@in_both
@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize("name", quick(EDGES, "lifted"))
def test_arithmetic_at_the_ends_of_the_floats(name, constant, dtype, arithmetic):
    """Every box between extremes holds, at those inside it, XLA's value and the exact one."""
    fn, x = EDGES[name], extremes(dtype)
    first, last = np.triu_indices(len(x))
    second = (np.arange(len(x)),) * 2 if constant else (first[::7], last[::7])
    staged = stage(Partial(lambda b, p: fn(p[0], b if constant else p[1]), x[0]), x[:2], name="fn")

    def over(a, b):
        box = Interval(*(jnp.stack(ends) for ends in zip(a, b, strict=True)))
        return enclose(Staged([*staged.captured[:-1], b[0]], staged.program), box)

    over_all = jax.vmap(jax.vmap(over, (None, 0)), (0, None))
    found = ARITHMETICS[arithmetic](over_all)((x[first], x[last]), (x[second[0]], x[second[1]]))
    (low, high), _, nan = jax.tree.map(np.asarray, found)
    computed = np.asarray(jax.jit(fn)(x[:, None], x))
    # XLA takes a subnormal argument for zero, and an overflow on the way is infinite.
    usable = (np.abs(x) >= np.finfo(dtype).tiny) | (x == 0) | (arithmetic == "numpy")
    for i, j in itertools.product(np.flatnonzero(usable), repeat=2):
        inside = np.ix_((first <= i) & (i <= last), (second[0] <= j) & (j <= second[1]))
        values = [float(computed[i, j])]
        if np.isnan(values[0]):
            assert nan[inside].all(), (x[i], x[j])
            continue
        if x[j] == 0 and np.isinf(values[0]):  # Its sign is that of the zero.
            continue
        if x[j] != 0 and max(abs(x[i]), abs(x[j]), abs(values[0])) < 1e9 and name != "powers":
            with mpmath.workprec(2200):
                values.append(fn(mpmath.mpf(float(x[i])), mpmath.mpf(float(x[j]))))
        assert float(low[inside].max(initial=-np.inf)) <= min(values), (x[i], x[j])
        assert float(high[inside].min(initial=np.inf)) >= max(values), (x[i], x[j])


@in_both
def test_each_function_at_the_ends_of_the_floats_and_at_poles(dtype, arithmetic):
    x = np.append(extremes(dtype), np.array([-2, -1e10], dtype))
    x = x[(np.abs(x) >= np.finfo(dtype).tiny) | (x == 0)]  # XLA mistakes a subnormal argument.
    staged = [stage(fn, x[0], name="fn") for fn in UNARY]
    over_all = jax.vmap(lambda x: [enclose(each, Interval(x, x)) for each in staged])
    found = jax.tree.map(np.asarray, ARITHMETICS[arithmetic](over_all)(x))
    computed = jax.jit(lambda x: [fn(x) for fn in UNARY])(x)
    for fn, ((low, high), _, nan), values in zip(UNARY, found, computed, strict=True):
        holds = np.where(np.isnan(values), nan, (low <= values) & (values <= high))
        assert holds.all(), (fn, x[~holds])


@in_both
def test_a_product_whose_large_factors_alone_overflow(dtype, arithmetic):
    large = float(np.finfo(dtype).max) ** 0.6
    rows = np.array([[large, sign * large**-0.4, large, large**-0.4] for sign in (1, -1)], dtype)
    rows = np.vstack([rows, np.array([large, 0.5, large, 0.5], dtype)])
    staged = stage(jnp.prod, rows[0], name="fn")
    low, high = ARITHMETICS[arithmetic](jax.vmap(lambda x: enclose(staged, exactly(x)).range))(rows)
    exact = np.array([large**1.2, -(large**1.2), np.inf])
    assert np.all((np.asarray(low) <= exact) & (exact <= np.asarray(high)))
    assert low[2] == np.inf  # A product that overflows in any order is still known to.


def test_the_host_takes_a_constant_as_xla_rounds_it():
    powers = np.linspace(10, 14, 200, dtype=np.float32)
    staged = stage(lambda x: jnp.max(jnp.abs(x - jnp.exp(powers))), powers, name="fn")
    point = np.asarray(jnp.exp(powers))
    assert np.any(point != np.exp(powers))
    assert in_numpy(enclose)(staged, Interval(point, point)).range.high == 0


def peaks(count):
    places = np.linspace(-5, 5, count).tolist()
    return stage(
        lambda x: jnp.log(sum(2 * jnp.exp(-((x - m) ** 2) / 0.5) for m in places)),
        np.float32(0),
        name="fn",
    )


def test_like_terms_are_bounded_once():
    box = Interval(np.float32(40), np.float32(40))
    few, many = (jax.make_jaxpr(enclose)(peaks(n), box) for n in (4, 80))
    assert len(list(equations(many))) < 1.5 * len(list(equations(few)))
    # Every term underflows here.
    exact = logsumexp(-((40 - np.linspace(-5, 5, 80)) ** 2) / 0.5, b=2)
    assert exact <= in_numpy(enclose)(peaks(80), box).range.high < exact + 0.05


def test_a_written_sum_may_lose_a_rounding_at_each_term():
    def fn(x):
        return sum(x * k for k in [1.0] + [2.0**-24] * 200)

    one = np.float32(1)
    low, high = in_numpy(enclose)(stage(fn, one, name="fn"), Interval(one, one)).range
    assert low <= fn(one) == 1
    assert high >= fn(1.0)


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
@in_both
@pytest.mark.parametrize("name", DENSITIES)
def test_common_densities_are_bounded_tightly(name, arithmetic):
    rng = np.random.default_rng(0)
    boxes = random_boxes(rng, (256,), np.float32)
    point = 3.0 if name == "Pareto" else 0.75
    boxes.low[0], boxes.high[0] = point, point + 1e-4
    values, tight = assert_encloses(DENSITIES[name], boxes, rng, arithmetic)
    assert tight.high[0] - tight.low[0] < np.ptp(values[:, 0]) + 0.005


def test_a_wrong_derivative_rule_cannot_mislead_the_bound():
    hidden = stage(lambda x: lax.stop_gradient(x) ** 2 - x, jnp.float32(0), name="fn")
    assert jax.jit(bound)(hidden, Interval(jnp.float32(2), jnp.float32(3))).range.high >= 6


def test_the_excess_shrinks_with_the_square_of_the_width():
    staged = stage(lambda x: x - x**2, jnp.float32(0), name="fn")
    box = Interval(jnp.float32(0.49), jnp.float32(0.51))
    assert jax.jit(enclose)(staged, box).range.high > 0.269
    assert 0.25 <= jax.jit(bound)(staged, box).range.high < 0.2503


@pytest.mark.parametrize("layout", ["terms", "logs"])
def test_xla_is_given_no_long_chain_to_fuse(layout):
    """What one kernel may have to compute does not grow with the formula."""

    def longest_chain(count):
        def fn(x):
            y = x
            for k in range(count):
                y = y + x ** (k + 2) if layout == "terms" else jnp.log(1 + y * y)
            return y

        one = np.float32(1)
        closed = jax.make_jaxpr(enclose)(stage(fn, one, name="fn"), Interval(one, one), one)

        def apply(eqn, lengths):
            length = 0 if eqn.primitive.name == "jaxmc_stored" else 1 + max(lengths, default=0)
            seen.append(length)
            return [length] * len(eqn.outvars)

        seen = []
        interpret(closed, [0] * len(closed.in_avals), apply, lambda *_: 0)
        return max(seen)

    assert longest_chain(24) == longest_chain(12)
