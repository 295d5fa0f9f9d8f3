"""Whether a function's discontinuities can move with its parameters.

Autodiff differentiates each branch of a `where` and ignores that the border between them moves.
That loses nothing unless some step-like operation depends on both the point and a parameter.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmc.core.staging import Staged

_STEPS = frozenset(("lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax"))
CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
# What a value depends on, as bits. A step is a step-like function of both the first two.
_POINT, _PARAMETER, _STEP, _INFINITY = 1, 2, 4, 8
_BOTH = _POINT | _PARAMETER
_EDGE = 16  # A choice, made by a step, between an infinite constant and something else.
_SLOPE = 32  # The point, by a path that a derivative can follow.


def jumps_can_move(fn: Staged, perturbed: list[bool]) -> bool:
    """`perturbed` tells which of the arrays that `fn` has captured are being differentiated."""
    return bool(_output(fn, perturbed) & _STEP)


def edges_can_move(fn: Staged, perturbed: list[bool]) -> bool:
    """Like `jumps_can_move`, for only the jumps to -inf that a `where` makes."""
    return bool(_output(fn, perturbed) & _EDGE)


def has_step_output(fn: Staged) -> bool:
    """Whether some output depends on the point through steps alone, as an indicator does."""
    jaxpr = fn.program.jaxpr
    point = [_POINT | _SLOPE] * (len(jaxpr.in_avals) - len(fn.captured))
    outputs = _trace(jaxpr, [0] * len(fn.captured) + point)
    return any(output & (_POINT | _SLOPE) == _POINT for output in outputs)


def _output(fn: Staged, perturbed: list[bool]) -> int:
    sources = [_PARAMETER * moving for moving in perturbed]
    return _union(_trace(fn.program.jaxpr, [*sources, _POINT]))


def _union(sources: list[int]) -> int:
    return functools.reduce(operator.or_, sources, 0)


def _trace(closed: Any, sources: list[int]) -> list[int]:
    """What each output of a jaxpr depends on."""
    jaxpr = getattr(closed, "jaxpr", closed)
    depends = dict(zip(jaxpr.invars, sources, strict=True))

    def read(atom: Any) -> int:
        if isinstance(atom, core.Literal):
            return _INFINITY * bool(np.any(np.asarray(atom.val) == -np.inf))
        return depends.get(atom, 0)

    for eqn in jaxpr.eqns:
        name, inputs = eqn.primitive.name, [read(atom) for atom in eqn.invars]
        inner = list(core.jaxprs_in_params(eqn.params))
        if name in CALLS and len(inner) == 1:
            depends.update(zip(eqn.outvars, _trace(inner[0], inputs), strict=True))
            continue
        union = _union(inputs)
        for body in inner:  # A loop or a branch: any input may reach any other.
            union |= _union(_trace(body, [union & ~_INFINITY] * len(body.invars)))
        if name in _STEPS and union & _BOTH == _BOTH and not union & _INFINITY:
            union |= _STEP
        if name in _STEPS - {"rem"} and not union & _POINT:
            union &= ~_PARAMETER  # A step of the parameters alone is constant nearby.
        if name == "select_n" and inputs[0] & _STEP and union & _INFINITY:
            union |= _EDGE
        whole = all(not jnp.issubdtype(out.aval.dtype, jnp.inexact) for out in eqn.outvars)
        if whole or name in _STEPS - {"rem"}:
            union &= ~_SLOPE
        if name not in ("broadcast_in_dim", "convert_element_type"):
            union &= ~_INFINITY
        depends.update(dict.fromkeys(eqn.outvars, union))
    return [read(atom) for atom in jaxpr.outvars]
