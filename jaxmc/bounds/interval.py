"""Intervals of floats, and arithmetic on them that rounds outward."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

ARITHMETIC_ULPS = 2.0  # Half a unit for the operation, and the rest for rounding the widening.
_SUM_BLOCK = 16
_rigorous = contextvars.ContextVar("rigorous", default=True)


class Interval(NamedTuple):
    """Every value that is not NaN lies from `low` to `high`. Booleans have False < True."""

    low: Array
    high: Array


@contextlib.contextmanager
def without_allowances() -> Iterator[None]:
    """Trace with no widening for rounding or underflow, which is several times less work.

    The ends are then rounded as the function's own values are, so they hold up to its noise.
    """
    token = _rigorous.set(False)
    try:
        yield
    finally:
        _rigorous.reset(token)


def has_allowances() -> bool:
    """Whether this is outside `without_allowances`."""
    return _rigorous.get()


def exactly(x: Any) -> Interval:
    """The interval of one value."""
    x = jnp.asarray(x)
    return Interval(x, x)


def limits(dtype: Any) -> tuple[Any, Any]:
    """The least and the greatest value of a type."""
    if jnp.issubdtype(dtype, jnp.integer):
        return np.array(jnp.iinfo(dtype).min, dtype), np.array(jnp.iinfo(dtype).max, dtype)
    return (False, True) if dtype == jnp.bool_ else (-np.inf, np.inf)


def everything(like: Array) -> Interval:
    """All values of a type."""
    return Interval(*(jnp.full_like(like, end) for end in limits(like.dtype)))


def outward(low: Array, high: Array, ulps: Any = ARITHMETIC_ULPS, absolute: Any = 0.0) -> Interval:
    """Widen computed ends by `ulps` roundings of themselves and `absolute` roundings of 1."""
    if not jnp.issubdtype(low.dtype, jnp.floating):
        return Interval(low, high)
    eps = float(jnp.finfo(low.dtype).eps)
    grow, shrink = 1 + ulps * eps, 1 - ulps * eps
    if has_allowances():
        low, high = low * jnp.where(low < 0, grow, shrink), high * jnp.where(high > 0, grow, shrink)
        if not isinstance(absolute, float) or absolute:
            low, high = low - absolute * eps, high + absolute * eps
    return Interval(
        jnp.where(jnp.isnan(low), -np.inf, low), jnp.where(jnp.isnan(high), np.inf, high)
    )


def unflushed(a: Interval, negative: Any, positive: Any) -> Interval:
    """Reach the least float on each side of zero where a value may lie: XLA flushes less."""
    if not has_allowances():
        return a
    tiny = jnp.finfo(a.low.dtype).tiny
    return Interval(
        jnp.where(negative, jnp.minimum(a.low, -tiny), a.low),
        jnp.where(positive, jnp.maximum(a.high, tiny), a.high),
    )


def _signs_of_product(a: Interval, b: Interval) -> tuple[Array, Array]:
    """Whether a * b can be negative, and whether it can be positive."""
    (a_below, a_above), (b_below, b_above) = ((x.low < 0, x.high > 0) for x in (a, b))
    return (a_below & b_above) | (a_above & b_below), (a_above & b_above) | (a_below & b_below)


def recast(a: Interval, dtype: Any) -> Interval:
    """The interval in another type of float."""
    if a.low.dtype == dtype:
        return a
    ends = Interval(*(end.astype(dtype) for end in a))
    if jnp.finfo(dtype).bits > jnp.finfo(a.low.dtype).bits:
        return ends
    return unflushed(outward(*ends), a.low < 0, a.high > 0)


def where(test: Array, a: Interval, b: Interval) -> Interval:
    """One interval or the other."""
    return Interval(jnp.where(test, a.low, b.low), jnp.where(test, a.high, b.high))


def hull(a: Interval, b: Interval) -> Interval:
    """The least interval that holds both."""
    return Interval(jnp.minimum(a.low, b.low), jnp.maximum(a.high, b.high))


def clip(a: Interval, low: Any, high: Any) -> Interval:
    """The part within a domain or range."""
    return Interval(jnp.clip(a.low, low, high), jnp.clip(a.high, low, high))


def holds_zero(a: Interval) -> Array:
    """Whether 0 is a possible value."""
    return (a.low <= 0) & (a.high >= 0)


def is_zero(a: Interval) -> Array:
    """Whether 0 is the only value."""
    return (a.low == 0) & (a.high == 0)


def holds_infinity(a: Interval) -> Array:
    """Whether an infinity is a possible value."""
    return jnp.isinf(a.low) | jnp.isinf(a.high)


def negate(a: Interval) -> Interval:
    """-a."""
    return Interval(-a.high, -a.low)


def magnitude(a: Interval) -> Interval:
    """|a|."""
    return Interval(jnp.maximum(jnp.maximum(a.low, -a.high), 0), jnp.maximum(-a.low, a.high))


def add(a: Interval, b: Interval) -> Interval:
    """a + b."""
    total = unflushed(outward(a.low + b.low, a.high + b.high), a.low < -b.low, a.high > -b.high)
    # A term that is surely -inf makes the sum -inf or NaN, whatever the other may be.
    sunk, risen = (a.high == -np.inf) | (b.high == -np.inf), (a.low == np.inf) | (b.low == np.inf)
    return Interval(
        jnp.where(risen & ~sunk, np.inf, total.low), jnp.where(sunk, -np.inf, total.high)
    )


def subtract(a: Interval, b: Interval) -> Interval:
    """a - b."""
    return add(a, negate(b))


def multiply(a: Interval, b: Interval) -> Interval:
    """a * b. Zero times an infinite end counts as zero, since the end is only a bound."""
    ends = [
        (x, y) for x in (a[:1] if a.low is a.high else a) for y in (b[:1] if b.low is b.high else b)
    ]
    products = [jnp.where((x == 0) | (y == 0), 0, x * y) for x, y in ends]
    low, high = functools.reduce(jnp.minimum, products), functools.reduce(jnp.maximum, products)
    return unflushed(outward(low, high), *_signs_of_product(a, b))


def scale(a: Interval, factor: float) -> Interval:
    """a times a constant."""
    return multiply(a, exactly(jnp.asarray(factor, a.low.dtype)))


def shift(a: Interval, offset: float) -> Interval:
    """a plus a constant."""
    return add(a, exactly(jnp.asarray(offset, a.low.dtype)))


def divide(a: Interval, b: Interval) -> Interval:
    """a / b."""
    # An end at zero is approached from inside the interval.
    near = jnp.where(b.low == 0, 0.0, b.low), jnp.where(b.high == 0, -0.0, b.high)
    quotients = [
        jnp.where((x == 0) | (jnp.isinf(x) & jnp.isinf(y)), 0, x / y) for x in a for y in near
    ]
    low, high = functools.reduce(jnp.minimum, quotients), functools.reduce(jnp.maximum, quotients)
    # XLA may multiply by a rounded reciprocal, which flushes to zero for the largest divisors.
    huge = magnitude(b).high > 1 / jnp.finfo(low.dtype).tiny
    most = magnitude(a).high * jnp.finfo(low.dtype).tiny
    low = jnp.where(huge, jnp.minimum(low, jnp.where((a.low >= 0) & (b.low > 0), 0, -most)), low)
    high = jnp.where(huge, jnp.maximum(high, jnp.where((a.high <= 0) & (b.low > 0), 0, most)), high)
    crosses = ((b.low < 0) & (b.high > 0)) | ((b.low == 0) & (b.high == 0))
    quotient = unflushed(outward(low, high, 2 * ARITHMETIC_ULPS), *_signs_of_product(a, b))
    return where(crosses, everything(low), quotient)


def reciprocal(a: Interval) -> Interval:
    """1 / a."""
    return divide(exactly(jnp.ones_like(a.low)), a)


def integer_power(a: Interval, n: int) -> Interval:
    """a^n."""
    if n < 0:
        return reciprocal(integer_power(a, -n))
    a = a if n % 2 else magnitude(a)
    power = outward(lax.integer_pow(a.low, n), lax.integer_pow(a.high, n), n + 1.0)
    return unflushed(power, a.low < 0, a.high > 0)


def rising(fn: Callable[[Array], Array], a: Interval, ulps: Any, absolute: float = 0.0) -> Interval:
    """An increasing function."""
    return outward(fn(a.low), fn(a.high), ulps, absolute)


def total(a: Interval, axes: Sequence[int]) -> Interval:
    """The sum over some axes. Adding in blocks keeps the rounding to a few steps."""
    count = math.prod(a.low.shape[axis] for axis in axes)
    ends = (jnp.moveaxis(end, axes, range(len(axes))) for end in a)
    a = Interval(*(end.reshape((count, *end.shape[len(axes) :])) for end in ends))
    if count <= 1:
        return Interval(*(jnp.sum(end, axis=0, dtype=end.dtype) for end in a))
    if count > _SUM_BLOCK:
        spare = [(0, -count % _SUM_BLOCK)] + [(0, 0)] * (a.low.ndim - 1)
        blocks = (jnp.pad(end, spare).reshape(_SUM_BLOCK, -1, *end.shape[1:]) for end in a)
        return total(total(Interval(*blocks), (0,)), (0,))
    # In whatever order, each addition errs by at most half a rounding of the sum of magnitudes.
    ulps = 0.5 * (count + 3)
    gains, losses = (
        outward(jnp.sum(part(a.low, 0), axis=0), jnp.sum(part(a.high, 0), axis=0), ulps)
        for part in (jnp.maximum, jnp.minimum)
    )
    # Terms of both signs can cancel and be flushed, which each time uses up two of them.
    mixed = (gains.high > 0) & (losses.low < 0)
    flushed = jnp.where(mixed, count // 2 * jnp.finfo(a.low.dtype).tiny, 0)
    low, high = add(gains, losses)
    return Interval(low - flushed, high + flushed)
