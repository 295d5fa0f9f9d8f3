"""A function some of whose parameters are being differentiated, and what it does at a border."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.formulas import dependence, steps
from jaxmc.formulas.borders import Survey, survey
from jaxmc.runtime.walk import union

# Where a function is read around a border, in units of the border's reach.
AROUND = np.array([-3, -1, 1, 3], np.int8)
_LEAST_JUMP = 3e-5  # Of the function's size. Constants of five digits join branches this well.
_ROUNDINGS = 8
_GOLDEN = (math.sqrt(5) - 1) / 2


class Moving(NamedTuple):
    """A callable pytree, from a point and any further arguments to a flat vector.

    Attributes:
        still: The function, with no derivative.
        live: The same, with other objects for the leaves that are being differentiated.
        point: The marks of the point.
    """

    still: Any
    live: Any
    point: int = steps.POINT | steps.DRAW

    @property
    def perturbed(self) -> list[bool]:
        """For each leaf, whether it is being differentiated."""
        return [a is not b for a, b in zip(*map(jax.tree.leaves, self[:2]), strict=True)]

    def passed_through(self, x: Any, *extra: Any) -> int:
        """The marks of the result, as `formulas.dependence` gives them."""
        closed = jax.make_jaxpr(_call)(self.still, x, *extra)
        return union(dependence.output_marks(closed, self._marks(extra)))

    def survey(self, fn: Any, x: Array, *extra: Any) -> Survey:
        """The steps of `fn`, which is this function at any values of its leaves."""
        return survey(_call, (fn, x, *extra), self._marks(extra), x.dtype)

    def along(self, x: Array, dx: Array, *extra: Any) -> tuple[Survey, Array]:
        """The survey at one point, and the slopes of its margins in the direction dx."""
        found, slopes = jax.jvp(lambda x: self.survey(self.still, x, *extra), (x,), (dx,))
        return found, slopes.margins

    def nudged(self, amount: Any) -> Any:
        """The function with its parameters moved, in a direction that has no symmetry."""
        structure: Any
        leaves, structure = jax.tree.flatten(self.still)
        start = 0
        for i in np.flatnonzero(self.perturbed):
            leaf = jnp.asarray(leaves[i])
            share = 0.5 + scattered(leaf.shape, start).astype(leaf.dtype)
            change = share * jnp.where(leaf == 0, 1, jnp.where(jnp.isfinite(leaf), leaf, 0))
            leaves[i], start = leaf + change * jnp.asarray(amount, leaf.dtype), start + leaf.size
        return structure.unflatten(leaves)

    def rates(self, x: Array) -> Array:
        """How fast the margins at one point change as the parameters are nudged."""
        if not any(self.perturbed):
            return jnp.zeros_like(self.survey(self.still, x).margins)
        return jax.jvp(lambda s: self.survey(self.nudged(s), x).margins, (0.0,), (1.0,))[1]

    def _marks(self, extra: Any) -> list[int]:
        own = [steps.PARAMETER * moving for moving in self.perturbed]
        return [*own, self.point, *[steps.DRAW] * len(jax.tree.leaves(extra))]


def scattered(shape: tuple[int, ...], start: int = 0) -> Array:
    """Fixed numbers in [0, 1) that are evenly spread, and far apart where their places are near."""
    places = jnp.arange(start + 1, start + 1 + math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return (places * np.uint32(_GOLDEN * 2**32) >> 8).astype(jnp.float32) / 2**24


def distances(found: Survey, slopes: Array) -> Array:
    """From either of two points, along the first axis, to each border that lies between them."""
    each = jnp.abs(found.margins / slopes)
    crossed = (found.states[0] < found.states[1]) | (found.states[0] > found.states[1])
    return jnp.where(crossed & jnp.isfinite(each) & jnp.isfinite(slopes), each, np.inf)


def jump_sizes(values: Array, size: Any, noise: Any = 0) -> Array:
    """The limit before a border less the limit after it, or 0 if the function may be continuous.

    Args:
        values: The function at the places `AROUND` the border, along the first axis.
        size: How much the function varies over the draws.
        noise: How far from each other rounding may put two values.
    """
    jump = (1.5 * values[1] - 0.5 * values[0]) - (1.5 * values[2] - 0.5 * values[3])
    noise += _ROUNDINGS * jnp.finfo(values.dtype).eps * jnp.abs(values).max(0)
    # Twice the drift also covers a root, which rises from zero with an infinite slope.
    return jnp.where(jnp.abs(jump) > 2 * drift(values) + _LEAST_JUMP * size + noise, jump, 0)


def drift(values: Array) -> Array:
    """How much a function changes beside a border, over the same distance as across it."""
    return jnp.abs(values[1] - values[0]) + jnp.abs(values[3] - values[2])


def density_jumps(log_f: Array, noise: Any = 0) -> Array:
    """`jump_sizes` for a density, as a share of the largest of its values there."""
    top = jnp.max(log_f, axis=0)
    rounding = _ROUNDINGS * jnp.finfo(log_f.dtype).eps * jnp.abs(top)
    return jump_sizes(jnp.exp(log_f - top), 1, rounding + noise)


def variation(values: Array) -> Array:
    """The mean distance of the finite values from their mean, along the first axis."""
    values = jnp.where(jnp.isfinite(values), values, np.nan)
    return jnp.nan_to_num(jnp.nanmean(jnp.abs(values - jnp.nanmean(values, 0)), 0))


def twice_mapped(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` over two leading axes."""
    return jax.vmap(jax.vmap(fn))


def _call(fn: Any, *args: Any) -> Any:
    return fn(*args)
