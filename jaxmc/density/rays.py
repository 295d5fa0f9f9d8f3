"""The support as rays that run outward from anchors: its ends, zero, and any hints.

Along a ray, position is the log of the distance from the anchor. Poles and heavy tails are
power laws in that distance, so they become gentle exponentials, and every scale gets equal room.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import floats
from jaxmc.core.gradients import frozen
from jaxmc.core.target import Target

# The ratio between probes of a power law. A long one averages out rounding, but next to an anchor
# other than zero there are few floats before the density's own features begin.
_LONG_STEP, _SHORT_STEP = 2.0**16, 4.0
INTEGRABLE = 1e-3  # An exponent closer to zero than this cannot be told from a divergent one.


class Rays(NamedTuple):
    """Two rays for each gap between anchors, in the order of x. They meet in its middle.

    Arrays with a leading axis of two describe the inner and the outer limit.

    Attributes:
        length: Zero for a ray that does not exist.
        limits: The distances between which the density is evaluated. Nearer than floats can
            resolve, or so far that a square overflows, it is continued as a power law.
        exponents: The slope of log(distance * density) in log(distance) at the limits.
        drift: How much that slope changes over one e-fold.
        heights: log(distance * density) at the limits.
    """

    anchor: Array
    direction: Array
    length: Array
    limits: Array
    exponents: Array
    drift: Array
    heights: Array

    def locate(self, distance: Array) -> tuple[Array, Array]:
        """The float nearest to each distance, and that float's own distance."""
        # Without the barrier XLA cancels a constant anchor, and with it the rounding.
        x = lax.optimization_barrier(self.anchor + self.direction * distance)
        return x, self.direction * (x - self.anchor)

    def following(self, x: Array) -> Array:
        """x as it moves when the anchors do, for derivatives in the ends and the hints."""
        still = frozen(self)
        return x + (self.anchor - still.anchor) + (x - still.anchor) * (self.stretch() - 1)

    def stretch(self) -> Array:
        """One, with the derivative of the log of a finite ray's length."""
        length = jnp.where((self.length > 0) & (self.length < np.inf), self.length, 1)
        return 1 + (length - frozen(length)) / frozen(length)


def make_rays(target: Target, points: Array, safe: Array | None = None) -> Rays:
    """The rays of a target. For a derivative, `safe` is a point where all is finite."""
    low, high, real = target.low, target.high, target.real
    # Where anchors coincide, zero must move with the other.
    zero = jnp.sum(jnp.where(points == 0, points, 0)) / jnp.maximum(jnp.sum(points == 0), 1)
    zero = jnp.where(low >= 0, low, jnp.where(high <= 0, high, zero))
    points = jnp.where((points > low) & (points < high), points, zero)
    anchors = jnp.sort(jnp.concatenate([jnp.stack([low, zero, high]), points]))
    left, right = anchors[:-1], anchors[1:]
    anchor = jnp.stack([left, right], axis=1).ravel()
    direction = np.tile(np.array([1, -1], real), left.size)
    length = jnp.where(jnp.isinf(anchor), 0, jnp.repeat(0.5 * right - 0.5 * left, 2))
    anchor = jnp.where(jnp.isinf(anchor), 0, anchor)

    size, safe_range = frozen(jnp.abs(anchor)), floats.square_safe(real)
    closest = frozen(jnp.abs(floats.step(anchor, direction.astype(np.int32)) - anchor))
    inner = jnp.maximum(closest, jnp.minimum(1 / safe_range, frozen(length) * 2.0**-24))
    outer = jnp.minimum(jnp.maximum(safe_range, size * 2.0**10), jnp.finfo(real).max / 4)
    zeros = jnp.zeros((2, anchor.size), real)
    rays = Rays(
        anchor, jnp.asarray(direction), length, jnp.stack([inner, outer]), zeros, zeros, zeros
    )

    step = jnp.stack([jnp.where(size == 0, _LONG_STEP, _SHORT_STEP), size * 0 + 1 / _LONG_STEP])
    ratios = jnp.stack([jnp.ones_like(step), step, step * step]).astype(real)
    x, distance = frozen(rays).locate(
        jnp.clip(rays.limits * ratios, inner, jnp.maximum(frozen(length), inner))
    )
    log_f = frozen(target).unconfined(x)
    known = jnp.all(jnp.isfinite(log_f), axis=0) & (distance[0] != distance[1]) & (length > 0)
    if safe is not None:
        log_f = target.unconfined(jnp.where(known, rays.following(x), safe))
    steps = jnp.log(distance[1:] / distance[:-1])
    slopes = 1 + jnp.diff(jnp.where(known, log_f, 0), axis=0) / jnp.where(steps != 0, steps, 1)
    # Where the slope cannot be measured, take the density to be level inside and gone outside.
    return rays._replace(
        exponents=jnp.where(known, slopes[0], np.array([[1], [-1e3]], real)),
        drift=jnp.where(
            known & (steps[1] != 0), jnp.abs((slopes[1] - slopes[0]) / frozen(steps[0] + ~known)), 0
        ),
        heights=jnp.where(known, frozen(log_f[0]) + jnp.log(distance[0]), -np.inf),
    )
