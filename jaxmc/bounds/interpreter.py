"""Run a jaxpr on enclosures."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxmc.bounds import operations as ops
from jaxmc.bounds.operations import Enclosure
from jaxmc.bounds.rules import calls, complexes, shifted_sums
from jaxmc.bounds.rules.complexes import Complex
from jaxmc.bounds.rules.primitives import enclose_primitive
from jaxmc.bounds.underflow import Origins
from jaxmc.cpu.kernels import stored
from jaxmc.jaxprs import called, scan_layout

_LONGEST_LOOP = 256  # A `scan` is unrolled.
# XLA may compute a fused value anew at each use, which takes time exponential in a chain's length.
_LONGEST_CHAIN = 6
_LOG_BASES = {"log": math.e, "log2": 2.0}


def run(closed: Any, inputs: list[Any], origins: Origins) -> list[Any]:
    """The outputs of a jaxpr. Each is an enclosure, or an array if it does not vary."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))
    made_by = {out: eqn for eqn in jaxpr.eqns for out in eqn.outvars}

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    sloped = 0
    for eqn in _live_equations(jaxpr):
        arguments = [read(atom) for atom in eqn.invars]
        if not any(map(_varies, arguments)):
            outputs = ops.bind(eqn, *arguments)
        else:
            outputs = shifted_sums.enclose_shifted_sum(eqn, made_by, read)
            outputs = outputs or _enclose(eqn, arguments, origins)
        outputs = outputs if eqn.primitive.multiple_results else [outputs]
        for output in filter(_varies, outputs):
            origins.note(output, eqn.primitive.name, arguments, eqn)
        if any(map(_has_slope, outputs)):
            # A complex operation is several real ones.
            sloped += _LONGEST_CHAIN // 2 if isinstance(outputs[0], Complex) else 1
            if sloped >= _LONGEST_CHAIN:
                sloped, fused, outputs = 0, outputs, stored(outputs)
                for output, original in zip(outputs, fused, strict=True):
                    origins.note(output, "copy", [original])
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _varies(value: Any) -> bool:
    return isinstance(value, Enclosure | Complex)


def _has_slope(value: Any) -> bool:
    return _varies(value) and bool((value.size if isinstance(value, Complex) else value).slope)


def _live_equations(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    needed, live = {atom for atom in jaxpr.outvars if isinstance(atom, core.Var)}, []
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(eqn.outvars):
            needed.update(atom for atom in eqn.invars if isinstance(atom, core.Var))
            live.append(eqn)
    return live[::-1]


def _enclose(eqn: Any, inputs: list[Any], origins: Origins) -> Any:
    name, params = eqn.primitive.name, eqn.params
    if (body := called(eqn)) is not None:
        return calls.enclose_call(eqn, body, inputs, origins) or run(body, inputs, origins)
    if name == "cond":
        results = [run(branch, inputs[1:], origins) for branch in params["branches"]]
        select, outputs = functools.partial(ops.select, ops.lift(inputs[0])), []
        for cases in zip(*results, strict=True):
            outputs.append(complexes.partwise(select, *cases))
            origins.note(outputs[-1], "select_n", [inputs[0], *cases])
        return outputs
    if name == "scan" and params["length"] <= _LONGEST_LOOP:
        return _unroll(eqn, inputs, origins)
    if any(jnp.issubdtype(v.aval.dtype, jnp.complexfloating) for v in (*eqn.invars, *eqn.outvars)):
        return complexes.enclose_complex(eqn, inputs)
    result = enclose_primitive(eqn, inputs)
    return origins.tighten(result, inputs[0], _LOG_BASES[name]) if name in _LOG_BASES else result


def _unroll(eqn: core.JaxprEqn, inputs: list[Any], origins: Origins) -> list[Any]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    shared, carried = scan_layout(eqn)
    fixed = shared + carried
    constants, carry = inputs[:shared], inputs[shared:fixed]
    rows: list[Any] = []
    order = slice(None, None, -1 if eqn.params["reverse"] else 1)
    for i in range(length)[order]:
        items = [jax.tree.map(lambda x, i=i: x[i], xs) for xs in inputs[fixed:]]
        outputs = run(body, [*constants, *carry, *items], origins)
        carry, rows = outputs[:carried], [*rows, outputs[carried:]]
    columns = zip(*rows[order], strict=True)
    stack = functools.partial(ops.rearrange, lambda *x: jnp.stack(x))
    return [*carry, *(complexes.partwise(stack, *column) for column in columns)]
