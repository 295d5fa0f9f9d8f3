"""Whether a function's discontinuities can move with its parameters.

Autodiff differentiates each branch of a `where` and ignores that the border between them moves.
That loses nothing unless some step-like operation depends on both the point and a parameter.
"""

from typing import Any

from jax.extend import core

from jaxmc.core.staging import Staged

_STEPS = frozenset(("lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax"))
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat", "checkpoint")
_POINT, _PARAMETER = 1, 2
_BOTH = _POINT | _PARAMETER


def jumps_can_move(fn: Staged, perturbed: list[bool]) -> bool:
    """`perturbed` tells which of the arrays that `fn` has captured are being differentiated."""
    sources = [_PARAMETER * moving for moving in perturbed]
    return _trace(fn.program.jaxpr, [*sources, _POINT])[1]


def _trace(closed: Any, sources: list[int]) -> tuple[list[int], bool]:
    """What each output depends on, and whether a step depends on both kinds of input."""
    jaxpr = getattr(closed, "jaxpr", closed)
    depends, found = dict(zip(jaxpr.invars, sources, strict=True)), False

    def read(atom: Any) -> int:
        return 0 if isinstance(atom, core.Literal) else depends.get(atom, 0)

    for eqn in jaxpr.eqns:
        inputs, union = [read(atom) for atom in eqn.invars], 0
        for source in inputs:
            union |= source
        outputs, inner = [union] * len(eqn.outvars), list(core.jaxprs_in_params(eqn.params))
        if eqn.primitive.name in _CALLS and len(inner) == 1:
            outputs, steps = _trace(inner[0], inputs)
        else:
            steps = union == _BOTH and (
                eqn.primitive.name in _STEPS
                or any(_trace(body, [_BOTH] * len(body.invars))[1] for body in inner)
            )
        found |= steps
        depends.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars], found
