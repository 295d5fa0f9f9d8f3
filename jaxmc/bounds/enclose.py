"""Run a jaxpr on a box of points, and bound its result.

The bounds hold for the function in exact arithmetic. Parts that do not depend on the point are
computed as usual and taken as exact constants. Derivatives come from the primitives themselves,
so `stop_gradient` and custom derivative rules cannot mislead the bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxmc.bounds import calls, idioms
from jaxmc.bounds import interval as iv
from jaxmc.bounds import operations as ops
from jaxmc.bounds.integers import convert
from jaxmc.bounds.interval import Interval
from jaxmc.bounds.matching import CALLS, body_of
from jaxmc.bounds.operations import Enclosure
from jaxmc.bounds.rules import UnsupportedOperationError, enclose_primitive
from jaxmc.core.kernels import stored
from jaxmc.core.staging import Staged

_LONGEST_LOOP = 256  # A `scan` is unrolled.
# XLA may compute a fused value anew at each use, which takes time exponential in a chain's length.
_LONGEST_CHAIN = 6


class Bounds(NamedTuple):
    """A scalar function over a box.

    Attributes:
        range: Holds every value that is not NaN.
        middle: A lower bound on the value at the middle of the box.
        blur: How much higher than that rounding could make it.
        steepness: For each coordinate, how much the function can change along it.
    """

    range: Interval
    middle: Array
    blur: Array
    steepness: Array


def enclose(fn: Staged, box: Interval, direction: Array | None = None) -> Enclosure:
    """Enclose `fn`, which returns one number, and its derivative along `direction`."""
    slope = None if direction is None else iv.exactly(direction)
    point = Enclosure(box, slope, jnp.zeros(box.low.shape, bool))
    (result,) = _run(fn.program.jaxpr, [*fn.captured, point])
    return jax.tree.map(lambda x: x.reshape(()), ops.lift(result))


def bound(fn: Staged, box: Interval) -> Bounds:
    """Bound `fn` by plain intervals and by the mean-value form, and keep the tighter.

    The mean-value form is f(c) + f'(box) (x - c). Its excess shrinks with the square of the
    width, which is what settles a smooth peak. Baumann's choice of c makes the upper bound least,
    and puts c at the higher end of a coordinate along which f is monotone.
    """
    shape, dtype = box.low.shape, box.low.dtype
    axes = jnp.eye(box.low.size, dtype=dtype).reshape(box.low.size, *shape)
    whole = jax.vmap(lambda axis: _with_slope(enclose(fn, box, axis), dtype))(axes)
    slope = Interval(*(end.reshape(shape) for end in whole.slope))
    share = jnp.clip(jnp.nan_to_num(slope.high / (slope.high - slope.low), nan=0.5), 0, 1)
    best = jnp.where(share == 1, box.high, box.low * (1 - share) + box.high * share)
    centres = jnp.clip(jnp.stack([best, 0.5 * box.low + 0.5 * box.high]), *box)
    at = jax.vmap(lambda c: _with_slope(enclose(fn, iv.exactly(c)), dtype))(centres)

    change = iv.multiply(slope, iv.subtract(box, iv.exactly(centres)))
    change = iv.total(Interval(*jnp.broadcast_arrays(*change)), range(1, centres.ndim))
    form = iv.add(at.range, change)
    # The theorem needs a function that is real throughout the box, and finite at the centre.
    usable = ~whole.nan[0] & ~iv.holds_infinity(at.range) & ~iv.holds_infinity(change)
    low = jnp.maximum(whole.range.low[0], jnp.max(jnp.where(usable, form.low, -np.inf)))
    high = jnp.minimum(whole.range.high[0], jnp.min(jnp.where(usable, form.high, np.inf)))
    range_ = Interval(
        jnp.nan_to_num(low, nan=-np.inf, neginf=-np.inf, posinf=np.inf),
        jnp.where(jnp.isnan(high), np.inf, high),
    )
    middle = jnp.where(at.nan[1], -np.inf, at.range.low[1])
    return Bounds(
        range_, middle, at.range.high[1] - middle, iv.magnitude(slope).high * (box.high - box.low)
    )


def can_enclose(fn: Staged) -> bool:
    """Whether every operation that `fn` applies to the point has a rule."""
    kind = fn.program.jaxpr.in_avals[-1]
    try:
        jax.eval_shape(lambda: enclose(fn, iv.exactly(jnp.zeros(kind.shape, kind.dtype))))
    except UnsupportedOperationError:
        return False
    return True


def is_rigorous() -> Array:
    """Whether the allowances for rounding hold on the platform that this is lowered for.

    They are measured on CPUs. A TPU's logarithm errs by thousands of roundings.
    """
    return lax.platform_dependent(cpu=lambda: jnp.bool_(True), default=lambda: jnp.bool_(False))


def _with_slope(a: Enclosure, dtype: Any) -> Any:
    """The enclosure in the dtype of the point, with its slope written out."""
    a = convert(a, dtype)
    return a._replace(slope=ops.slope_of(a))


def _run(closed: Any, inputs: list[Any]) -> list[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))
    made_by = {out: eqn for eqn in jaxpr.eqns for out in eqn.outvars}

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    sloped = 0
    for eqn in _live_equations(jaxpr):
        arguments = [read(atom) for atom in eqn.invars]
        if not any(isinstance(argument, Enclosure) for argument in arguments):
            outputs = eqn.primitive.bind(*arguments, **eqn.primitive.get_bind_params(eqn.params))
        else:
            outputs = idioms.enclose_shifted_sum(eqn, made_by, read) or _enclose(eqn, arguments)
        outputs = outputs if eqn.primitive.multiple_results else [outputs]
        if any(isinstance(output, Enclosure) and output.slope for output in outputs):
            sloped += 1
            outputs = outputs if sloped % _LONGEST_CHAIN else stored(outputs)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _live_equations(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    needed, live = {atom for atom in jaxpr.outvars if isinstance(atom, core.Var)}, []
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(eqn.outvars):
            needed.update(atom for atom in eqn.invars if isinstance(atom, core.Var))
            live.append(eqn)
    return live[::-1]


def _enclose(eqn: core.JaxprEqn, inputs: list[Any]) -> Any:
    name, params = eqn.primitive.name, eqn.params
    if name in CALLS:
        return calls.enclose_call(eqn, inputs) or _run(body_of(eqn), inputs)
    if name == "call_hi_primitive":  # From JAX 0.12, an operation that is defined by others.
        return _run(_expanded(eqn), inputs)
    if name == "cond":
        results = [_run(branch, inputs[1:]) for branch in params["branches"]]
        cases = zip(*results, strict=True)
        return [ops.select(ops.lift(inputs[0]), *map(ops.lift, each)) for each in cases]
    if name == "scan" and params["length"] <= _LONGEST_LOOP:
        return _unroll(eqn, inputs)
    return enclose_primitive(eqn, inputs)


def _expanded(eqn: Any) -> Any:
    operation = eqn.params["_prim"]
    arguments = operation.in_tree.unflatten([var.aval for var in eqn.invars])
    return jax.make_jaxpr(operation.expand)(*arguments)


def _unroll(eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    # The constants and the carry come first, and have the shapes that the body takes.
    fixed = _same_ranks(eqn.invars, body.jaxpr.invars)
    carried = _same_ranks(eqn.outvars, body.jaxpr.outvars)
    constants, carry = inputs[: fixed - carried], inputs[fixed - carried : fixed]
    rows: list[Any] = []
    order = slice(None, None, -1 if eqn.params["reverse"] else 1)
    for i in range(length)[order]:
        items = [jax.tree.map(lambda x, i=i: x[i], xs) for xs in inputs[fixed:]]
        outputs = _run(body, [*constants, *carry, *items])
        carry, rows = outputs[:carried], [*rows, outputs[carried:]]
    columns = zip(*rows[order], strict=True)
    return [*carry, *(ops.rearrange(lambda *x: jnp.stack(x), *map(ops.lift, c)) for c in columns)]


def _same_ranks(outer: Any, inner: Any) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
