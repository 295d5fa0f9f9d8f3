"""Refuse a derivative where only run-time values show that the one at hand would be wrong."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc.checks.printing import show
from jaxmc.checks.status import Report, Status, enforce, first_failure
from jaxmc.checks.tracers import lenient
from jaxmc.derivatives.rules import frozen, is_perturbed
from jaxmc.runtime import loops


def refusing_zeros(
    source: Any, reasons: Array, x: Array, dtype: Any, messages: tuple[str, ...], throw: bool
) -> Array:
    """Zeros, whose derivative in `source` is refused wherever `reasons` is not 0.

    Reason k raises TypeError with message k - 1, which may quote `{x}`. Under `jit` that is a
    run-time error, and without `throw` it is NaN. Reverse mode lets an unused element pass.
    """

    @jax.custom_jvp
    def zeros(source: Any, reasons: Array, x: Array) -> Array:
        return jnp.zeros_like(reasons, dtype)

    @lenient
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        result, (_, reasons, x) = zeros(*primals), primals
        dots = (jnp.sum(t).astype(dtype) for t in jax.tree.leaves(tangents[0]) if is_perturbed(t))
        inputs = (jnp.broadcast_to(sum(dots, jnp.zeros((), dtype)), reasons.shape), reasons, x)
        inputs = loops.vary_over(inputs, loops.varying_axes(inputs))
        return result, _check.bind(*inputs, messages=messages, throw=throw)

    zeros.defjvp(rule, symbolic_zeros=True)
    return zeros(source, reasons.ravel(), frozen(x).ravel()).reshape(reasons.shape)


@lenient
def _evaluate(dot: Array, reasons: Array, x: Array, *, messages: Any, throw: bool) -> Array:
    sound = reasons == 0
    if throw and reasons.size:
        worst = jnp.max(reasons, axis=-1).ravel()
        facts = {"reason": worst.max(), "x": x.reshape(worst.size, -1)[jnp.argmax(worst)]}
        status = first_failure((facts["reason"] > 0, Status.INVALID_ARGUMENT))
        sound = enforce(sound, Report(status, facts), functools.partial(_raise, messages), True)
    return jnp.where(sound, 0, np.nan).astype(dot.dtype)


def _raise(messages: tuple[str, ...], _: Status, facts: dict[str, Any]) -> str:
    raise TypeError(messages[int(facts["reason"]) - 1].format(x=show(np.squeeze(facts["x"]))))


def _transpose(cotangent: Any, _: Any, reasons: Array, x: Array, **params: Any) -> list[Any]:
    if type(cotangent) is ad.Zero:
        return [None] * 3
    return [_check.bind(cotangent, jnp.where(cotangent == 0, 0, reasons), x, **params), None, None]


def _batch(inputs: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    pairs = list(zip(inputs, axes, strict=True))
    size = next(value.shape[axis] for value, axis in pairs if axis is not None)
    return _check.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs), **params), 0


# Linear in its first input: it is the zero map, wherever it is not refused.
_check = Primitive("jaxmc_checked_derivative")
_check.def_impl(_evaluate)
_check.def_abstract_eval(lambda dot, *_, **params: dot)
ad.defjvp(_check, lambda dot, _, *rest, **params: _check.bind(dot, *rest, **params), None, None)
ad.primitive_transposes[_check] = _transpose
batching.primitive_batchers[_check] = _batch
mlir.register_lowering(_check, mlir.lower_fun(_evaluate, multiple_results=False))
