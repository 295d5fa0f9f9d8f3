"""`Modes`: the separate modes of a target, with the share of the draws that lies in each."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.checks.printing import describe
from jaxmc.checks.status import unless_failed
from jaxmc.formulas.target import Target
from jaxmc.intake.bijections import Bijection
from jaxmc.proposals.fitting.box import Box, inside, outside
from jaxmc.proposals.fitting.search.maxima import VALLEY, Maxima
from jaxmc.runtime import loops
from jaxmc.runtime.compiled import compiled
from jaxmc.runtime.portable import Portable

_DF = (
    20.0  # Of the Student law that stands for a mode. With lighter tails, a skewed one loses draws.
)
_KNOTS, _MOST_ON_A_LINE = 4096, 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Modes(Portable):
    """The separate modes of a target, heaviest first, along an axis of each attribute.

    Under `jit` or `vmap` that axis has a fixed length, and a spare entry has NaN and no mass.

    Attributes:
        points: Where each is highest. For many numbers, that is in the coordinates of the fit, in
            which the support has no ends, so a mode on an end is shown a little inside.
        mass: The share of the draws that lies in each.
    """

    points: Any
    mass: Array

    def __repr__(self) -> str:
        return describe(self, "points", "mass")


class Searched(NamedTuple):
    """The maxima that a search found, and the maps from their coordinates to the user's."""

    maxima: Maxima
    box: Box | None
    bijection: Bijection


@compiled
def modes_found(searched: Searched, x: Array) -> tuple[Array, Array]:
    """Flat points and their masses. Each draw goes to the mode that has most density there."""
    maxima, box, bijection = searched
    y, size = (
        bijection.inverse(x.reshape(-1, x.shape[-1]).astype(maxima.z.dtype)).T,
        len(maxima.z.T),
    )
    z = outside(box, y if box is None else box.wrapped(y, bijection.mask("periodic")))

    def next_mode(row: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        fall = 0.5 * (_DF + size) * jnp.log1p(maxima.squared_distances(row, z) / _DF)
        height = maxima.height[row] - fall
        return loops.choose(height > best[0], (height, row), best)

    nowhere = jnp.full(z.shape[1], -np.inf, z.dtype), jnp.zeros(z.shape[1], jnp.int32)
    chosen = loops.fori_loop(maxima.count, next_mode, nowhere)[1]
    mass = jnp.bincount(chosen, length=len(maxima.z)).astype(z.dtype) / z.shape[1]
    points = bijection.forward(inside(box, maxima.z.T)[0].T)[0]
    return _ranked(points, mass, maxima.height > -np.inf)


@compiled
def modes_on_a_line(target: Target, x: Array) -> tuple[Array, Array]:
    """For draws of one number: the stretches between valleys of the density."""
    ranked = jnp.sort(x.ravel())
    knots = ranked[np.linspace(0, x.size - 1, min(x.size, _KNOTS)).round().astype(int)]
    between = knots[:-1] + ((knots[1:] - knots[:-1]) / 2).astype(x.dtype)
    places = jnp.append(jnp.stack([knots[:-1], between], axis=1).ravel(), knots[-1])

    def walk(state: tuple[Array, ...], now: tuple[Array, Array]) -> tuple[Any, Array]:
        """A new mode begins where the density has risen far enough out of a deep enough valley."""
        (number, top, bottom), height = state, now[1]
        is_new = (bottom < top - VALLEY) & (height > bottom + VALLEY)
        resets = is_new | (height > top)
        state = (
            number + is_new,
            *loops.choose(resets, (height, height), (top, jnp.fmin(bottom, height))),
        )
        return state, jnp.where(resets | (height <= bottom), state[0], -1)

    heights = target(places)
    labels = loops.scan(walk, (jnp.int32(0), heights[0], heights[0]), (places, heights))[1]
    # What lies past a valley's floor belongs to the mode that follows.
    labels = jax.lax.cummin(jnp.where(labels < 0, _KNOTS, labels), reverse=True)
    labels = jnp.minimum(labels, jnp.max(jnp.where(labels < _KNOTS, labels, 0)))
    of_draws = labels[jnp.clip(jnp.searchsorted(places, ranked), 0, places.size - 1)]
    counts, heaviest = jax.lax.top_k(jnp.bincount(of_draws, length=_KNOTS), _MOST_ON_A_LINE)
    peaks = jnp.argmax(jnp.where(labels == heaviest[:, None], heights, -np.inf), axis=1)
    return _ranked(places[peaks], counts.astype(target.real) / x.size, counts > 0)


def _ranked(points: Array, mass: Array, is_mode: Array) -> tuple[Array, Array]:
    order = jnp.argsort(jnp.where(is_mode, -mass, 1))
    return unless_failed(is_mode, points)[order], mass[order]
