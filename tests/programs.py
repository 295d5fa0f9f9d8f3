"""Random programs, and the check that interval evaluation encloses a function."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from jaxmc.base.numerics.series import log_weighted_sum
from jaxmc.base.runtime.host.plan import HostProgram
from jaxmc.evaluator.bounds.enclose import bound, enclose
from jaxmc.evaluator.bounds.interval import Interval
from jaxmc.evaluator.staging import Staged, stage


def in_numpy(fn):
    """Like `jax.jit`, in the host's arithmetic."""

    def run(*args):
        closed, kinds = jax.make_jaxpr(fn, return_shape=True)(*args)
        with np.errstate(all="ignore"):
            results = HostProgram(closed).given()(*map(np.asarray, jax.tree.leaves(args)))
        return jax.tree.unflatten(jax.tree.structure(kinds), results)

    return run


ARITHMETICS = {"numpy": in_numpy, "xla": jax.jit}

UNARY = [
    jnp.negative, jnp.abs, jnp.square, jnp.sqrt, lax.rsqrt, jnp.cbrt, jnp.exp, jnp.exp2, jnp.expm1,
    jnp.log, jnp.log2, jnp.log1p, jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan,
    jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh, jnp.arccosh, jnp.arctanh, jax.nn.sigmoid,
    jax.nn.softplus, jax.nn.relu, special.erf, special.erfc, special.gammaln, special.digamma,
    jnp.floor, jnp.round, jnp.sign, lax.stop_gradient, lambda a: a**3, lambda a: a**-2,
    lambda a: a**2.0, lambda a: a**0.3, lambda a: a % 1.5, jax.jit(lambda a: a * a - a),
    jnp.sinc,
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
    lambda a, b: jnp.max(jnp.cumsum(jnp.stack([a, b, -a])))
    * jnp.prod(jnp.stack([a, b, a - 1, b, 3 - a])),
]  # fmt: skip

KNOTS = np.array([-30, -2, -0.5, 0, 0.1, 1, 1, 7], np.float32)
HEIGHTS = np.array([0, 3, 1, 0, 2, 0.5, 4, 1], np.float32)
GRID = np.array([[0.5, -2], [3, 1]], np.float32)


def small(a):
    """A factor that takes values of about 1 to the edge of underflow."""
    return 30 * float(jnp.finfo(a.dtype).tiny)


def pair(a, b):
    return jnp.stack([a, b])


def z(a, b):
    return a + 1j * b


TABLES = [
    lambda a, b: jnp.interp(a, KNOTS, HEIGHTS) * b,
    lambda a, b: jnp.interp(a, KNOTS, HEIGHTS + b, right=b),
    lambda a, b: jnp.interp(pair(a, b), KNOTS, HEIGHTS, period=2.5).prod(),
    lambda a, b: jnp.asarray(HEIGHTS)[jnp.searchsorted(KNOTS, a) - b.astype(int)] + 0 * a,
    lambda a, b: jnp.asarray(GRID)[a.astype(int) % 2, (b > 0).astype(int)] * a,
    lambda a, b: lax.pow(jnp.abs(a), b.astype(np.int32) % 4) - b,
    lambda a, b: jnp.take(pair(a, b), (3 * a).astype(np.int8), fill_value=2),
]
MAPPED = [
    lambda a, b: jax.vmap(jnp.logaddexp)(a * GRID, pair(b, 9 + b))[0, 1],
    lambda a, b: jax.vmap(jnp.logaddexp, (1, 0))(a * GRID, pair(b, -b))[1, 0],
    lambda a, b: jax.vmap(jax.vmap(jnp.logaddexp, (0, None)), (None, 0))(a * GRID[0], b * GRID[1])[
        0, 1
    ],
    lambda a, b: jax.vmap(log_weighted_sum, (0, None))(a * GRID + b, abs(GRID[0]))[1],
    lambda a, b: jax.vmap(special.logsumexp, 1)(a * GRID + pair(b, a)[:, None])[0],
    lambda a, b: special.logsumexp(a * GRID - b, 1, b=GRID, keepdims=True)[1, 0],
    lambda a, b: jax.vmap(lambda x, f: jnp.interp(x, GRID[:, 0], f))(pair(a, b), GRID)[1],
    lambda a, b: jnp.min(pair(a, b)[:, None] * GRID - pair(b, a), axis=0).sum(),
]
COMPLEX = [
    lambda a, b: jnp.abs(1 / z(a, b) + jnp.exp(1j * a)),
    lambda a, b: (z(a, b) ** 3 / z(b, 0.5)).imag,
    lambda a, b: (z(a, b) * jnp.conj(z(b, a)) ** -2).real,
    lambda a, b: jnp.sqrt(z(a, b)).imag + jnp.sqrt(a + 0j).imag,
    lambda a, b: jnp.log(z(a, b)).imag + jnp.abs(z(b, a) ** 0.5),
    lambda a, b: jnp.abs(z(pair(a, b), GRID[0]) @ z(GRID[1], GRID[0])),
    lambda a, b: jnp.where(a < b, z(a, 1.0), jnp.prod(z(b, GRID[0]))).real,
    lambda a, b: jnp.log(jnp.abs(jnp.sum(jnp.exp(z(-a * a, b * GRID[0]))))),
]
UNDERFLOWING = [
    lambda a, b: jnp.log(small(a) * a * b),
    lambda a, b: (small(a) * a - small(a) * b) / small(a),
    lambda a, b: jnp.log(jnp.exp(-a * a) * jnp.abs(b)),
    lambda a, b: jnp.log(jnp.exp(-9 * a * a)) + b,
    lambda a, b: jnp.log(jnp.exp(-(pair(a, b) ** 2)) @ abs(GRID[0])),
    lambda a, b: jnp.log(jnp.prod(small(a) ** 0.5 * jnp.exp(-(pair(a, b) ** 2)))),
    lambda a, b: jnp.sum(small(a) * pair(a, b) * GRID) / small(a),
    lambda a, b: jnp.log(jnp.sqrt(special.erfc(a)) / (1 + b * b)),
]
LIKE_TERMS = [
    lambda a, b: jnp.log(sum(k * jnp.exp(-((a - k) ** 2) / (1 + k * b * b)) for k in KNOTS[3:])),
    lambda a, b: a - 1 + jnp.sin(a) - jnp.sin(b) + b + jnp.sin(a) - jnp.sin(a) + 2,
    lambda a, b: sum(jnp.where(a > k, jnp.logaddexp(a, k * b), k) for k in KNOTS[1:6]),
    lambda a, b: sum(x * y for x in (a, b, 2.0) for y in (a, b, 3.0, 4.0)),
    lambda a, b: sum(jnp.tanh(sum(j * k * a - b for j in GRID.flat)) for k in GRID.flat),
    lambda a, b: sum(jnp.interp(a * k, KNOTS, HEIGHTS) * b for k in GRID.flat),
    lambda a, b: b + sum(jax.jit(lambda _, k: 2 * k)(a, k) for k in GRID.flat) * a,
    lambda a, b: sum(lax.cond(a > k, jnp.cos, jnp.abs, k * b) + (a - k) ** 3.0 for k in GRID.flat),
]
KINDS = {
    "tables": TABLES,
    "mapped": MAPPED,
    "complex": COMPLEX,
    "underflow": UNDERFLOWING,
    "like terms": LIKE_TERMS,
}


def random_program(rng, steps):
    """A function of two coordinates. Each step takes earlier values, so some are used twice."""
    plan = []
    for count in range(2, steps + 2):
        family = [UNARY, BINARY, *KINDS.values()][rng.choice(7, p=[0.3, 0.2] + [0.1] * 5)]
        places = [count - 1, rng.integers(count)][: 1 if family is UNARY else 2]
        plan.append((family[rng.integers(len(family))], rng.permutation(places)))

    def program(point):
        values = list(point)
        for operation, places in plan:
            values.append(operation(*(values[i] for i in places)).astype(point.dtype))
        return values[-1]

    return program


def random_boxes(rng, shape, dtype):
    """Centres and widths over many scales, with some ends at zero and some boxes of no width."""
    centre = rng.normal(size=shape) * 10 ** rng.uniform(-2, 2, shape)
    low = np.where(rng.random(shape) < 0.05, 0, centre)
    width = 10 ** rng.uniform(-6, 1.5, shape) * (rng.random(shape) < 0.95)
    return Interval(low.astype(dtype), (low + width).astype(dtype))


def assert_encloses(fn, boxes, rng, arithmetic):
    """XLA's values lie in the plain enclosure, and up to their own rounding in the tight one."""
    run = ARITHMETICS[arithmetic]
    staged = stage(fn, boxes.low[0], name="fn")
    shares = np.append([0, 1], rng.random(14)).reshape((-1,) + (1,) * boxes.low.ndim)
    shares = np.where(rng.random((16, *boxes.low.shape)) < 0.5, shares, 1 - shares)
    points = np.clip(
        (boxes.low + shares * (boxes.high - boxes.low)).astype(boxes.low.dtype), *boxes
    )
    # The boxes, and then each point as a box, so that one program serves for both.
    ends = Interval(*(np.concatenate([end[None], points]) for end in boxes))
    plain = run(jax.vmap(jax.vmap(lambda box: enclose(staged, box))))(ends)
    tight = run(jax.vmap(lambda box: bound(staged, box).range))(boxes)
    (low, high), nan, tight = jax.tree.map(np.asarray, (plain.range, plain.nan, tight))
    compute = jax.jit(jax.vmap(fn))
    if arithmetic == "numpy":  # Its constants are those of an eager call, which XLA cannot fold.
        compute = functools.partial(jax.jit(Staged.over), staged)
    # Row by row, since JAX 0.10 drops a NaN from the maximum of 4,096 elements or more.
    values = np.stack(list(map(compute, points)))
    undefined = np.isnan(values)
    for name, holds in {
        "range": undefined | ((values >= low[0]) & (values <= high[0])),
        "nan": ~undefined | nan[0],
        "mean value": undefined | ((high[1:] >= tight.low) & (low[1:] <= tight.high)),
    }.items():
        i, j = np.unravel_index(np.argmin(holds), holds.shape)
        assert holds.all(), (
            f"{name}: {values[i, j]} at {points[i, j]}, in {boxes.low[j]} to {boxes.high[j]}, "
            f"with plain bounds {low[0, j], high[0, j]} and tight {tight.low[j], tight.high[j]}"
        )
    return values, tight
