"""The range and the derivative of each function of one argument, over an interval.

XLA's elementary functions are not correctly rounded. The allowances here are several times the
largest errors seen on a CPU, and a test holds them against mpmath.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.bounds import interval as iv
from jaxmc.bounds.interval import Interval
from jaxmc.numerics.gaussian import log_scaled_sf, normal_sf
from jaxmc.numerics.stirling import HALF_LOG_2PI

ULPS = 16.0
_SPECIAL_ULPS = 128.0  # For the gamma functions, the error functions' tails and log1p in float64.
_GAMMA_LOWEST_AT, _GAMMA_LOWEST = 1.4616321449683623, -0.1214863


class Function(NamedTuple):
    """`slope` gets the argument and the range. Outside `domain` the function is NaN."""

    range: Callable[[Interval], Interval]
    slope: Callable[[Interval, Interval], Interval]
    domain: tuple[float, float] = (-np.inf, np.inf)


def _through_zero(
    fn: Callable[[Array], Array], image: tuple[float, float] = (-np.inf, np.inf), ulps: float = ULPS
) -> Callable[[Interval], Interval]:
    """An increasing function that has the sign of its argument."""
    return lambda a: iv.clip(_signed_like(iv.rising(fn, a, ulps), a), *image)


def _signed_like(value: Interval, a: Interval) -> Interval:
    """For a function that is about x near zero. On the way it may halve x, and so flush it."""
    margin = 4 * jnp.finfo(a.low.dtype).tiny
    return Interval(
        jnp.where(a.low < 0, value.low - margin, jnp.maximum(value.low - margin, 0)),
        jnp.where(a.high > 0, value.high + margin, jnp.minimum(value.high + margin, 0)),
    )


def exp(a: Interval) -> Interval:
    """exp(a)."""
    return _positive(iv.rising(jnp.exp, a, ULPS), a.high > -np.inf)


def _positive(value: Interval, where: Array) -> Interval:
    """For a function that falls towards zero, and is flushed a little sooner or later."""
    if not iv.has_allowances():
        return value
    margin = 2 * jnp.finfo(value.low.dtype).tiny
    return Interval(value.low, jnp.where(where, jnp.maximum(value.high, margin), value.high))


def log(a: Interval) -> Interval:
    """log(a), for the part of a that is not negative."""
    return iv.rising(jnp.log, iv.clip(a, 0, np.inf), ULPS)


def logistic(a: Interval) -> Interval:
    """1 / (1 + exp(-a))."""
    return iv.clip(_positive(iv.rising(lax.logistic, a, ULPS), a.high > -np.inf), 0, 1)


def _log1p(a: Interval) -> Interval:
    ulps = _SPECIAL_ULPS * 2 if a.low.dtype == jnp.float64 else ULPS
    return _signed_like(iv.rising(jnp.log1p, a, ulps), a)


def _square(a: Interval) -> Interval:
    return iv.integer_power(a, 2)


def _root(a: Interval) -> Interval:
    return iv.rising(jnp.sqrt, iv.clip(a, 0, np.inf), 4.0)


def _one_minus(a: Interval) -> Interval:
    return iv.shift(iv.negate(a), 1)


def _passes(a: Interval, point: float, period: float) -> Array:
    """Whether the interval may hold `point` plus a multiple of `period`."""
    turns = iv.outward((a.low - point) / period, (a.high - point) / period, 4.0, 2.0)
    return jnp.ceil(turns.low) <= jnp.floor(turns.high)


def _wave(fn: Callable[[Array], Array], crest: float) -> Callable[[Interval], Interval]:
    def enclose(a: Interval) -> Interval:
        ends = fn(a.low), fn(a.high)
        low, high = iv.outward(jnp.minimum(*ends), jnp.maximum(*ends), ULPS)
        low = jnp.where(_passes(a, crest + math.pi, 2 * math.pi), -1, low)
        return iv.clip(Interval(low, jnp.where(_passes(a, crest, 2 * math.pi), 1, high)), -1, 1)

    return enclose


_sin, _cos = _wave(jnp.sin, math.pi / 2), _wave(jnp.cos, 0.0)


def _tan(a: Interval) -> Interval:
    pole = _passes(a, math.pi / 2, math.pi)
    return iv.where(pole, iv.everything(a.low), iv.rising(jnp.tan, a, ULPS))


def _hyperbolic(fn: Callable[[Array], Array], a: Interval) -> Interval:
    # XLA computes exp(x - log 2), so the error grows with x.
    return iv.rising(fn, a, ULPS + 2 * jnp.minimum(iv.magnitude(a).high, 1000))


def _cosh(a: Interval) -> Interval:
    return _hyperbolic(jnp.cosh, iv.magnitude(a))


def _erfc(a: Interval) -> Interval:
    ulps = ULPS + 2 * jnp.clip(a.high, 0, 30) ** 2  # exp(-x^2) magnifies the rounding of x^2.
    return iv.clip(
        _positive(iv.outward(lax.erfc(a.high), lax.erfc(a.low), ulps), a.low < np.inf), 0, 2
    )


def _erf_slope(a: Interval, _: Interval) -> Interval:
    return iv.scale(exp(iv.negate(_square(a))), 2 / math.sqrt(math.pi))


def _normal_ulps(a: Interval) -> Array:
    return 2 * _SPECIAL_ULPS + 2 * jnp.clip(a.high, 0, 40) ** 2


def _log_ndtr(a: Interval) -> Interval:
    def at(x: Array) -> Array:
        return jnp.where(x < 0, log_scaled_sf(jnp.abs(x)) - 0.5 * x**2, jnp.log1p(-normal_sf(x)))

    return iv.clip(iv.unflushed(iv.rising(at, a, _normal_ulps(a)), True, False), -np.inf, 0)


def _log_ndtr_slope(a: Interval, _: Interval) -> Interval:
    def at(x: Array) -> Array:  # The density over the CDF, which falls.
        log_ratio = jnp.where(x < 0, log_scaled_sf(jnp.abs(x)), jnp.log(normal_sf(-x)) + 0.5 * x**2)
        return jnp.exp(-HALF_LOG_2PI - log_ratio)

    slope = iv.outward(at(a.high), at(a.low), _normal_ulps(a) + 2 * _SPECIAL_ULPS)
    return iv.unflushed(slope, False, True)


def _log_gamma(a: Interval) -> Interval:
    ends = lax.lgamma(a.low), lax.lgamma(a.high)
    dips = (a.low <= _GAMMA_LOWEST_AT + 1e-3) & (a.high >= _GAMMA_LOWEST_AT - 1e-3)
    low = jnp.where(dips, _GAMMA_LOWEST, jnp.minimum(*ends))
    bounds = iv.outward(low, jnp.maximum(*ends), ULPS, _SPECIAL_ULPS)
    return iv.where(a.low < 0, iv.everything(low), bounds)


def _digamma(a: Interval) -> Interval:
    bounds = iv.rising(lax.digamma, a, _SPECIAL_ULPS, _SPECIAL_ULPS)
    return iv.where(a.low <= 0, iv.everything(a.low), bounds)


def _trigamma(a: Interval, _: Interval) -> Interval:
    inverse = iv.reciprocal(a)  # 1 / x < trigamma(x) < 1 / x + 1 / x^2.
    bounds = Interval(inverse.low, iv.add(inverse, _square(inverse)).high)
    return iv.where(a.low <= 0, iv.everything(a.low), bounds)


def _sign(a: Interval, _: Interval) -> Interval:
    one = jnp.ones_like(a.low)
    return Interval(
        jnp.where(a.low >= 0, one, -one),
        jnp.where(a.high <= 0, jnp.where(a.low >= 0, one, -one), one),
    )


def _staircase(fn: Callable[[Array], Array]) -> Function:
    def slope(a: Interval, value: Interval) -> Interval:
        flat = iv.exactly(jnp.zeros_like(a.low))
        return iv.where(value.low == value.high, flat, iv.everything(a.low))

    return Function(lambda a: Interval(fn(a.low), fn(a.high)), slope)


def _round(a: Interval) -> Interval:
    """By either rule for ties."""
    return iv.hull(*(Interval(*(lax.round(end, rule) for end in a)) for rule in lax.RoundingMethod))


def _arcsine_slope(a: Interval, _: Interval) -> Interval:
    return iv.reciprocal(_root(_one_minus(_square(a))))


_UNIT, _POSITIVE = (-1.0, 1.0), (0.0, np.inf)

FUNCTIONS: dict[str, Function] = {
    "abs": Function(iv.magnitude, _sign),
    "square": Function(_square, lambda a, _: iv.scale(a, 2)),
    "sqrt": Function(_root, lambda _, y: iv.reciprocal(iv.scale(y, 2)), _POSITIVE),
    "rsqrt": Function(
        lambda a: iv.outward(lax.rsqrt(a.high), lax.rsqrt(jnp.abs(a.low)), ULPS),
        lambda _, y: iv.scale(iv.integer_power(y, 3), -0.5),
        _POSITIVE,
    ),
    "cbrt": Function(
        _through_zero(lax.cbrt, ulps=_SPECIAL_ULPS),
        lambda _, y: iv.reciprocal(iv.scale(_square(y), 3)),
    ),
    "exp": Function(exp, lambda _, y: y),
    "exp2": Function(
        lambda a: exp(iv.scale(a, math.log(2))), lambda _, y: iv.scale(y, math.log(2))
    ),
    "expm1": Function(_through_zero(jnp.expm1, (-1, np.inf)), lambda a, _: exp(a)),
    "log": Function(log, lambda a, _: iv.reciprocal(a), _POSITIVE),
    "log2": Function(
        lambda a: iv.scale(log(a), 1 / math.log(2)),
        lambda a, _: iv.reciprocal(iv.scale(a, math.log(2))),
        _POSITIVE,
    ),
    "log1p": Function(_log1p, lambda a, _: iv.reciprocal(iv.shift(a, 1)), (-1, np.inf)),
    "logistic": Function(logistic, lambda a, y: iv.multiply(y, logistic(iv.negate(a)))),
    "sin": Function(_sin, lambda a, _: _cos(a)),
    "cos": Function(_cos, lambda a, _: iv.negate(_sin(a))),
    "tan": Function(
        _tan,
        lambda a, y: iv.where(iv.holds_infinity(y), iv.everything(a.low), iv.shift(_square(y), 1)),
    ),
    "asin": Function(_through_zero(jnp.arcsin), _arcsine_slope, _UNIT),
    "acos": Function(
        lambda a: iv.outward(jnp.arccos(a.high), jnp.arccos(a.low), ULPS),
        lambda a, y: iv.negate(_arcsine_slope(a, y)),
        _UNIT,
    ),
    "atan": Function(
        _through_zero(jnp.arctan), lambda a, _: iv.reciprocal(iv.shift(_square(a), 1))
    ),
    "sinh": Function(lambda a: _signed_like(_hyperbolic(jnp.sinh, a), a), lambda a, _: _cosh(a)),
    "cosh": Function(_cosh, lambda a, _: _hyperbolic(jnp.sinh, a)),
    "tanh": Function(_through_zero(jnp.tanh, _UNIT), lambda a, _: iv.integer_power(_cosh(a), -2)),
    "asinh": Function(
        _through_zero(jnp.arcsinh, ulps=_SPECIAL_ULPS),
        lambda a, _: iv.reciprocal(_root(iv.shift(_square(a), 1))),
    ),
    "acosh": Function(
        lambda a: iv.rising(jnp.arccosh, a, _SPECIAL_ULPS),
        lambda a, _: iv.reciprocal(_root(iv.shift(_square(a), -1))),
        (1, np.inf),
    ),
    "atanh": Function(
        _through_zero(jnp.arctanh, ulps=2 * _SPECIAL_ULPS),
        lambda a, _: iv.reciprocal(iv.clip(_one_minus(_square(a)), 0, 1)),
        _UNIT,
    ),
    "erf": Function(_through_zero(lax.erf, _UNIT), _erf_slope),
    "erfc": Function(_erfc, lambda a, y: iv.negate(_erf_slope(a, y))),
    "log_ndtr": Function(_log_ndtr, _log_ndtr_slope),
    "lgamma": Function(_log_gamma, lambda a, _: _digamma(a)),
    "digamma": Function(_digamma, _trigamma),
    "floor": _staircase(jnp.floor),
    "ceil": _staircase(jnp.ceil),
    "sign": _staircase(jnp.sign),
    "round": _staircase(jnp.round)._replace(range=_round),
}
