"""The operations at which a function can jump, and how far each is from its border.

Analyses mark each value with the bits below, for what it depends on.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxmc.runtime.walk import Step, union

POINT = 1  # The point, through floats: by a path that a derivative can follow.
PARAMETER = 2  # Likewise, a value that is being differentiated.
DRAW = 4  # The point, by any path.
FOLDED = 8  # The point, through a fold or a plateau, on which `==` and `/` can jump too.
SMOOTHLY = POINT | PARAMETER | FOLDED
# The point is that of a statistic, whose author may have put a slope in the place of a step.
SURROGATES = 16
NUDGE = 32  # The point stands for the parameters, and is stopped where they are.

_FOLDS = ("max", "min", "clamp", "abs", "sqrt", "select_n", "reduce_max", "reduce_min")
_LEVEL = ("floor", "ceil", "round", "sign")  # Float results with no slope.
_EQUALITIES = ("eq", "ne", "eq_to")

# A signed margin, which is zero at the nearest border, and a state, which changes at every border.
Measure = tuple[Array, Array]


def spread(eqn: core.JaxprEqn, marks: list[int]) -> list[int]:
    """The marks of an operation's outputs."""
    name, mark = eqn.primitive.name, union(marks)
    if name in _FOLDS and mark & POINT:
        mark |= FOLDED
    if name in _LEVEL or (name == "stop_gradient" and not sees_past_stop(mark)):
        mark &= ~SMOOTHLY
    return [mark if _has_kind(out, jnp.inexact) else mark & ~SMOOTHLY for out in eqn.outvars]


def sees_past_stop(mark: int) -> bool:
    """A border is where it is, whatever `stop_gradient` says of the point."""
    return mark & (POINT | NUDGE) == POINT


def step_mark(eqn: core.JaxprEqn, marks: list[int]) -> int:
    """What an operation's borders depend on, or 0 if it has none that the point can cross."""
    name = eqn.primitive.name
    if name not in _MEASURES or not _has_kind(eqn.invars[0], jnp.floating):
        return 0
    if name in _EQUALITIES:
        counts = bool(union(marks) & FOLDED) and eqn.invars[0] is not eqn.invars[1]
    elif name == "div":  # As in u / abs(u).
        counts, marks = bool(marks[0] & POINT and union(marks) & FOLDED), marks[1:]
    elif name in ("convert_element_type", "bitcast_convert_type"):
        counts = not _has_kind(eqn.outvars[0], jnp.inexact)
    elif name == "sort":  # Sorted values alone are continuous.
        counts, marks = len(marks) > 1, marks[:1]
    else:
        counts = True
    return union(marks) if counts and union(marks) & POINT else 0


def measure(step: Step, outputs: list[Array]) -> Measure:
    """The margins and states of an operation that has a `step_mark`, in matching shapes."""
    inputs = [jnp.asarray(x) for x in step.inputs]
    margin, state = _MEASURES[step.name](inputs, outputs, step.eqn.params)
    return margin, jnp.broadcast_to(state, margin.shape)


def _has_kind(atom: Any, kind: Any) -> bool:
    return hasattr(atom.aval, "dtype") and bool(jnp.issubdtype(atom.aval.dtype, kind))


def _comparison(inputs: list[Array], outputs: list[Array], params: Any) -> Measure:
    return inputs[0] - inputs[1], outputs[0]


def _at_zero(inputs: list[Array], outputs: list[Array], params: Any) -> Measure:
    return inputs[-1], jnp.sign(inputs[-1])


def _at_integers(inputs: list[Array], outputs: list[Array], params: Any) -> Measure:
    return inputs[0] - jnp.round(inputs[0]), outputs[0]


def _at_halves(inputs: list[Array], outputs: list[Array], params: Any) -> Measure:
    return inputs[0] - (jnp.floor(inputs[0]) + 0.5), outputs[0]


def _conversion(inputs: list[Array], outputs: list[Array], params: Any) -> Measure:
    if outputs[0].dtype == jnp.bool_:
        return inputs[0], outputs[0]
    return _at_integers(inputs, outputs, params)


def _remainder(inputs: list[Array], outputs: list[Array], params: Any) -> Measure:
    a, b = inputs
    periods = lax.stop_gradient(a / b)
    return a - jnp.round(periods) * b, jnp.round((a - outputs[0]) / b)


def _branch_cut(inputs: list[Array], outputs: list[Array], params: Any) -> Measure:
    y, x = inputs
    return jnp.where(x < 0, y, np.nan), jnp.sign(y)


def _lead(sign: int) -> Callable[..., Measure]:
    def lead(inputs: list[Array], outputs: list[Array], params: Any) -> Measure:
        values, (axis,) = sign * inputs[0], params["axes"]
        places = lax.broadcasted_iota(outputs[0].dtype, values.shape, axis)
        best = places == jnp.expand_dims(outputs[0], axis)
        second = jnp.max(jnp.where(best, -np.inf, values), axis)
        return jnp.sum(jnp.where(best, values, 0), axis) - second, outputs[0]

    return lead


def _order(inputs: list[Array], outputs: list[Array], params: Any) -> Measure:
    axis = params["dimension"]
    gaps = jnp.diff(outputs[0], axis=axis)
    return gaps, lax.slice_in_dim(outputs[-1], 0, gaps.shape[axis], axis=axis)


def _top(inputs: list[Array], outputs: list[Array], params: Any) -> Measure:
    values = jnp.moveaxis(inputs[0], params.get("axis", -1), -1)
    best, places = lax.top_k(values, min(params["k"] + 1, values.shape[-1]))
    return jnp.diff(best), places[..., :-1]


_MEASURES: dict[str, Callable[..., Measure]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "lt_to", "le_to", *_EQUALITIES), _comparison),
    **dict.fromkeys(("sign", "bitcast_convert_type", "div"), _at_zero),
    **dict.fromkeys(("floor", "ceil"), _at_integers),
    "round": _at_halves,
    "convert_element_type": _conversion,
    "rem": _remainder,
    "atan2": _branch_cut,
    "argmax": _lead(1),
    "argmin": _lead(-1),
    "sort": _order,
    "top_k": _top,
}
