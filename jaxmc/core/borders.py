"""Where the borders of a function's steps are, and how fast they move.

Each element of each step-like operation has a margin g(x, theta), which is zero on its border. So
the border nearest to x is at about x - g / g_x, and moves with velocity -g_theta / g_x.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import steps
from jaxmc.core.compiled import lenient
from jaxmc.core.jumps import has_borders, has_hidden_borders, input_marks
from jaxmc.core.staging import Staged
from jaxmc.core.walk import Step, called, union, walk

__all__ = ["Survey", "has_borders", "has_hidden_borders", "margins", "survey"]

_SINGULAR_AT_ZERO = ("sqrt", "cbrt", "pow")
_MAY_OVERFLOW = (
    *_SINGULAR_AT_ZERO,
    *("mul", "div", "square", "integer_pow", "rsqrt", "exp", "exp2", "expm1", "log", "log1p"),
    *("asin", "acos", "acosh", "atanh", "sinh", "cosh", "lgamma", "erf_inv"),
)


class Survey(NamedTuple):
    """Flat vectors, with one entry for each element of each step.

    Attributes:
        states: Whole numbers, which change where a border is crossed.
        marks: What the margin depends on, as the bits of `core.steps`.
        sizes: The number of entries that the same operation has.
    """

    margins: Array
    states: Array
    marks: np.ndarray
    sizes: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Note:
    margin: Array
    state: Array
    mark: int = field(metadata={"static": True})


def margins(fn: Staged, x: Array, perturbed: list[bool]) -> tuple[Array, np.ndarray]:
    """The margins at one point, and which of them depend on a captured value in `perturbed`.

    They are differentiable in x and in `fn.captured`. Entries that are not finite mean nothing.
    """
    found = survey(lambda fn, x: fn(x), (fn, x), input_marks(fn, perturbed), jnp.result_type(x))
    return found.margins, found.marks & steps.PARAMETER > 0


@lenient
def survey(fn: Callable[..., Any], args: Any, marks: list[int], dtype: Any) -> Survey:
    """Measure each step in `fn(*args)`. There is a mark for each leaf of `args`."""
    inputs = [jnp.asarray(leaf) for leaf in jax.tree.leaves(args)]
    notes = _walk(jax.make_jaxpr(fn)(*args), inputs, marks)
    sizes = np.array([note.margin.size for note in notes], int)

    def joined(parts: list[Array]) -> Array:
        return jnp.concatenate([jnp.zeros(0, dtype), *(x.astype(dtype).ravel() for x in parts)])

    return Survey(
        joined([note.margin for note in notes]),
        lax.stop_gradient(joined([note.state for note in notes])),
        np.repeat(np.array([note.mark for note in notes], int), sizes),
        np.repeat(sizes, sizes),
    )


def _walk(closed: Any, inputs: list[Any], marks: list[int]) -> list[_Note]:
    return walk(closed, inputs, marks, _visit, steps.spread, whole=("custom_jvp_call",)).notes


def _visit(step: Step) -> tuple[list[Any], list[Any]]:
    if step.name == "custom_jvp_call":  # Later margins need its rule, as the function itself does.
        return step.run(), _walk(called(step.eqn), step.inputs, step.marks)
    if step.name == "stop_gradient" and union(step.marks) & steps.POINT:
        return step.inputs, []  # A border is where it is, whatever autodiff is told.
    outputs = step.run()
    if union(step.marks) & steps.SMOOTHLY:
        if step.name in _MAY_OVERFLOW:
            outputs = _shielded(step, outputs[0])
        elif step.name == "select_n":
            outputs = _through_ties(step, outputs[0])
    mark = steps.step_mark(step.eqn, step.marks)
    return outputs, [_Note(*steps.measure(step, outputs), mark)] if mark else []


def _shielded(step: Step, output: Array) -> list[Array]:
    """Run again, such that an infinite slope times a zero cotangent reaches no input."""
    sound = jnp.isfinite(output)
    if step.name in _SINGULAR_AT_ZERO:
        sound &= step.inputs[0] != 0
    inputs = [
        jnp.where(sound, x, lax.stop_gradient(x)) if mark & steps.SMOOTHLY else x
        for x, mark in zip(step.inputs, step.marks, strict=True)
    ]
    return step._replace(inputs=inputs).run()


def _through_ties(step: Step, output: Array) -> list[Array]:
    """Keep the slope of v in `where(v == 0, 0, v)`, by which searches and sorts drop a sign."""
    cases = zip(step.inputs[1:], step.marks[1:], strict=True)
    live = [x for x, mark in cases if mark & steps.SMOOTHLY]
    return [jnp.where(live[0] == output, live[0], output) if len(live) == 1 else output]
