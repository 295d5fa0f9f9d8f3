"""Operations on enclosures: a value's range over a box, with the range of its derivative.

This is forward-mode differentiation in interval arithmetic.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from jaxmc.base.checks.arguments import Shape
from jaxmc.base.runtime import loops
from jaxmc.evaluator.bounds import interval as iv
from jaxmc.evaluator.bounds.interval import Interval
from jaxmc.evaluator.bounds.rules import functions
from jaxmc.evaluator.bounds.rules.functions import Function


class Enclosure(NamedTuple):
    """What is known of an array as the point ranges over a box.

    Attributes:
        range: Holds its values.
        slope: Holds its derivative along one direction, and is infinite where it may jump.
            None stands for zero.
        nan: Where it may be NaN.
    """

    range: Interval
    slope: Interval | None
    nan: Array


Operand = Enclosure | ArrayLike  # An array is a value that does not depend on the point.


def lift(value: Operand) -> Enclosure:
    """An operand as an enclosure. An array becomes an exact constant."""
    if isinstance(value, Enclosure):
        return value
    value = jnp.asarray(value)
    return Enclosure(iv.flushable(iv.exactly(value)), None, jnp.isnan(value))


def bind(eqn: core.JaxprEqn, *inputs: object, **changes: object) -> Any:
    """Run an equation on other arrays, with `changes` to its parameters.

    Inside `shard_map` the arrays are first made to vary over the same mesh axes.
    """
    inputs = loops.vary_over(inputs, loops.varying_axes(inputs))
    return eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params({**eqn.params, **changes}))


def slope_of(a: Enclosure) -> Interval:
    """The slope, with zeros written out."""
    return a.slope or iv.exactly(jnp.zeros_like(a.range.low))


def _by_chain_rule(
    range: Interval, nan: Array, *terms: tuple[Enclosure, Callable[[Interval], Interval]]
) -> Enclosure:
    """The enclosure of a result, with its slope by the chain rule.

    Each term is an argument, and a function from that argument's slope to what it adds to the
    result's.
    """
    slopes = [effect(a.slope) for a, effect in terms if a.slope]
    return shaped(range, functools.reduce(iv.add, slopes) if slopes else None, nan)


def shaped(
    range: Interval, slope: Interval | None, nan: Array, shape: Shape | None = None
) -> Enclosure:
    """An enclosure whose arrays all have one shape, by default that of the range."""
    shape = range.low.shape if shape is None else shape
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), Enclosure(range, slope, nan))


def apply(function: Function, a: Enclosure) -> Enclosure:
    """An elementwise function of a, which may be NaN where that is not defined."""
    (first, last), inside, nan = function.domain, a.range, a.nan
    if first > -np.inf:
        inside = iv.clip(inside, first, last) if first else iv.positive_part(inside)
        nan |= a.range.low < first
    if last < np.inf:
        nan |= a.range.high > last
    if function.undefined:
        nan |= function.undefined(inside)
    value = function.range(inside)
    return _by_chain_rule(value, nan, (a, lambda s: iv.multiply(function.slope(inside, value), s)))


def negate(a: Enclosure) -> Enclosure:
    """-a."""
    return Enclosure(iv.negate(a.range), a.slope and iv.negate(a.slope), a.nan)


def add(a: Enclosure, b: Enclosure) -> Enclosure:
    """a + b."""
    slope = iv.add(a.slope, b.slope) if a.slope and b.slope else a.slope or b.slope
    value, _, nan = subtract(a, negate(b))
    return shaped(value, slope, nan)


def subtract(a: Enclosure, b: Enclosure) -> Enclosure:
    """a - b."""
    x, y = a.range, b.range
    # A singleton is infinite at both ends or at neither, so the differences of the range serve.
    ends = y[::-1] if iv.Singleton in (type(x), type(y)) else y
    clash = jnp.isnan(x.low - ends[0]) | jnp.isnan(x.high - ends[1])
    slope = b.slope and (iv.subtract(a.slope, b.slope) if a.slope else iv.negate(b.slope))
    return shaped(iv.subtract(x, y), slope or a.slope, a.nan | b.nan | clash)


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    """a * b."""
    if a is b:
        return integer_power(a, 2)
    a, b = (b, a) if isinstance(a.range, iv.Singleton) else (a, b)
    x, y = a.range, b.range
    p, q = iv.magnitude(x), iv.magnitude(y)
    # Zero times infinity. An infinite constant is too rare to ask whether it meets a zero.
    nan = b.nan | (q.high == np.inf if isinstance(y, iv.Singleton) else jnp.isnan(p.low * q.high))
    nan |= a.nan | jnp.isnan(p.high * q.low)
    terms = (a, functools.partial(iv.multiply, y)), (b, functools.partial(iv.multiply, x))
    return _by_chain_rule(iv.multiply(x, y), nan, *terms)


def divide(a: Enclosure, b: Enclosure) -> Enclosure:
    """a / b."""
    x, y = a.range, b.range
    p, q = iv.magnitude(x), iv.magnitude(y)
    nan = b.nan | (q.low == 0 if isinstance(y, iv.Singleton) else jnp.isnan(p.low / q.low))
    value = iv.divide(x, y)
    return _by_chain_rule(
        value,
        nan | a.nan | jnp.isnan(p.high * iv.reciprocal(q).low),
        (a, lambda s: iv.divide(s, y)),
        (b, lambda s: iv.negate(_relative(value, s, y))),
    )


def _relative(value: Interval, slope: Interval, base: Interval) -> Interval:
    """value * slope / base, in the order that stays in range whatever the units."""
    return iv.multiply(value, iv.divide(slope, base))


def integer_power(a: Enclosure, n: int) -> Enclosure:
    """a^n."""
    if n == 0:
        return lift(jnp.ones_like(a.range.low))

    value = iv.integer_power(a.range, n)

    def effect(s: Interval) -> Interval:
        if n > 0:
            return iv.multiply(iv.scale(iv.integer_power(a.range, n - 1), n), s)
        slope = iv.scale(_relative(value, s, a.range), n)
        return iv.where(iv.holds_zero(a.range) & ~iv.is_zero(s), iv.everything(slope.low), slope)

    return _by_chain_rule(value, a.nan, (a, effect))


def power(a: Enclosure, b: Enclosure) -> Enclosure:
    """a^b. A negative base needs a fixed whole exponent, unless it is -inf."""
    x, y = a.range, b.range
    whole = (y.low == y.high) & (y.low == jnp.floor(y.low))
    logs = functions.log(iv.where(whole | (x.low == -np.inf), iv.magnitude(x), x))

    def raised(y: Interval, odd: Array) -> Interval:
        size = functions.exp(iv.multiply(y, logs))
        low = jnp.where(odd & (x.low < 0), -size.high, size.low)
        high = jnp.where(odd & jnp.where(y.low > 0, x.high <= 0, x.high < 0), -size.low, size.high)
        # With a varying exponent, a negative base still has a value at each whole one.
        return iv.where((x.low >= 0) | (y.low == y.high), Interval(low, high), iv.everything(low))

    odd = y.low % 2 == 1
    value = raised(y, odd)

    def in_base(s: Interval) -> Interval:
        lowered = iv.where(whole & (jnp.abs(y.low) < 2**23), iv.exactly(y.low - 1), iv.shift(y, -1))
        slope = iv.where(
            (y.low < 0) & iv.holds_zero(x), iv.everything(s.low), raised(lowered, whole & ~odd)
        )
        falling = (y.high < 0) & (x.low > 0)
        return iv.multiply(y, iv.where(falling, _relative(value, s, x), iv.multiply(slope, s)))

    def in_exponent(s: Interval) -> Interval:
        return iv.multiply(iv.multiply(value, functions.log(x)), s)

    nan = a.nan | b.nan | ((x.low < 0) & ~whole)
    return _by_chain_rule(value, nan, (a, in_base), (b, in_exponent))


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    """max(a, b)."""
    x, y = a.range, b.range
    value = Interval(jnp.maximum(x.low, y.low), jnp.maximum(x.high, y.high))
    p, q = slope_of(a), slope_of(b)
    slope = iv.where(x.low >= y.high, p, iv.where(y.low >= x.high, q, iv.hull(p, q)))
    return shaped(value, slope if a.slope or b.slope else None, a.nan | b.nan)


def minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    """min(a, b)."""
    return negate(maximum(negate(a), negate(b)))


def truth(surely: Array, possibly: Array) -> Enclosure:
    """The enclosure of a Boolean, from where it is surely true and where it is possibly true."""
    surely, possibly = jnp.broadcast_arrays(surely, possibly)
    return Enclosure(Interval(surely, possibly), None, jnp.zeros_like(surely))


def logical_not(a: Enclosure) -> Enclosure:
    """not a."""
    return truth(~a.range.high, ~a.range.low)


def less(a: Enclosure, b: Enclosure, order: Callable[[Array, Array], Array]) -> Enclosure:
    """a < b or a <= b, as `order` is `jnp.less` or `jnp.less_equal`. It is false for NaN."""
    surely = order(a.range.high, b.range.low) & ~a.nan & ~b.nan
    return truth(surely, order(a.range.low, b.range.high))


def equal(a: Enclosure, b: Enclosure) -> Enclosure:
    """a == b."""
    if a is b:
        return truth(~a.nan, jnp.ones_like(a.nan))
    at_most, at_least = less(a, b, jnp.less_equal).range, less(b, a, jnp.less_equal).range
    return truth(at_most.low & at_least.low, at_most.high & at_least.high)


def select(which: Enclosure, *cases: Enclosure) -> Enclosure:
    """`lax.select_n`: the case that `which` numbers, or the hull of all that it may number."""
    first, last = (end.astype(jnp.int32) for end in which.range)
    value, slope, nan = cases[0].range, slope_of(cases[0]), cases[0].nan
    # A case that is NaN throughout has no values to add.
    for number, case in enumerate(cases[1:], start=1):
        only, also = first >= number, last >= number
        empty, was_empty = jnp.isnan(case.range.low), jnp.isnan(value.low)
        merged = iv.where(also & ~empty, iv.hull(value, case.range), value)
        value = iv.where(only | (also & was_empty), case.range, merged)
        slope = iv.where(only, slope_of(case), slope)
        nan = jnp.where(only, case.nan, nan | (also & case.nan))
    if not jnp.issubdtype(value.low.dtype, jnp.floating):
        return shaped(value, None, nan)
    value = iv.where(jnp.isnan(value.low), iv.exactly(jnp.full_like(value.low, -np.inf)), value)
    return shaped(value, iv.where(first == last, slope, iv.everything(value.low)), nan)


def total(a: Enclosure, axes: Sequence[int], block: int = iv.SUM_BLOCK) -> Enclosure:
    """The sum over some axes."""
    axes = tuple(axes)
    clash = jnp.any(a.range.high == np.inf, axes) & jnp.any(a.range.low == -np.inf, axes)
    slope = a.slope and iv.total(a.slope, axes)
    return Enclosure(iv.total(a.range, axes, block), slope, jnp.any(a.nan, axes) | clash)


def largest(a: Enclosure, axes: Sequence[int]) -> Enclosure:
    """The maximum over some axes."""
    axes, (low, high) = tuple(axes), a.range
    may_win = high >= jnp.max(low, axes, keepdims=True)
    slope = a.slope and Interval(
        jnp.min(jnp.where(may_win, a.slope.low, np.inf), axes),
        jnp.max(jnp.where(may_win, a.slope.high, -np.inf), axes),
    )
    return Enclosure(Interval(jnp.max(low, axes), jnp.max(high, axes)), slope, jnp.any(a.nan, axes))


def log_sum_exp(a: Enclosure, axes: Sequence[int]) -> Enclosure:
    """log(sum(exp(a))) over some axes. It increases in each term, so its range is exact."""
    axes = tuple(axes)

    def at(end: Array) -> Interval:
        top = jnp.max(end, axes, keepdims=True)
        offset = iv.exactly(jnp.where(jnp.isfinite(top), top, 0))
        terms = functions.exp(iv.subtract(iv.exactly(end), offset))
        offset = iv.exactly(offset.low.squeeze(axes))
        return iv.add(functions.log(iv.total(terms, axes)), offset)

    value = Interval(at(a.range.low).low, at(a.range.high).high)
    slope = None
    if a.slope:
        whole = Interval(*(jnp.expand_dims(end, axes) for end in value))
        shares = iv.clip(functions.exp(iv.subtract(a.range, whole)), 0, 1)
        parts = iv.multiply(shares, a.slope)
        slope = iv.total(parts, axes)
        # The shares sum to 1, so the slope also lies among those of the terms that count.
        counts = shares.high > jnp.finfo(shares.high.dtype).eps ** 2
        lowest = jnp.min(jnp.where(counts, a.slope.low, np.inf), axes)
        highest = jnp.max(jnp.where(counts, a.slope.high, -np.inf), axes)
        rest = 2 * jnp.sum(jnp.where(counts, 0, iv.magnitude(parts).high), axes)
        among = iv.add(iv.outward(lowest, highest), Interval(-rest, rest))
        tighter = iv.intersection(slope, among)
        slope = iv.where(tighter.low <= tighter.high, tighter, slope)
    return Enclosure(value, slope, jnp.any(a.nan, axes))


def log_weighted_sum(logs: Enclosure, weights: Enclosure, axes: Sequence[int]) -> Enclosure:
    """log(sum(weights * exp(logs))), for weights that are not negative."""
    return log_sum_exp(add(logs, apply(functions.FUNCTIONS["log"], weights)), axes)


def rearrange(fn: Callable[..., Any], *parts: Enclosure) -> Any:
    """Apply `fn`, which only moves entries about, to enclosures. It may return a pytree."""
    low, high = (fn(*(part.range[end] for part in parts)) for end in (0, 1))
    nan = fn(*(part.nan for part in parts))
    slopes = [fn(*(slope_of(part)[end] for part in parts)) for end in (0, 1)]
    sloped = any(part.slope for part in parts)

    def join(low: Array, high: Array, nan: Array, *slope: Array) -> Enclosure:
        return Enclosure(Interval(low, high), Interval(*slope) if sloped else None, nan)

    return jax.tree.map(join, low, high, nan, *slopes)
