"""`Modes`: the separate modes of a target, with the share of the draws that lies in each."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.base.checks.printing import describe
from jaxmc.base.checks.status import unless_failed
from jaxmc.base.runtime import loops
from jaxmc.base.runtime.compiled import compiled
from jaxmc.base.runtime.portable import Portable
from jaxmc.evaluator.target import Target
from jaxmc.intake.bijections import Bijection
from jaxmc.setup.fitting.box import Box, inside, outside
from jaxmc.setup.fitting.family import Fit
from jaxmc.setup.fitting.search.maxima import VALLEY, Maxima, is_unbroken, representatives

# Of the Student law that stands for a mode. With lighter tails, a skewed mode loses draws.
_DF = 20.0
_WORTH_SHOWING = 1e-3  # The share of the mass from which a mode with no draw is shown.
_BATCH = 4096  # Draws that are assigned to modes at a time, which bounds memory.
_KNOTS = 4096  # The most quantiles of scalar draws at which valleys are looked for.
_MOST_ON_A_LINE = 128  # The most modes that are reported for a scalar.

# The number of a mode along the line, its highest log f so far, and the lowest since then.
_Stretch = tuple[Array, Array, Array]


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
    """The maxima that a search found in the coordinates of `box`, and the fit that followed."""

    maxima: Maxima
    box: Box | None
    bijection: Bijection
    fit: Fit


@compiled
def modes_found(target: Target, x: Array, searched: Searched) -> tuple[Array, Array]:
    """The modes that the search found, as flat points, and the share of the draws x in each.

    A draw goes to the maximum, or the fitted component, that has most density there. A component
    belongs to the likeliest maximum from which no valley separates it.
    """
    maxima, box, bijection, fit = searched
    count, size = maxima.z.shape

    # Not the fit's `Unconstrained`: with that, `Draws` would carry the formula's data twice.
    def log_f(z: Array) -> Array:
        y, log_volume = inside(box, z)
        x, log_jacobian = bijection.forward(y.T)
        return jnp.fmax(target(x) + log_jacobian + log_volume, -np.inf)

    def in_box(point: Array) -> Array:
        y = bijection.inverse(point)[:, None]
        return y if box is None else box.wrapped(y, bijection.mask("periodic"))

    def distances(z: Array) -> Array:
        return jax.vmap(maxima.squared_distances, (0, None))(jnp.arange(count), z)

    # A row that stands for a population's bulk may be centred where the density is zero, and no
    # line from there is unbroken. The nearest draw takes its place.
    x = x.reshape(-1, x.shape[-1]).astype(target.real)
    some = outside(box, jax.vmap(in_box)(x[:_BATCH])[..., 0].T)
    nearest = some.T[jnp.argmin(distances(some), axis=1)]
    maxima = maxima._replace(z=jnp.where(log_f(maxima.z.T)[:, None] > -np.inf, maxima.z, nearest))

    def by_laplace(z: Array) -> Array:
        """The log-density at columns z of a Student law at each maximum, weighted by its mass."""
        log_g = maxima.height[:, None] - 0.5 * (_DF + size) * jnp.log1p(distances(z) / _DF)
        return jnp.where(log_g < np.inf, log_g - fit.log_normalizer, -np.inf)

    centres = outside(box, inside(fit.box, fit.proposal.centres)[0])
    reached = jax.lax.map(lambda z: is_unbroken(log_f, centres.T, z), maxima.z)
    likely = by_laplace(centres)
    owners = jnp.argmax(jnp.where(reached | ~jnp.any(reached, axis=0), likely, -np.inf), axis=0)
    representative = representatives(log_f, maxima, any_width=True)

    def mode_of(point: Array) -> Array:
        y = in_box(point)
        z, fitted = outside(box, y), outside(fit.box, y)
        terms = fit.proposal.components(fitted) - inside(fit.box, fitted)[1]
        best = jnp.argmax(jnp.vstack([by_laplace(z) - inside(box, z)[1], terms]))
        return jnp.append(representative, representative[owners])[best]

    chosen = jax.lax.map(mode_of, x, batch_size=_BATCH)
    mass = jnp.bincount(chosen, length=count).astype(target.real) / chosen.size
    points = bijection.forward(inside(box, maxima.z.T)[0].T)[0]
    is_shown = (mass > 0) | (maxima.shares > _WORTH_SHOWING)
    return _ranked(points, mass, is_shown & (representative == np.arange(count)))


@compiled
def modes_on_a_line(target: Target, x: Array, _: None) -> tuple[Array, Array]:
    """For scalar draws x: the peak of each stretch between valleys, and its share of the draws.

    The last argument is there to match the signature of `modes_found`.
    """
    ranked = jnp.sort(x.ravel())
    knots = ranked[np.linspace(0, x.size - 1, min(x.size, _KNOTS)).round().astype(int)]
    between = knots[:-1] + ((knots[1:] - knots[:-1]) / 2).astype(x.dtype)
    places = jnp.append(jnp.stack([knots[:-1], between], axis=1).ravel(), knots[-1])

    def walk(state: _Stretch, now: tuple[Array, Array]) -> tuple[_Stretch, Array]:
        """A new mode begins where the density has risen far enough out of a deep enough valley."""
        (number, top, bottom), height = state, now[1]
        is_new = (bottom < top - VALLEY) & (height > bottom + VALLEY)
        resets = is_new | (height > top)
        number += is_new
        high, low = loops.choose(resets, (height, height), (top, jnp.fmin(bottom, height)))
        return (number, high, low), jnp.where(resets | (height <= bottom), number, -1)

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
    """Sort the modes by falling mass. Entries that are no mode come last, with a missing point."""
    order = jnp.argsort(jnp.where(is_mode, -mass, 1))
    return unless_failed(is_mode, points)[order], mass[order]
