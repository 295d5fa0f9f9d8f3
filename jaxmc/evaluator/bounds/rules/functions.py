"""The range and the derivative of each function of one argument, over an interval.

Neither XLA's elementary functions nor NumPy's are correctly rounded. The allowances here are
several times the largest errors seen on a CPU, and a test holds them against mpmath.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.base.numerics.gaussian import log_scaled_sf, normal_sf
from jaxmc.base.numerics.stirling import HALF_LOG_2PI
from jaxmc.evaluator.bounds import interval as iv
from jaxmc.evaluator.bounds.interval import Interval

ULPS = 16.0  # The allowance for most functions, in units of eps.
_SPECIAL_ULPS = 128.0  # The basis of the allowance for the less accurate ones, such as digamma.
_FLUSHED = 4  # Least normal floats. On its way a function may halve a value, and so flush it.
# Where log Gamma is least, and that value, rounded down.
_GAMMA_LOWEST_AT, _GAMMA_LOWEST = 1.4616321449683623, -0.1214863


class Function(NamedTuple):
    """The interval rules of a function of one argument.

    Attributes:
        range: From the interval of the argument to that of the value.
        slope: From the intervals of the argument and of the value to that of the derivative.
        domain: The ends beyond which the function is NaN.
        undefined: Whether an interval may hold a point inside the domain at which it is NaN.
    """

    range: Callable[[Interval], Interval]
    slope: Callable[[Interval, Interval], Interval]
    domain: tuple[float, float] = (-np.inf, np.inf)
    undefined: Callable[[Interval], Array] | None = None


def _through_zero(fn: Callable[[Array], Array], a: Interval, ulps: iv.Ulps = ULPS) -> Interval:
    """The range of an increasing function that has the sign of its argument."""
    return iv.rounded(fn(a.low), fn(a.high), iv.signs_of(a), ulps, _FLUSHED)


def _from_zero(fn: Callable[[Array], Array], a: Interval, ulps: iv.Ulps = ULPS) -> Interval:
    """The range of an increasing function that is positive, except at -inf."""
    return iv.rounded(fn(a.low), fn(a.high), (False, a.high > -np.inf), ulps, _FLUSHED)


def exp(a: Interval) -> Interval:
    """exp(a)."""
    return _from_zero(jnp.exp, a)


def log(a: Interval) -> Interval:
    """log(a), for the part of a that is not negative."""
    return iv.increasing(jnp.log, iv.positive_part(a), ULPS)


def _logistic(a: Interval) -> Interval:
    return iv.NonNegative(*iv.clip(_from_zero(lax.logistic, a), None, 1))


def _log1p(a: Interval) -> Interval:
    return _through_zero(jnp.log1p, a, _SPECIAL_ULPS * 2 if a.low.dtype == jnp.float64 else ULPS)


def _square(a: Interval) -> Interval:
    return iv.integer_power(a, 2)


def _root(a: Interval) -> Interval:
    return iv.NonNegative(*iv.increasing(jnp.sqrt, iv.positive_part(a), 4.0))


def _positive_reciprocal(a: Interval) -> Interval:
    return iv.reciprocal(iv.positive_part(a))


def _one_minus(a: Interval) -> Interval:
    return iv.shift(iv.negate(a), 1)


def _passes(a: Interval, phase: float, period: float = 2 * math.pi) -> Array:
    """Whether the interval may hold `phase` periods plus a whole number of them."""
    turns = iv.widened(a.low / period, a.high / period, 4.0)
    return jnp.ceil(turns.low - phase) <= turns.high - phase


def _sinusoid(fn: Callable[[Array], Array], crest: float, a: Interval) -> Interval:
    """The range of a sine or a cosine, whose maximum lies at `crest` periods."""
    ends = fn(a.low), fn(a.high)
    low, high = iv.widened(jnp.minimum(*ends), jnp.maximum(*ends), ULPS)
    return Interval(
        jnp.where(_passes(a, crest + 0.5), -1, jnp.maximum(low, -1)),
        jnp.where(_passes(a, crest), 1, jnp.minimum(high, 1)),
    )


_sin, _cos = functools.partial(_sinusoid, jnp.sin, 0.25), functools.partial(_sinusoid, jnp.cos, 0.0)


def _tan(a: Interval) -> Interval:
    return iv.where(_passes(a, 0.5, math.pi), iv.everything(a.low), iv.increasing(jnp.tan, a, ULPS))


def _sinc(a: Interval) -> Interval:
    """sin(t) / t for t = pi a. It also lies between 1 - t^2 / 6 and 1, which serves near zero."""
    t = iv.scale(a, math.pi)
    least = jnp.maximum(_one_minus(iv.scale(_square(t), 1 / 6)).low, -1)
    near = Interval(least, jnp.ones_like(least))
    return iv.outward(*iv.intersection(iv.divide(_sin(t), t), near), ULPS)


def _sinc_slope(a: Interval, value: Interval) -> Interval:
    """pi (cos(t) - sinc) / t. That quotient also lies between -t / 3 and -t / 3 + t^3 / 30."""
    t = iv.scale(a, math.pi)
    first = iv.scale(t, -1 / 3)
    near = iv.hull(first, iv.add(first, iv.scale(iv.integer_power(t, 3), 1 / 30)))
    return iv.scale(iv.intersection(iv.divide(iv.subtract(_cos(t), value), t), near), math.pi)


def _hyperbolic_ulps(a: Interval) -> Array:
    """The allowance for sinh and cosh, which grows with x since XLA takes exp(x - log 2)."""
    return ULPS + 2 * jnp.minimum(iv.magnitude(a).high, 1000)


def _sinh(a: Interval) -> Interval:
    return _through_zero(jnp.sinh, a, _hyperbolic_ulps(a))


def _cosh(a: Interval) -> Interval:
    return iv.NonNegative(*iv.increasing(jnp.cosh, iv.magnitude(a), _hyperbolic_ulps(a)))


def _erfc(a: Interval) -> Interval:
    ulps = ULPS + 2 * jnp.clip(a.high, 0, 30) ** 2  # exp(-x^2) magnifies the rounding of x^2.
    return iv.clip(_from_zero(lambda x: lax.erfc(-x), iv.negate(a), ulps), None, 2)


def _erf_slope(a: Interval, _: Interval) -> Interval:
    return iv.scale(exp(iv.negate(_square(a))), 2 / math.sqrt(math.pi))


def _normal_ulps(a: Interval) -> Array:
    """The allowance for `log_ndtr`, in which exp(-x^2 / 2) magnifies the rounding of x^2."""
    return 2 * _SPECIAL_ULPS + 2 * jnp.clip(a.high, 0, 40) ** 2


def _log_ndtr(a: Interval) -> Interval:
    def at(x: Array) -> Array:
        return jnp.where(x < 0, log_scaled_sf(jnp.abs(x)) - 0.5 * x**2, jnp.log1p(-normal_sf(x)))

    return iv.rounded(
        *iv.outward(at(a.low), at(a.high), 0.0), (True, False), _normal_ulps(a), _FLUSHED
    )


def _log_ndtr_slope(a: Interval, _: Interval) -> Interval:
    def at(x: Array) -> Array:  # The density over the CDF, which falls.
        log_ratio = jnp.where(x < 0, log_scaled_sf(jnp.abs(x)), jnp.log(normal_sf(-x)) + 0.5 * x**2)
        return jnp.exp(-HALF_LOG_2PI - log_ratio)

    slope = iv.outward(at(a.high), at(a.low), 0.0)
    return iv.rounded(*slope, (False, True), _normal_ulps(a) + 2 * _SPECIAL_ULPS, _FLUSHED)


def _log_gamma(a: Interval) -> Interval:
    ends = lax.lgamma(a.low), lax.lgamma(a.high)
    dips = (a.low <= _GAMMA_LOWEST_AT + 1e-3) & (a.high >= _GAMMA_LOWEST_AT - 1e-3)
    low = jnp.where(dips, _GAMMA_LOWEST, jnp.minimum(*ends))
    bounds = iv.outward(low, jnp.maximum(*ends), ULPS, _SPECIAL_ULPS)
    return iv.where(a.low < 0, iv.everything(low), bounds)


def _holds_pole_of_gamma(a: Interval) -> Array:
    return jnp.ceil(a.low) <= jnp.minimum(a.high, 0)


def _digamma(a: Interval) -> Interval:
    bounds = iv.outward(lax.digamma(a.low), lax.digamma(a.high), _SPECIAL_ULPS, _SPECIAL_ULPS)
    return iv.where(a.low <= 0, iv.everything(a.low), bounds)


def _trigamma(a: Interval, _: Interval) -> Interval:
    inverse = iv.reciprocal(a)  # 1 / x < trigamma(x) < 1 / x + 1 / x^2.
    bounds = Interval(inverse.low, iv.add(inverse, _square(inverse)).high)
    return iv.where(a.low <= 0, iv.everything(a.low), bounds)


def _abs_slope(a: Interval, _: Interval) -> Interval:
    one = jnp.ones_like(a.low)
    return Interval(
        jnp.where(a.low >= 0, one, -one),
        jnp.where(a.high <= 0, jnp.where(a.low >= 0, one, -one), one),
    )


def _staircase(fn: Callable[[Array], Array]) -> Function:
    """The rules of a rising, piecewise constant function. Across a step the slope is unbounded."""

    def slope(a: Interval, value: Interval) -> Interval:
        flat = iv.exactly(jnp.zeros_like(a.low))
        return iv.where(value.low == value.high, flat, iv.everything(a.low))

    return Function(lambda a: Interval(fn(a.low), fn(a.high)), slope)


def _round(a: Interval) -> Interval:
    """The range of `round`, whichever rule it has for ties."""
    return iv.hull(*(Interval(*(lax.round(end, rule) for end in a)) for rule in lax.RoundingMethod))


def _arcsine_slope(a: Interval, _: Interval) -> Interval:
    return iv.reciprocal(_root(_one_minus(_square(a))))


_UNIT, _POSITIVE = (-1.0, 1.0), (0.0, np.inf)

FUNCTIONS: dict[str, Function] = {
    "abs": Function(iv.magnitude, _abs_slope),
    "square": Function(_square, lambda a, _: iv.scale(a, 2)),
    "sqrt": Function(_root, lambda _, y: iv.reciprocal(iv.scale(y, 2)), _POSITIVE),
    "rsqrt": Function(
        lambda a: iv.outward(lax.rsqrt(a.high), lax.rsqrt(jnp.abs(a.low)), ULPS),
        lambda _, y: iv.scale(iv.integer_power(y, 3), -0.5),
        _POSITIVE,
    ),
    "cbrt": Function(
        lambda a: _through_zero(lax.cbrt, a, _SPECIAL_ULPS),
        lambda _, y: iv.reciprocal(iv.scale(_square(y), 3)),
    ),
    "exp": Function(exp, lambda _, y: y),
    "exp2": Function(
        lambda a: exp(iv.scale(a, math.log(2))), lambda _, y: iv.scale(y, math.log(2))
    ),
    "expm1": Function(
        lambda a: iv.clip(_through_zero(jnp.expm1, a), -1, None), lambda a, _: exp(a)
    ),
    "log": Function(log, lambda a, _: iv.reciprocal(a), _POSITIVE),
    "log2": Function(
        lambda a: iv.scale(log(a), 1 / math.log(2)),
        lambda a, _: iv.reciprocal(iv.scale(a, math.log(2))),
        _POSITIVE,
    ),
    "log1p": Function(_log1p, lambda a, _: _positive_reciprocal(iv.shift(a, 1)), (-1, np.inf)),
    "logistic": Function(_logistic, lambda a, y: iv.multiply(y, _logistic(iv.negate(a)))),
    "sin": Function(_sin, lambda a, _: _cos(a), undefined=iv.holds_infinity),
    "cos": Function(_cos, lambda a, _: iv.negate(_sin(a)), undefined=iv.holds_infinity),
    "tan": Function(
        _tan,
        lambda a, y: iv.where(iv.holds_infinity(y), iv.everything(a.low), iv.shift(_square(y), 1)),
        undefined=iv.holds_infinity,
    ),
    "sinc": Function(
        _sinc, _sinc_slope, undefined=lambda a: iv.holds_infinity(iv.scale(a, math.pi))
    ),
    "asin": Function(lambda a: _through_zero(jnp.arcsin, a), _arcsine_slope, _UNIT),
    "acos": Function(
        lambda a: iv.outward(jnp.arccos(a.high), jnp.arccos(a.low), ULPS),
        lambda a, y: iv.negate(_arcsine_slope(a, y)),
        _UNIT,
    ),
    "atan": Function(
        lambda a: _through_zero(jnp.arctan, a),
        lambda a, _: _positive_reciprocal(iv.shift(_square(a), 1)),
    ),
    "sinh": Function(_sinh, lambda a, _: _cosh(a)),
    "cosh": Function(_cosh, lambda a, _: _sinh(a)),
    "tanh": Function(
        lambda a: iv.clip(_through_zero(jnp.tanh, a), -1, 1),
        lambda a, _: iv.reciprocal(_square(_cosh(a))),
    ),
    "asinh": Function(
        lambda a: _through_zero(jnp.arcsinh, a, _SPECIAL_ULPS),
        lambda a, _: iv.reciprocal(_root(iv.shift(_square(a), 1))),
    ),
    "acosh": Function(
        lambda a: iv.increasing(jnp.arccosh, a, _SPECIAL_ULPS),
        lambda a, _: iv.reciprocal(_root(iv.shift(_square(a), -1))),
        (1, np.inf),
    ),
    "atanh": Function(
        lambda a: _through_zero(jnp.arctanh, a, 2 * _SPECIAL_ULPS),
        lambda a, _: _positive_reciprocal(_one_minus(_square(a))),
        _UNIT,
    ),
    "erf": Function(lambda a: iv.clip(_through_zero(lax.erf, a), -1, 1), _erf_slope),
    "erfc": Function(_erfc, lambda a, y: iv.negate(_erf_slope(a, y))),
    "log_ndtr": Function(_log_ndtr, _log_ndtr_slope),
    "lgamma": Function(_log_gamma, lambda a, _: _digamma(a)),
    "digamma": Function(_digamma, _trigamma, undefined=_holds_pole_of_gamma),
    "floor": _staircase(jnp.floor),
    "ceil": _staircase(jnp.ceil),
    "sign": _staircase(jnp.sign),
    "round": _staircase(jnp.round)._replace(range=_round),
}
