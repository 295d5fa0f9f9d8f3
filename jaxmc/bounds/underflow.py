"""Upper bounds on the logarithms of values too small for a float.

The range of a value that underflows reaches up to the least float, since XLA may or may not flush
it. Its log would then never fall below -87 in float32, and no tail would die out. So a log looks
back at how its argument was made, and bounds that again in log space.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.bounds import interval as iv
from jaxmc.bounds import operations as ops
from jaxmc.bounds.interval import Interval
from jaxmc.bounds.operations import Enclosure
from jaxmc.bounds.rules import functions, primitives
from jaxmc.bounds.rules.complexes import Complex, is_complex

_DEEPEST = 64  # Steps to look back, which keeps the recursion shallow.
_POWERS = {"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3}
_NO_LARGER = ("abs", "neg", "real", "imag", "conj", "convert_element_type", *primitives.IDENTITIES)
_SUMS = ("add", "add_any", "sub", "complex", "max", "min")


class Origins:
    """The operation and the inputs that made each enclosure in one run of a function."""

    def __init__(self) -> None:
        self._steps: dict[int, tuple[Any, str, list[Any], Any]] = {}
        self._ceilings: dict[int, Array] = {}

    def note(self, value: Any, name: str, inputs: list[Any], eqn: Any = None) -> None:
        """Remember how `value` was made, unless that is known."""
        if all(value is not argument for argument in inputs):
            self._steps.setdefault(id(value), (value, name, inputs, eqn))

    def tighten(self, logarithm: Enclosure, argument: Any, base: float) -> Enclosure:
        """Lower the upper end of the log of `argument`."""
        if id(argument) not in self._steps or not iv.has_allowances():
            return logarithm
        ceiling, (low, high) = self._ceiling(argument, _DEEPEST), logarithm.range
        # A value that may overflow keeps its infinite bound, unless it is inf times a flushed zero.
        applies = (high < np.inf) | (ceiling < math.log(jnp.finfo(high.dtype).tiny))
        ceiling = _raised(ceiling / math.log(base)).astype(high.dtype)
        high = jnp.where(applies & (ceiling < high), ceiling, high)
        return logarithm._replace(range=Interval(jnp.minimum(low, high), high))

    def _ceiling(self, value: Any, depth: int) -> Array:
        """An upper bound on log |value|."""
        if id(value) in self._ceilings:
            return self._ceilings[id(value)]
        if id(value) not in self._steps or depth == 0:
            return _log_size(value).high
        ceiling = self._by_rule(*self._steps[id(value)][1:], depth - 1)
        plain = _log_size(value).high
        if ceiling is not None:
            plain = jnp.fmin(plain, _raised(ceiling.astype(plain.dtype)))
        return self._ceilings.setdefault(id(value), plain)

    def _by_rule(self, name: str, inputs: list[Any], eqn: Any, depth: int) -> Array | None:
        def of(number: int) -> Array:
            return self._ceiling(inputs[number], depth)

        first = _real_part(inputs[0])
        if name in _NO_LARGER:
            return of(0) if jnp.issubdtype(first.low.dtype, jnp.floating) else None
        if name == "mul":
            return _sum(of(0), of(1))
        if name == "div":
            return _sum(of(0), -_log_size(inputs[1]).low)
        if name in _SUMS:
            return jnp.logaddexp(of(0), of(1))
        if name in ("exp", "logistic"):
            return first.high
        if name == "exp2":
            return first.high * math.log(2)
        if name == "erfc":
            return jnp.where(first.low > 0, -(first.low**2), np.inf)
        if name in (*_POWERS, "integer_pow", "pow"):
            if name == "pow" and any(map(is_complex, inputs)):
                return None
            power = inputs[1] if name == "pow" else _POWERS.get(name) or eqn.params["y"]
            ends = Interval(*(end.astype(of(0).dtype) for end in _real_part(power)))
            return iv.multiply(ends, Interval(_log_size(inputs[0]).low, of(0))).high
        if name in ("reduce_sum", "reduce_max"):
            count = math.prod(first.low.shape[axis] for axis in eqn.params["axes"])
            return jnp.max(of(0), eqn.params["axes"], initial=-np.inf) + math.log(max(count, 1))
        if name == "reduce_prod":
            return iv.total(iv.exactly(of(0)), eqn.params["axes"]).high
        if name == "dot_general":
            left, right, axes = primitives.aligned(of(0), of(1), eqn.params["dimension_numbers"])
            count = math.prod(left.shape[axis] for axis in axes)
            return jnp.max(_sum(left, right), axes, initial=-np.inf) + math.log(max(count, 1))
        if name == "select_n":
            cases = (
                jnp.where((first.low <= k) & (first.high >= k), of(k + 1), -np.inf)
                for k in range(len(inputs) - 1)
            )
            return functools.reduce(jnp.fmax, cases)
        if name in primitives.MOVES and not eqn.primitive.multiple_results:
            return ops.bind(eqn, *map(of, range(len(inputs))))
        return None


def _real_part(value: Any) -> Interval:
    if isinstance(value, Enclosure | Complex):
        return (value.real if isinstance(value, Complex) else value).range
    return iv.exactly(jnp.real(value) if is_complex(value) else value)


def _log_size(value: Any) -> Interval:
    if isinstance(value, Complex):
        return functions.log(value.size.range)
    ends = (value if isinstance(value, Enclosure) else ops.lift(jnp.abs(value))).range
    real = jnp.result_type(ends.low, float)
    return functions.log(iv.magnitude(Interval(*(end.astype(real) for end in ends))))


def _sum(a: Array, b: Array) -> Array:
    return iv.add(iv.exactly(a), iv.exactly(b)).high


def _raised(log_value: Array) -> Array:
    """Allow for the rounding of a step, and of its bound."""
    return iv.outward(log_value, log_value, 4.0, 4 * functions.ULPS).high
