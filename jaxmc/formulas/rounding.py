"""How much rounding there is in the value of a user's formula.

Each operation rounds its result v by about eps |v|, which moves the final value by that times its
derivative in v. The errors are taken to be independent, so they add in squares. One reverse pass
finds them all, and so sees large terms that cancel, which the size of the value would not show.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.checks.tracers import lenient
from jaxmc.derivatives.rules import frozen
from jaxmc.formulas.evaluator import query
from jaxmc.formulas.staging import Staged
from jaxmc.runtime import loops
from jaxmc.runtime.walk import Step, walk

Variances = tuple[Array, Array]  # From rounding, and from overflow or underflow.

_DEVIATION = 0.25  # Of one rounding, in units of eps |v|.
_GRAIN = 2.0  # What a shift of x by this many eps |x| would explain is put down to rounding x.
# A product within this factor of an end of the floats counts as wholly wrong. The mass at which
# that is so stands for the mass just beyond, which overflow or underflow has removed unseen.
BRINK = 64.0
_SUMS = frozenset(("add", "sub", "reduce_sum", "cumsum"))  # They have the size of x: no brink.
_EXACT = frozenset((
    "abs", "broadcast_in_dim", "ceil", "clamp", "complex", "concatenate", "conj", "copy", "cummax",
    "cummin", "dynamic_slice", "dynamic_update_slice", "expand_dims", "floor", "gather", "imag",
    "max", "min", "name", "neg", "optimization_barrier", "pad", "pvary", "real", "reduce_max",
    "reduce_min", "rem", "reshape", "rev", "round", "scatter", "select_n", "sign", "slice", "sort",
    "split", "squeeze", "stack", "stop_gradient", "tile", "top_k", "transpose", "unstack",
))  # fmt: skip


class Noise(NamedTuple):
    """Standard deviations of the error in a value.

    Attributes:
        total: All of it.
        own: What is left beyond the rounding of x itself, which no formula can avoid.
        of_range: The part that comes from being about to overflow or underflow.
    """

    total: Array
    own: Array
    of_range: Array


@query
def noise_at(fn: Staged, x: Array, real: np.dtype) -> Noise:
    """The noise in `fn`, which returns one number, at one point."""
    fn, x = frozen((fn, x))
    continuous = jnp.issubdtype(x.dtype, jnp.floating)

    def value(variances: Variances, x: Array, inside: bool) -> Array:
        def visit(step: Step) -> tuple[list[Any], list[Any]]:
            # Reverse mode cannot pass through a `while`, so what came before it goes uncounted.
            outputs = (
                step._replace(inputs=frozen(step.inputs)) if step.name == "while" else step
            ).run()
            brink = 1.0 if step.name in _SUMS else BRINK
            return [_counted(v, variances, brink) if _rounds(step, v) else v for v in outputs], []

        result = (
            _walk(fn, x, visit).outputs[0]
            if inside
            else _counted(fn(frozen(x)) * 1.0, variances, 1.0)
        )
        return jnp.sum(result).astype(real)

    def measure(inside: bool) -> tuple[Variances, Array]:
        zeros = loops.vary_over((jnp.zeros((), real),) * 2, loops.varying_axes((fn, x)))
        gradient = jax.grad(functools.partial(value, inside=inside), (0, 1), allow_int=True)
        return jax.jit(gradient)(zeros, x)

    try:
        (variance, of_range), slope = measure(inside=True)
    except (TypeError, ValueError, NotImplementedError):  # Some operation has no derivative.
        (variance, of_range), slope = measure(inside=False)
    own = variance
    if continuous:
        grain = _if_finite(jnp.abs(_GRAIN * jnp.finfo(x.dtype).eps * x * slope))
        own = jnp.maximum(variance - _sum_of_squares(grain), 0)
    return Noise(*map(jnp.sqrt, (variance + of_range, own + of_range, of_range)))


@query
def on_the_brink(fn: Staged, x: Array) -> Array:
    """Whether some value inside `fn` is about to overflow or underflow at this point."""

    def visit(step: Step) -> tuple[list[Any], list[Any]]:
        outputs = step.run()
        sizes = [jnp.abs(v) for v in outputs if _rounds(step, v)]
        return outputs, [
            jnp.any(_extreme(size, BRINK) & (size > 0) & (size < np.inf)) for size in sizes
        ]

    return functools.reduce(jnp.logical_or, map(jnp.any, _walk(fn, x, visit).notes), jnp.bool_(0))


def _walk(fn: Staged, x: Array, visit: Any) -> Any:
    program = fn.program.variants.get(loops.varying_axes(x), fn.program.jaxpr)
    inputs = [
        jnp.asarray(value, kind.dtype)
        for value, kind in zip((*fn.captured, x), program.in_avals, strict=True)
    ]
    return walk(program, inputs, [0] * len(fn.captured) + [1], visit)


def _rounds(step: Step, output: Array) -> bool:
    if not jnp.issubdtype(output.dtype, jnp.inexact) or step.name in _EXACT:
        return False
    if step.name != "convert_element_type":
        return True
    before = step.eqn.invars[0].aval.dtype  # type: ignore[attr-defined]
    return jnp.issubdtype(before, jnp.inexact) and jnp.finfo(before).eps < jnp.finfo(output).eps


def _extreme(size: Array, brink: float) -> Array:
    info = jnp.finfo(size.dtype)
    return (size < brink * info.tiny) | (size > info.max / brink)


def _if_finite(size: Array) -> Array:
    """A discarded branch leaves NaN, which does not count."""
    return jnp.where(size < np.inf, size, 0)


def _sum_of_squares(sizes: Array) -> Array:
    return jnp.sum(jnp.minimum(sizes, 1e6) ** 2)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _counted(v: Array, variances: Variances, brink: float) -> Array:
    """v. The "derivative" in `variances` is the variance that rounding v adds to the result."""
    return v


@lenient
def _count(brink: float, saved: tuple[Array, Variances], effect: Array) -> tuple[Array, Any]:
    v, zeros = saved
    info, size, real = jnp.finfo(v.dtype), jnp.abs(v), zeros[0].dtype
    whole = _if_finite(jnp.abs(effect).astype(real) * jnp.maximum(size, info.tiny))
    errors = _DEVIATION * float(info.eps) * whole, jnp.where(_extreme(size, brink), whole, 0)
    return effect, tuple(0 * zeros[0] + _sum_of_squares(part).astype(real) for part in errors)


_counted.defvjp(lambda v, variances, _: (v, (v, variances)), _count)
