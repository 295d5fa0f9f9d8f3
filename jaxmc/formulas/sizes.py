"""What one evaluation of a formula involves, as far as the shapes in its program tell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxmc.runtime.walk import Step, walk

_WAVES, _TEETH = ("sin", "cos", "tan", "scan"), ("rem", "floor", "ceil", "round")


class Sizes(NamedTuple):
    """Of the operations that depend on the point.

    Attributes:
        widest: The size of the largest array that they compute.
        entries: The size of the largest array in which they look the point up.
        waves: Whether one of them can oscillate: a sine, a complex number or a recurrence.
        teeth: Whether one of them has a step at every whole number.
    """

    widest: int
    entries: int
    waves: bool
    teeth: bool


def sizes_of(closed: core.ClosedJaxpr) -> Sizes:
    """For a jaxpr whose last input is the point."""
    found = [Sizes(1, 0, False, False)]

    def visit(step: Step) -> tuple[list[Any], list[Any]]:
        outputs = step.run()
        looks_up = step.name in ("gather", "dynamic_slice") and any(step.marks[1:])
        waves = step.name in _WAVES or any(map(jnp.iscomplexobj, outputs))
        widest = max((output.size for output in outputs), default=1)
        found.append(Sizes(widest, looks_up * jnp.size(step.inputs[0]), waves, step.name in _TEETH))
        return outputs, []

    marks = [0] * (len(closed.in_avals) - 1) + [1]
    jax.eval_shape(lambda *inputs: walk(closed, inputs, marks, visit).outputs, *closed.in_avals)
    return Sizes(*map(max, zip(*found, strict=True)))
