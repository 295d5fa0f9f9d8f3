"""Do once, before a loop, the work on tables that is the same for every box."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend import core

from jaxmc.bounds.operations import bind

Result = TypeVar("Result")

_LARGE = 1024  # Entries. Less than this is cheaper to make again than to pass into a loop.
_FREE = ("broadcast_in_dim", "iota")  # XLA fuses these into their users.


def hoisted(fn: Callable[[Any], Result], example: Any, tables: Any) -> Callable[[Any], Result]:
    """`fn`, with the large values that do not depend on its argument computed now.

    `tables` holds the arrays that `fn` closes over. XLA does not move a loop out of a loop.
    """
    small = all(getattr(leaf, "size", 1) < _LARGE for leaf in jax.tree.leaves(tables))
    if small or jax.sharding.get_abstract_mesh().manual_axes:  # There, types would not match.
        return fn
    closed, output = jax.make_jaxpr(fn, return_shape=True)(example)
    jaxpr = closed.jaxpr
    fixed, later = dict(zip(jaxpr.constvars, closed.consts, strict=True)), []
    for eqn in jaxpr.eqns:
        if all(isinstance(atom, core.Literal) or atom in fixed for atom in eqn.invars):
            _evaluate(eqn, fixed)
            kinds: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
            if eqn.primitive.name not in _FREE and any(kind.size >= _LARGE for kind in kinds):
                continue
        later.append(eqn)

    def run(argument: Any) -> Result:
        values = {**fixed, **dict(zip(jaxpr.invars, jax.tree.leaves(argument), strict=True))}
        for eqn in later:
            _evaluate(eqn, values)
        return jax.tree.unflatten(
            jax.tree.structure(output), [_read(v, values) for v in jaxpr.outvars]
        )

    return run


def _read(atom: Any, values: dict[Any, Any]) -> Any:
    return atom.val if isinstance(atom, core.Literal) else values[atom]


def _evaluate(eqn: core.JaxprEqn, values: dict[Any, Any]) -> None:
    inputs = [_read(atom, values) for atom in eqn.invars]
    outputs = bind(eqn, *inputs)
    outputs = outputs if eqn.primitive.multiple_results else [outputs]
    values.update(zip(eqn.outvars, outputs, strict=True))
