"""The part of the derivative of a mean that autodiff misses: that from jumps that move.

If h f jumps by J (its value before less its value after) at b, the integral of h f changes by
J db. In one dimension these terms are added. In more, the derivative is refused if there is such
a jump. All of it happens inside a derivative rule, so nobody pays who takes no derivative.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.checks.tracers import is_traced, lenient
from jaxmc.derivatives.late_refusal import refusing_zeros
from jaxmc.derivatives.rules import frozen, is_perturbed, zero_tangent
from jaxmc.runtime.compiled import compiled

MOVING_SUPPORT = (
    "The score-function gradient is biased when the support moves with the parameters. Change "
    "variables so that the support is fixed, or use the pathwise gradient of a scalar law."
)
_MESSAGES = (
    "The log-density jumps at x = {x}, on a border that moves with the parameters, and the "
    "score-function gradient is biased when such a jump or the support moves. Change variables "
    "so that the border is fixed, or smooth the step, as with jax.nn.log_sigmoid.",
    "fn jumps at x = {x}, on a border that moves with its parameters, and the gradient would miss "
    "that. Move the parameter into the distribution, so that the border is fixed, or smooth the "
    "step, as with jax.nn.sigmoid.",
    "fn jumps at x = {x}, and the draws cross that border as the parameters change, which the "
    'pathwise gradient misses. Pass gradient="score".',
    "The simulator's draws, or fn of them, jump as the parameters change, which the pathwise "
    "gradient misses. Smooth the step, as with jax.nn.sigmoid, or pass a distribution in place of "
    'the simulator, with gradient="score".',
    "There is a jump at x = {x} whose velocity is unknown: too many borders meet there and move "
    "differently, or it is made inside a while loop. Move the borders apart, and write a loop of "
    "fixed length with jax.lax.scan.",
    "The density has a pole at x = {x} that moves with the parameters, so the score has no mean. "
    "Use the pathwise gradient, or change variables so that the pole is fixed.",
    "More jumps move with the parameters than there is room to follow. Take more draws, since "
    "the room grows with them, or smooth the steps.",
    "A mean with a jump that moves has a first derivative only. For a second, take finite "
    "differences of the first with one key.",
)
DENSITY, THRESHOLD, CROSSED, SIMULATED, UNCLEAR, POLE, CROWDED, _SECOND_ORDER = range(1, 9)


class Terms(NamedTuple):
    """What to add to the derivative of a mean. Each has an entry for each element of it, or one.

    Attributes:
        gain: Its derivative is the change in the integral of h f.
        mass: Likewise for that of f.
        jumped: Whether any jump adds to them.
        reasons: Why the derivative is refused, or 0.
        x: A point that shows the reason.
    """

    gain: Array
    mass: Array
    jumped: Array
    reasons: Array
    x: Array

    @staticmethod
    def refusal(reason: Any, where: Array, points: Array) -> "Terms":
        """A refusal of each element, along the last axis of `where`, that any point calls for."""
        zero, found = jnp.zeros((), points.dtype), where.any(0)
        x = points[jnp.argmax(where.any(1))].ravel()
        return Terms(zero, zero, jnp.bool_(False), jnp.where(found, reason, 0).astype(jnp.int32), x)

    def plus(self, other: "Terms") -> "Terms":
        """The terms of two kinds of jump together."""
        return Terms(
            self.gain + other.gain,
            self.mass + other.mass,
            self.jumped | other.jumped,
            jnp.maximum(self.reasons, other.reasons),
            jnp.where(self.reasons.max() >= other.reasons.max(), self.x, other.x),
        )


# From inputs with no derivative, and the same with other objects for the perturbed leaves.
Derive = Callable[[Any, Any], Terms | None]


def with_boundary_terms(
    means: Any, errors: Any, derive: Derive, inputs: Any, throw: bool, running: bool = False
) -> tuple[Any, Any]:
    """Return the means and their errors, with the terms that `derive` gives for `inputs`.

    The elements of the terms are those of the leaves of `means`, less any `running` first axis.
    """
    if not is_traced(inputs):
        return means, errors
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    traced = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]
    rest = _replaced(leaves, traced, [None] * len(traced))

    @jax.custom_jvp
    def attached(results: Any, data: Any) -> Any:
        return results

    @lenient
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        results, data = attached(*primals), primals[1]
        moving = tuple(i for i, dot in enumerate(tangents[1]) if is_perturbed(dot))
        if not moving:
            return results, tangents[0]
        still = structure.unflatten(_replaced(rest, traced, frozen(data)))
        source, places = [data[i] for i in moving], tuple(traced[i] for i in moving)
        direction, found = [tangents[1][i] for i in moving], list[Terms]()

        def additions(live: Any) -> Any:
            terms = _terms(_Static(derive), still, live, places)
            if terms is None:
                return None
            found.append(frozen(terms))
            return _additions(terms, frozen(results), live, throw, running)

        added = jax.jvp(additions, (frozen(source),), (direction,))[1]
        if added is None:
            return results, tangents[0]

        def add(result: Array, dot: Any, more: Array) -> Array:
            return (dot if is_perturbed(dot) else zero_tangent(result)) + more

        dots = jax.tree.map(add, results, tangents[0], added)
        return results, (_first_order_only(dots[0], found[0], source, throw, running), dots[1])

    attached.defjvp(rule, symbolic_zeros=True)
    return attached((means, errors), [leaves[i] for i in traced])


def _replaced(leaves: list[Any], places: Any, values: Any) -> list[Any]:
    new = dict(zip(places, values, strict=True))
    return [new.get(i, leaf) for i, leaf in enumerate(leaves)]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    derive: Derive


@compiled
def _terms(how: _Static, still: Any, live: list[Array], moving: tuple[int, ...]) -> Terms | None:
    structure: Any
    leaves, structure = jax.tree.flatten(still)
    return how.derive(still, structure.unflatten(_replaced(leaves, moving, live)))


def _split(flat: Array, like: Any, running: bool) -> Any:
    """Elements of the terms, laid out as a tree of results."""
    structure: Any
    leaves, structure = jax.tree.flatten(like)
    shapes = [leaf.shape[running:] for leaf in leaves]
    stops = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    parts = jnp.split(jnp.broadcast_to(flat, stops[-1:]), stops[:-1])
    triples = zip(parts, shapes, leaves, strict=True)
    return structure.unflatten(jnp.broadcast_to(p.reshape(s), x.shape) for p, s, x in triples)


def _additions(terms: Terms, results: Any, live: Any, throw: bool, running: bool) -> Any:
    """Values whose derivatives are to be added to those of the means and their errors."""

    def to_mean(mean: Array, gain: Array, reasons: Array) -> Array:
        refusal = refusing_zeros(live, reasons, terms.x, mean.dtype, _MESSAGES, throw)
        centre = jnp.where(jnp.isfinite(mean), mean, 0)
        return (gain - centre * terms.mass).astype(mean.dtype) + refusal

    def to_error(error: Array, unknown: Array) -> Array:
        return refusing_zeros(live, unknown.astype(jnp.int32), terms.x, error.dtype, (), False)

    means, errors = results
    parts = (_split(flat, means, running) for flat in (terms.gain, terms.reasons))
    if errors is not None:
        unknown = _split(terms.jumped | (terms.reasons > 0), errors, running)
        errors = jax.tree.map(to_error, errors, unknown)
    return jax.tree.map(to_mean, means, *parts), errors


def _first_order_only(dots: Any, terms: Terms, source: Any, throw: bool, running: bool) -> Any:
    def guard(dot: Array, jumped: Array) -> Array:
        reasons = jnp.where(jumped, _SECOND_ORDER, 0).astype(jnp.int32)
        return dot * (1 + refusing_zeros(source, reasons, terms.x, dot.dtype, _MESSAGES, throw))

    return jax.tree.map(guard, dots, _split(terms.jumped, dots, running))
