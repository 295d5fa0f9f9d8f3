"""How many panels a table gets."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.formulas.staging import Program
from jaxmc.formulas.target import Target
from jaxmc.runtime.walk import Step, walk

MOST_PANELS = 2**20
_MOST_ELEMENTS = 2**25  # Panels times the size of the largest array in the formula, unasked.
_HEADROOM = 1.5  # The count of the panels that are needed is an estimate.
_LEAST_GROWTH = 4  # Each size is compiled anew.
_PANELS_FOR_AN_ENTRY = 4
_REMEMBERED = 256
_LIGHT = 2**15  # Array elements.


class Sizes(NamedTuple):
    """The largest array that a formula computes for a point, and the largest that it indexes."""

    widest: int
    entries: int

    @staticmethod
    def of(target: Target) -> "Sizes":
        """From the shapes alone."""
        return _sizes(target.function.program)

    @property
    def affordable(self) -> int:
        """The most panels that a table grows to by itself."""
        return min(MOST_PANELS, 2 ** int(math.log2(max(_MOST_ELEMENTS / self.widest, 1))))


@functools.lru_cache(_REMEMBERED)
def _sizes(program: Program) -> Sizes:
    widths, entries = [1], [0]

    def visit(step: Step) -> tuple[list[Any], list[Any]]:
        outputs = step.run()
        widths.extend(output.size for output in outputs)
        if step.name in ("gather", "dynamic_slice") and any(step.marks[1:]):
            entries.append(step.inputs[0].size)
        return outputs, []

    closed = program.jaxpr
    marks = [0] * (len(closed.in_avals) - 1) + [1]
    jax.eval_shape(lambda *inputs: walk(closed, inputs, marks, visit).outputs, *closed.in_avals)
    return Sizes(max(widths), max(entries))


def is_light(target: Target, points: int) -> bool:
    """Whether work on the formula at so many places at a time is quicker to run than to compile."""
    return points * Sizes.of(target).widest <= _LIGHT


def is_light_to_bound(target: Target, points: int) -> bool:
    """`is_light`, for work with interval bounds.

    The quick emitter repeats work around each reduction in a kernel. For the bounds of a formula
    that sums or indexes, its code grows exponentially.
    """
    return Sizes.of(target) == (1, 0) and is_light(target, points)


def default_panels(real: np.dtype, hints: int) -> int:
    """A power of two, with room for the first scan of the rays of each hint."""
    return _power_of_two((1024 if real == np.float64 else 512) + 96 * hints)


def panels_for_tables(target: Target, hints: int = 0) -> int:
    """A guess from the arrays that a formula indexes, for a table that can neither grow nor ask."""
    sizes = Sizes.of(target)
    guess = min(_power_of_two(_PANELS_FOR_AN_ENTRY * sizes.entries + 1), sizes.affordable)
    return max(guess, default_panels(target.real, hints))


def next_panels(needed: float, panels: int) -> int | None:
    """The size to try after `panels` were too few, or None if no size is likely to help."""
    if not panels <= needed < 2 * MOST_PANELS or panels >= MOST_PANELS:
        return None
    return min(_power_of_two(max(_HEADROOM * needed, _LEAST_GROWTH * panels)), MOST_PANELS)


def _power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(least))
