"""How each JAX primitive acts on enclosures."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.typing import DTypeLike

from jaxmc.base.cpu.kernels import stored
from jaxmc.evaluator.bounds import interval as iv
from jaxmc.evaluator.bounds import operations as ops
from jaxmc.evaluator.bounds.interval import Interval
from jaxmc.evaluator.bounds.operations import Enclosure
from jaxmc.evaluator.bounds.rules import integers, tables
from jaxmc.evaluator.bounds.rules.functions import FUNCTIONS


class UnsupportedOperationError(NotImplementedError):
    """The function uses an operation that has no interval rule."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"The log-density cannot be bounded: it applies `{name}` to the point, and interval "
            "arithmetic does not cover that operation. Write it with other operations, or use "
            "find_envelope without prove=True."
        )


# Operations that only move the entries of their operands.
MOVES = frozenset((
    "broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "slice", "rev",
    "concatenate", "pad", "split", "stack", "unstack", "tile",
))  # fmt: skip
_INDEXED = {"dynamic_slice": 1, "dynamic_update_slice": 2}  # The first operand that is an index.
# Operations that return their operand.
IDENTITIES = frozenset(
    ("stop_gradient", "copy", "copy_p", "pvary", "name", "sharding_constraint", "jaxmc_anywhere")
)
REARRANGEMENTS = MOVES | {*_INDEXED, "gather", "scatter"}


def _logical(fn: Callable[..., Array]) -> Callable[..., Enclosure]:
    """The rule for a Boolean operation that is monotone in each argument, such as `and`."""
    return lambda *parts: ops.truth(*(fn(*(part.range[end] for part in parts)) for end in (0, 1)))


def _is_finite(a: Enclosure) -> Enclosure:
    low, high = a.range
    return ops.truth(~iv.holds_infinity(a.range) & ~a.nan, (low < np.inf) & (high > -np.inf))


def _of_half_turns(name: str, a: Enclosure) -> Enclosure:
    """The sine, cosine or tangent of pi * a."""
    pi = jnp.asarray(np.pi, a.range.low.dtype)
    angle = ops.multiply(a, Enclosure(iv.outward(pi, pi), None, jnp.bool_(False)))
    return ops.apply(FUNCTIONS[name], angle)


def _remainder(a: Enclosure, b: Enclosure) -> Enclosure:
    quotient = ops.divide(a, b)
    whole = ops.multiply(
        ops.apply(FUNCTIONS["sign"], quotient),
        ops.apply(FUNCTIONS["floor"], ops.apply(FUNCTIONS["abs"], quotient)),
    )
    result, size = ops.subtract(a, ops.multiply(whole, b)), iv.magnitude(b.range).high
    low = jnp.maximum(result.range.low, jnp.where(a.range.low >= 0, 0, -size))
    high = jnp.minimum(result.range.high, jnp.where(a.range.high <= 0, 0, size))
    return result._replace(range=Interval(low, high), nan=result.nan | iv.holds_infinity(a.range))


def angle(y: Enclosure, x: Enclosure) -> Enclosure:
    """atan2, as an arctangent in whichever half-plane holds the whole box."""

    def constant(value: float) -> Enclosure:
        zeros = jnp.zeros_like(y.range.low + x.range.low)
        return Enclosure(iv.outward(zeros + value, zeros + value), None, y.nan | x.nan)

    turn = ops.negate(ops.apply(FUNCTIONS["atan"], ops.divide(x, y)))
    circle = constant(np.pi)
    cases = (
        Enclosure(
            iv.hull(circle.range, iv.negate(circle.range)),
            iv.everything(circle.range.low),
            circle.nan,
        ),
        ops.apply(FUNCTIONS["atan"], ops.divide(y, x)),
        ops.add(constant(np.pi / 2), turn),
        ops.add(constant(-np.pi / 2), turn),
    )
    which = jnp.select(
        jnp.broadcast_arrays(x.range.low > 0, y.range.low > 0, y.range.high < 0), [1, 2, 3]
    )
    return ops.select(ops.lift(which), *cases)


def _sorts_before(a: Enclosure, b: Enclosure) -> Enclosure:
    """a < b in the order of a sort. A tie is undecided, since a sort tells -0 from 0."""
    possibly = (a.range.low <= b.range.high) | a.nan | b.nan
    return ops.truth(ops.less(a, b, jnp.less).range.low, possibly)


def _polynomial(x: Enclosure, *coefficients: Enclosure) -> Enclosure:
    return functools.reduce(lambda rest, c: ops.add(ops.multiply(rest, x), c), coefficients[::-1])


_PLAIN: dict[str, Callable[..., Enclosure]] = {
    **{name: functools.partial(ops.apply, function) for name, function in FUNCTIONS.items()},
    **{f"{name}pi": functools.partial(_of_half_turns, name) for name in ("sin", "cos", "tan")},
    "neg": ops.negate,
    "add": ops.add,
    "add_any": ops.add,
    "sub": ops.subtract,
    "mul": ops.multiply,
    "div": ops.divide,
    "rem": _remainder,
    "pow": lambda a, b: ops.power(a, integers.convert(b, a.range.low.dtype)),
    **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: ops.add(ops.multiply(a, b), c)),
    "polynomial": _polynomial,
    "atan2": angle,
    "one_minus_square": lambda a: ops.subtract(
        ops.lift(jnp.ones_like(a.range.low)), ops.multiply(a, a)
    ),
    "max": ops.maximum,
    "min": ops.minimum,
    "clamp": lambda low, a, high: ops.minimum(ops.maximum(a, low), high),
    "lt": lambda a, b: ops.less(a, b, jnp.less),
    "le": lambda a, b: ops.less(a, b, jnp.less_equal),
    "gt": lambda a, b: ops.less(b, a, jnp.less),
    "ge": lambda a, b: ops.less(b, a, jnp.less_equal),
    "lt_to": _sorts_before,
    "le_to": _sorts_before,
    "eq": ops.equal,
    "ne": lambda a, b: ops.logical_not(ops.equal(a, b)),
    "is_finite": _is_finite,
    "not": ops.logical_not,
    "and": _logical(jnp.logical_and),
    "or": _logical(jnp.logical_or),
    "xor": lambda a, b: ops.logical_not(ops.equal(a, b)),
    "select_n": ops.select,
}


def aligned(
    a: Array, b: Array, dimension_numbers: lax.DotDimensionNumbers
) -> tuple[Array, Array, tuple[int, ...]]:
    """The arrays of a dot product, set out to broadcast, and the axes to sum over."""
    contracted, batch = dimension_numbers

    def arranged(x: Array, side: int) -> Array:
        """Axes in the order: batch, free on the left, free on the right, contracted."""
        free = [i for i in range(x.ndim) if i not in (*batch[side], *contracted[side])]
        other = (a, b)[1 - side].ndim - len(batch[side]) - len(contracted[side])
        start = len(batch[side]) + (len(free) if side == 0 else 0)
        x = jnp.transpose(x, (*batch[side], *free, *contracted[side]))
        return jnp.expand_dims(x, range(start, start + other))

    return arranged(a, 0), arranged(b, 1), tuple(range(-len(contracted[0]), 0))


def dot(
    a: Enclosure, b: Enclosure, dimension_numbers: lax.DotDimensionNumbers, **_: object
) -> Enclosure:
    """`lax.dot_general`, as products and a sum. A vector times itself is a sum of squares."""
    contracted = dimension_numbers[0]
    itself = a is b and contracted[0] == contracted[1] and a.nan.ndim == len(contracted[0])
    real = jnp.result_type(a.range.low, b.range.low)
    a, b = integers.convert(a, real), integers.convert(b, real)
    left = ops.rearrange(lambda x: aligned(x, b.nan, dimension_numbers)[0], a)
    right = ops.rearrange(lambda x: aligned(a.nan, x, dimension_numbers)[1], b)
    product = ops.multiply(left, left if itself else right)
    return ops.total(product, range(product.nan.ndim - len(contracted[0]), product.nan.ndim))


def along_one_axis(x: Array, axes: tuple[int, ...]) -> Array:
    """The array with these axes merged into its first."""
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return x.reshape(-1, *x.shape[len(axes) :])


def _product(a: Enclosure, axes: tuple[int, ...], **_: object) -> Enclosure:
    """The product over some axes, which XLA may take in another order than this rule.

    It may multiply the small factors first, and flush them. And where the large ones overflow
    here, they need not there.
    """
    rows = ops.rearrange(lambda x: along_one_axis(x, axes), a)
    while (count := len(rows.nan)) > 1:  # By halves: a chain of N products compiles for minutes.
        cuts = [count // 2, count // 2 * 2]
        first, second, odd = ops.rearrange(
            functools.partial(jnp.split, indices_or_sections=cuts), rows
        )
        pairs = stored(ops.multiply(first, second))
        rows = ops.rearrange(lambda *parts: jnp.concatenate(parts), pairs, odd)
    product = ops.rearrange(lambda x: x[0], rows)
    size, tiny = iv.magnitude(a.range), jnp.finfo(a.range.low.dtype).tiny
    (low, high), least = product.range, jnp.exp(jnp.log(size.low).sum(axes)) / 2
    value = Interval(jnp.where(low == np.inf, least, low), jnp.where(high == -np.inf, -least, high))
    sinks = jnp.prod(jnp.minimum(size.low, 1), axes) < 2 * tiny
    value = iv.where(sinks, iv.hull(value, iv.exactly(jnp.zeros_like(tiny))), value)
    return product._replace(range=value)


def _running_total(a: Enclosure, axis: int, reverse: bool) -> Enclosure:
    """`lax.cumsum`, as a sum over each row of a triangular matrix."""
    size = a.nan.shape[axis]
    included = np.tri(size, dtype=bool).T if reverse else np.tri(size, dtype=bool)

    def spread(x: Array) -> Array:
        return jnp.where(included, jnp.moveaxis(x, axis, -1)[..., None, :], jnp.zeros((), x.dtype))

    totals = ops.total(ops.rearrange(spread, a), (a.nan.ndim,))
    return ops.rearrange(lambda x: jnp.moveaxis(x, -1, axis), totals)


def _argmax(a: Enclosure, axes: tuple[int], index_dtype: DTypeLike) -> Enclosure:
    """The range from the first to the last index that may win. `jnp.select` needs this rule."""
    low, high, nan = (jnp.moveaxis(x, axes[0], -1) for x in (*a.range, a.nan))
    place = np.arange(low.shape[-1], dtype=index_dtype)
    own, other = high[..., None], low[..., None, :]
    may_win = jnp.all(jnp.where(place < place[:, None], own > other, own >= other), axis=-1)
    may_win |= jnp.any(nan, axis=-1, keepdims=True)
    first = jnp.min(jnp.where(may_win, place, place[-1]), axis=-1)
    last = jnp.max(jnp.where(may_win, place, place[0]), axis=-1)
    return Enclosure(Interval(first, last), None, jnp.zeros(first.shape, bool))


def _reversed_order(a: Enclosure) -> Enclosure:
    """-a, or ~a for integers and Booleans, which reverses their order and cannot overflow."""
    real = jnp.issubdtype(a.range.low.dtype, jnp.floating)
    return ops.negate(a) if real else a._replace(range=Interval(~a.range.high, ~a.range.low))


_WITH_PARAMETERS: dict[str, Callable[..., Enclosure]] = {
    "integer_pow": lambda a, y: ops.integer_power(a, y),
    "convert_element_type": integers.convert,
    "dot_general": dot,
    "argmax": _argmax,
    "argmin": lambda a, **params: _argmax(_reversed_order(a), **params),
    "cumsum": _running_total,
    "reduce_prod": _product,
    "reduce_sum": lambda a, axes, **_: ops.total(a, axes),
    "written_sum": lambda a, axes: ops.total(a, axes, block=a.nan.size),
    "reduce_max": lambda a, axes, **_: ops.largest(a, axes),
    "reduce_min": lambda a, axes, **_: ops.negate(ops.largest(ops.negate(a), axes)),
    "reduce_and": lambda a, axes, **_: _logical(lambda x: jnp.all(x, axes))(a),
    "reduce_or": lambda a, axes, **_: _logical(lambda x: jnp.any(x, axes))(a),
}


def _solve_triangle(eqn: core.JaxprEqn, matrix: Array, b: Enclosure) -> Enclosure:
    """A solve with a constant triangular matrix, as a product with its inverse."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    inverse, rank = ops.lift(eqn.primitive.bind(matrix, identity, **eqn.params)), matrix.ndim
    numbers = (((rank - 1,), (rank - 2,)), (tuple(range(rank - 2)),) * 2)
    return dot(inverse, b, numbers) if eqn.params["left_side"] else dot(b, inverse, numbers)


def enclose_primitive(eqn: core.JaxprEqn, inputs: list[Any]) -> Any:
    """The outputs of a real equation, some of whose inputs are enclosures.

    It raises `UnsupportedOperationError` if the operation has no rule.
    """
    name, params = eqn.primitive.name, eqn.params
    varying = [isinstance(value, Enclosure) for value in inputs]
    if name == "triangular_solve" and not varying[0]:
        return _solve_triangle(eqn, *inputs)
    if name == "gather":
        return tables.gather(eqn, *inputs)
    if name == "dynamic_slice" and any(varying[1:]):
        return tables.dynamic_slice(eqn, *inputs)
    if name in MOVES or name in _INDEXED or name == "scatter":
        indices = [1] if name == "scatter" else range(_INDEXED.get(name, len(inputs)), len(inputs))
        if any(varying[i] for i in indices):
            raise UnsupportedOperationError(f"{name} at a varying index")
        data = [i for i in range(len(inputs)) if i not in indices]

        def move(*arrays: Array) -> Array:
            moved = dict(zip(data, arrays, strict=True))
            return ops.bind(eqn, *(moved.get(i, x) for i, x in enumerate(inputs)))

        return ops.rearrange(move, *(ops.lift(inputs[i]) for i in data))
    integral = jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.integer)  # type: ignore[attr-defined]
    if integral and name not in ("convert_element_type", "select_n", "argmax", "argmin"):
        result = integers.enclose_integers(eqn, list(map(ops.lift, inputs)))
        if result is None:
            raise UnsupportedOperationError(f"{name} on integers")
        return result
    if name in _PLAIN:
        return _PLAIN[name](*map(ops.lift, inputs))
    if name in _WITH_PARAMETERS:
        return _WITH_PARAMETERS[name](*map(ops.lift, inputs), **params)
    raise UnsupportedOperationError(name)
