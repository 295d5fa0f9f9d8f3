"""Run a jaxpr one operation at a time, to look at or alter what happens inside a function."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxmc.core import loops

CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")


class Step(NamedTuple):
    """One operation, about to be run.

    Attributes:
        marks: For each input, the union of the marks of the arguments that it depends on.
    """

    eqn: core.JaxprEqn
    inputs: list[Any]
    marks: list[int]

    @property
    def name(self) -> str:
        """The name of the primitive."""
        return self.eqn.primitive.name

    def run(self) -> list[Any]:
        """The outputs, as JAX computes them."""
        primitive = self.eqn.primitive
        outputs = primitive.bind(*self.inputs, **primitive.get_bind_params(self.eqn.params))
        return list(outputs) if primitive.multiple_results else [outputs]


Visit = Callable[[Step], tuple[list[Any], list[Any]]]


class Walked(NamedTuple):
    """The outputs of a jaxpr, their marks, and the notes of all visits."""

    outputs: list[Any]
    marks: list[int]
    notes: list[Any]


def walk(closed: Any, inputs: Sequence[Any], marks: Sequence[int], visit: Visit) -> Walked:
    """Run a jaxpr, where `visit` gives the outputs of each operation on a marked value, and notes.

    Calls are entered, so custom derivative rules are dropped. So are `scan`, which gives its
    notes a leading axis, and `cond`, which runs every branch. A `while` is one operation.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))
    marked, notes = dict(zip(jaxpr.invars, marks, strict=True)), []

    def read(atoms: Sequence[Any]) -> tuple[list[Any], list[int]]:
        return (
            [a.val if isinstance(a, core.Literal) else values[a] for a in atoms],
            [0 if isinstance(a, core.Literal) else marked.get(a, 0) for a in atoms],
        )

    for eqn in jaxpr.eqns:
        done = _take(Step(eqn, *read(eqn.invars)), visit)
        values.update(zip(eqn.outvars, done.outputs, strict=True))
        marked.update(zip(eqn.outvars, done.marks, strict=True))
        notes += done.notes
    return Walked(*read(jaxpr.outvars), notes)


def union(marks: Sequence[int]) -> int:
    """All the bits that any mark has."""
    return functools.reduce(operator.or_, marks, 0)


def scan_layout(eqn: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    body = eqn.params["jaxpr"].jaxpr

    def same_ranks(outer: Any, inner: Any) -> int:  # The others have the scanned axis as well.
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = same_ranks(eqn.outvars, body.outvars)
    return same_ranks(eqn.invars, body.invars) - carried, carried


def _take(step: Step, visit: Visit) -> Walked:
    mark, params = union(step.marks), step.eqn.params
    if mark and step.name in CALLS:
        return walk(params.get("jaxpr") or params["call_jaxpr"], step.inputs, step.marks, visit)
    if not mark:
        outputs, notes = step.run(), list[Any]()
    else:
        outputs, notes = {"scan": _scan, "cond": _cond}.get(step.name, _plain)(step, visit)
    return Walked(outputs, [mark] * len(outputs), notes)


def _plain(step: Step, visit: Visit) -> tuple[list[Any], list[Any]]:
    return visit(step)


def _cond(step: Step, visit: Visit) -> tuple[list[Any], list[Any]]:
    branches = step.eqn.params["branches"]
    if step.eqn.params.get("branches_platforms"):  # A branch may not lower for every platform.
        return visit(step)
    results = [walk(branch, step.inputs[1:], step.marks[1:], visit) for branch in branches]
    cases = zip(*(result.outputs for result in results), strict=True)
    outputs = [lax.select_n(step.inputs[0], *each) for each in cases]
    return outputs, [note for result in results for note in result.notes]


def _scan(step: Step, visit: Visit) -> tuple[list[Any], list[Any]]:
    params, (constant, carried) = step.eqn.params, scan_layout(step.eqn)
    fixed, flip = constant + carried, slice(None, None, -1 if params["reverse"] else 1)
    marks = [*step.marks[:constant], *[union(step.marks)] * carried, *step.marks[fixed:]]

    def body(carry: list[Any], items: Any) -> tuple[list[Any], Any]:
        done = walk(params["jaxpr"], [*step.inputs[:constant], *carry, *items[1:]], marks, visit)
        return done.outputs[:carried], (done.outputs[carried:], done.notes)

    rows = [jnp.arange(params["length"]), *(x[flip] for x in step.inputs[fixed:])]
    carry, (columns, notes) = loops.scan(body, step.inputs[constant:fixed], rows)
    return [*carry, *(column[flip] for column in columns)], notes
