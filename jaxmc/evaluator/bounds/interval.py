"""Intervals of floats, and arithmetic on them that rounds outward (Moore, 1966).

JAX cannot set the rounding mode. So each end is computed as usual and then moved outward by an
allowance. Allowances (`ulps`) are relative, in units of eps: the gap between 1 and the next float.
One correctly rounded operation errs by at most half a unit.

XLA flushes a subnormal result to zero and NumPy does not. Whichever computes the ends, they hold
both results: an end that would be subnormal moves out to zero or to the least normal float.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

ARITHMETIC_ULPS = 2.0  # Half a unit for the operation, and the rest for rounding the widening.
SUM_BLOCK = 16  # Terms added at once. More need a wider allowance, and fewer need more levels.
_rigorous = contextvars.ContextVar("rigorous", default=True)

Ulps = float | Array
Signs = tuple[Array | bool, Array | bool]  # Where a value can be negative, and where positive.


class Interval(NamedTuple):
    """Every value that is not NaN lies from `low` to `high`. Booleans have False < True."""

    low: Array
    high: Array


class Singleton(Interval):
    """An interval of one number, or of a subnormal one and zero. It allows shorter rules."""


class NonNegative(Interval):
    """An interval that is known, while tracing, not to be negative."""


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


def exactly(x: ArrayLike) -> Interval:
    """The interval of one value."""
    x = jnp.asarray(x)
    return Singleton(x, x)


def flushable(a: Interval) -> Interval:
    """Move each subnormal end of an input outward, to zero or to the least normal float."""
    if not has_allowances() or not jnp.issubdtype(a.low.dtype, jnp.floating):
        return a
    tiny = jnp.finfo(a.low.dtype).tiny
    low, high = (
        jnp.where(jnp.abs(end) < tiny, outer(tiny * jnp.sign(end), 0), end)
        for end, outer in zip(a, (jnp.minimum, jnp.maximum), strict=True)
    )
    return type(a)(low, high)


def limits(dtype: DTypeLike) -> tuple[ArrayLike, ArrayLike]:
    """The least and the greatest value of a type."""
    if jnp.issubdtype(dtype, jnp.integer):
        return np.array(jnp.iinfo(dtype).min, dtype), np.array(jnp.iinfo(dtype).max, dtype)
    return (False, True) if dtype == jnp.bool_ else (-np.inf, np.inf)


def everything(like: Array) -> Interval:
    """The interval of all values, with the shape and dtype of `like`."""
    return Interval(*(jnp.full_like(like, end) for end in limits(like.dtype)))


def _factors(like: Array, ulps: Ulps) -> tuple[Ulps, Ulps]:
    """1 - ulps * eps and 1 + ulps * eps, which move a value towards zero and away from it."""
    eps = float(jnp.finfo(like.dtype).eps)
    return 1 - ulps * eps, 1 + ulps * eps


def widened(low: Array, high: Array, ulps: Ulps, absolute: float = 0.0) -> Interval:
    """Move each computed end outward by `ulps` * eps of itself, and then by `absolute` * eps."""
    if not has_allowances():
        return Interval(low, high)
    shrink, grow = _factors(low, ulps)
    low, high = jnp.minimum(low * shrink, low * grow), jnp.maximum(high * shrink, high * grow)
    margin = absolute * float(jnp.finfo(low.dtype).eps)
    return Interval(low - margin, high + margin) if margin else Interval(low, high)


def outward(
    low: Array, high: Array, ulps: Ulps = ARITHMETIC_ULPS, absolute: float = 0.0
) -> Interval:
    """`widened`, where an end that is NaN means no bound."""
    return Interval(*map(nan_as, widened(low, high, ulps, absolute), (-np.inf, np.inf)))


def nan_as(x: Array, value: float) -> Array:
    """x, with a value in place of NaN."""
    return jnp.where(jnp.isnan(x), value, x)


def rounded(
    low: Array, high: Array, signs: Signs, ulps: Ulps = ARITHMETIC_ULPS, least: int = 1
) -> Interval:
    """`widened`, for a result that may be flushed below `least` times the least normal float.

    `signs` tells where the exact result can be negative, and where it can be positive.
    """
    if not has_allowances():
        return (NonNegative if signs[0] is False else Interval)(low, high)
    inner, outer = (Interval(low * factor, high * factor) for factor in _factors(low, ulps))
    return _by_signs(inner, outer, signs, least)


def _by_signs(inner: Interval, outer: Interval, signs: Signs, least: int = 1) -> Interval:
    """Choose each end of a rounded result by the signs that the exact result can have.

    `inner` has the ends shrunk towards zero, and `outer` has them grown. An end that points away
    from zero comes from `outer`, and is at least `least` times the least normal float in size. One
    that points towards zero comes from `inner`, and is 0 if it is smaller than that or NaN.
    """
    tiny, (negative, positive) = least * jnp.finfo(inner.low.dtype).tiny, signs
    low = jnp.where(inner.low >= tiny, inner.low, 0)
    if negative is False:
        return NonNegative(low, jnp.where(positive, jnp.maximum(outer.high, tiny), 0))
    high = jnp.where(inner.high <= -tiny, inner.high, 0)
    return Interval(
        jnp.where(negative, jnp.minimum(outer.low, -tiny), low),
        jnp.where(positive, jnp.maximum(outer.high, tiny), high),
    )


def signs_of(a: Interval) -> tuple[Array | bool, Array]:
    """Whether a can be negative, and whether it can be positive."""
    return not isinstance(a, NonNegative) and a.low < 0, a.high > 0


def recast(a: Interval, dtype: DTypeLike) -> Interval:
    """The interval in another type of float."""
    ends = Interval(*(end.astype(dtype) for end in a))
    exact = dtype == a.low.dtype or jnp.finfo(dtype).bits > jnp.finfo(a.low.dtype).bits
    return ends if exact else rounded(*ends, signs_of(a))


def where(test: Array, a: Interval, b: Interval) -> Interval:
    """a where the test holds, and b elsewhere."""
    return Interval(jnp.where(test, a.low, b.low), jnp.where(test, a.high, b.high))


def hull(a: Interval, b: Interval) -> Interval:
    """The least interval that holds both."""
    return Interval(jnp.minimum(a.low, b.low), jnp.maximum(a.high, b.high))


def intersection(a: Interval, b: Interval) -> Interval:
    """What two bounds on the same number leave of it."""
    return Interval(jnp.maximum(a.low, b.low), jnp.minimum(a.high, b.high))


def clip(a: Interval, low: ArrayLike | None, high: ArrayLike | None) -> Interval:
    """The interval with both ends clipped to a domain or range. None means no limit."""
    return Interval(jnp.clip(a.low, low, high), jnp.clip(a.high, low, high))


def positive_part(a: Interval) -> Interval:
    """max(a, 0)."""
    if isinstance(a, NonNegative):
        return a
    return NonNegative(jnp.maximum(a.low, 0), jnp.maximum(a.high, 0))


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
    return (Singleton if isinstance(a, Singleton) else Interval)(-a.high, -a.low)


def magnitude(a: Interval) -> Interval:
    """|a|."""
    if isinstance(a, NonNegative):
        return a
    return NonNegative(jnp.maximum(jnp.maximum(a.low, -a.high), 0), jnp.maximum(-a.low, a.high))


def subtract(a: Interval, b: Interval) -> Interval:
    """a - b. If a is surely infinite, the result is that or NaN, whatever b may be."""
    low, high = nan_as(a.low - b.high, np.inf), nan_as(a.high - b.low, -np.inf)
    return rounded(jnp.minimum(low, high), high, (a.low < b.high, a.high > b.low))


def add(a: Interval, b: Interval) -> Interval:
    """a + b."""
    return subtract(a, negate(b))


def _at_corners(op: Callable[[Array, Array], Array], a: Interval, b: Interval) -> Interval:
    """The hull of `op` at the ends. 0 * inf counts as 0, since an infinite end is only a bound."""
    firsts, seconds = (x[:1] if isinstance(x, Singleton) else x for x in (a, b))
    values = [nan_as(op(x, y), 0) for x in firsts for y in seconds]
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _times_sign(a: Interval, sign: Array) -> Interval:
    """a times -1, 0 or 1. An end may be NaN for 0."""
    ends = a.low * sign, a.high * sign
    return Interval(jnp.minimum(*ends), jnp.maximum(*ends))


def multiply(a: Interval, b: Interval) -> Interval:
    """a * b."""
    if not has_allowances():
        return _at_corners(jnp.multiply, a, b)
    a, b = sorted((a, b), key=lambda x: (isinstance(x, NonNegative), isinstance(x, Singleton)))
    if isinstance(b, Singleton):
        a, b = _times_sign(a, jnp.sign(b.low + b.high)), magnitude(b)
    (a_below, a_above), (b_below, b_above) = signs_of(a), signs_of(b)
    if not isinstance(b, NonNegative):
        negative = (a_below & b_above) | (a_above & b_below)
        positive = (a_above & b_above) | (a_below & b_below)
        return rounded(*_at_corners(jnp.multiply, a, b), (negative, positive))
    shrink, grow = _factors(b.low, ARITHMETIC_ULPS)
    inner, outer = (Interval(a.low * k, a.high * k) for k in (b.low * shrink, b.high * grow))
    return _by_signs(inner, outer, (a_below is not False and a_below & b_above, a_above & b_above))


def scale(a: Interval, factor: float) -> Interval:
    """a times a constant."""
    if factor == 2:  # Which is exact.
        return type(a)(2 * a.low, 2 * a.high)
    return multiply(a, exactly(jnp.asarray(factor, a.low.dtype)))


def shift(a: Interval, offset: float) -> Interval:
    """a plus a constant."""
    return add(a, exactly(jnp.asarray(offset, a.low.dtype)))


def divide(a: Interval, b: Interval) -> Interval:
    """a / b. An end of b at zero is approached from inside the interval."""
    if isinstance(b, Singleton) and not has_allowances():
        return where(b.low == 0, everything(a.low), _at_corners(jnp.divide, a, b))
    side = jnp.sign(b.high if isinstance(b, NonNegative) else jnp.sign(b.low) + jnp.sign(b.high))
    a, size = a if isinstance(b, NonNegative) else _times_sign(a, side), magnitude(b)
    if has_allowances():  # XLA too may multiply by a reciprocal, which can be flushed.
        quotient = multiply(a, reciprocal(size))
    else:
        quotient = _at_corners(jnp.divide, a, Interval(jnp.abs(size.low), size.high))
    return where(side == 0, everything(a.low), quotient)


def reciprocal(a: Interval) -> Interval:
    """1 / a."""
    if not isinstance(a, NonNegative):
        return divide(exactly(jnp.ones_like(a.low)), a)
    return rounded(jnp.where(a.high > 0, 1 / a.high, 0), 1 / jnp.abs(a.low), (False, True))


def integer_power(a: Interval, n: int) -> Interval:
    """a^n."""
    if n < 0:
        return divide(exactly(jnp.ones_like(a.low)), integer_power(a, -n))
    if n <= 1:
        return a if n else exactly(jnp.ones_like(a.low))
    a = a if n % 2 else magnitude(a)
    return rounded(lax.integer_pow(a.low, n), lax.integer_pow(a.high, n), signs_of(a), n + 1.0)


def increasing(
    fn: Callable[[Array], Array], a: Interval, ulps: Ulps, absolute: float = 0.0
) -> Interval:
    """The range of an increasing function whose values neither underflow nor are NaN."""
    return widened(fn(a.low), fn(a.high), ulps, absolute)


def total(a: Interval, axes: Sequence[int], block: int = SUM_BLOCK) -> Interval:
    """The sum over some axes, which holds the exact sum of any values in the intervals.

    The positive and the negative parts of n terms are summed apart, and each sum is widened by (n +
    3) / 2 units of eps. In any order, the n - 1 additions err by at most (n - 1) / 2 units of their
    result. Rounding the factor and the product takes one more, and the last is spare. The two sums
    are then subtracted, with the usual allowance.

    More than `block` terms are summed in blocks, and then the sums of those, so the allowance grows
    with log n. It then need not cover the rounding of a formula that adds the terms one by one.
    """
    count = math.prod(a.low.shape[axis] for axis in axes)
    ends = (jnp.moveaxis(end, axes, range(len(axes))) for end in a)
    a = type(a)(*(end.reshape((count, *end.shape[len(axes) :])) for end in ends))
    if count <= 1:
        return Interval(*(jnp.sum(end, axis=0, dtype=end.dtype) for end in a))
    if count > block:
        spare = [(0, -count % block)] + [(0, 0)] * (a.low.ndim - 1)
        blocks = (jnp.pad(end, spare).reshape(block, -1, *end.shape[1:]) for end in a)
        return total(total(type(a)(*blocks), (0,)), (0,))
    shrink, grow = _factors(a.low, 0.5 * (count + 3) * has_allowances())
    parts = positive_part(a), positive_part(negate(a))
    gains, losses = (NonNegative(x.low.sum(0) * shrink, x.high.sum(0) * grow) for x in parts)
    if isinstance(a, NonNegative):
        return gains
    # Terms of both signs can cancel. They may then be flushed, which each time uses up two of
    # them. And where those of one sign overflow together, the sum need not.
    mixed, info = (gains.high > 0) & (losses.high > 0), jnp.finfo(a.low.dtype)

    def with_cancellation(summed: Interval, part: Interval) -> Interval:
        finite = jnp.minimum(summed.low, part.low.max(0, initial=info.max))
        return where(mixed, Interval(finite, summed.high + count // 2 * info.tiny), summed)

    return subtract(*map(with_cancellation, (gains, losses), parts))
