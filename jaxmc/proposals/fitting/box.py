"""A smooth map from the whole line onto each coordinate's interval."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.derivatives.rules import frozen, rounded_to
from jaxmc.numerics import floats


class Box(NamedTuple):
    """Each field is a column, and so are points: z has shape (d, n).

    Where `softness` is 0, x is low + exp(z), high - exp(-z) or a logistic function of z, which
    suits skewed laws and poles. Elsewhere x is z itself, but for bends of about that width at the
    ends, which suits a bump that an end merely cuts off.
    """

    low: Array
    high: Array
    softness: Array

    @property
    def is_bounded(self) -> Array:
        """For each coordinate, whether it has an end."""
        return jnp.isfinite(self.low) | jnp.isfinite(self.high)

    def inside(self, z: Array) -> tuple[Array, Array]:
        """x, and the log of the volume that a unit of volume around z becomes."""
        has_low, has_high, low, high, s = self._parts()
        tail = jnp.exp(-jnp.abs(z))
        near = (high - low) * (tail / (1 + tail))
        both = jnp.where(z < 0, low + near, high - near)
        one = jnp.exp(
            jnp.where((has_low ^ has_high) & (self.softness == 0), jnp.where(has_low, z, -z), 0)
        )
        x = jnp.where(has_low & has_high, both, jnp.where(has_low, low + one, high - one))
        log_slope = jnp.where(
            has_low & has_high,
            jnp.log(jnp.where(has_low & has_high, high - low, 1))
            - jnp.abs(z)
            - 2 * jnp.log1p(tail),
            jnp.where(has_low, z, -z),
        )
        from_low = has_low & (~has_high | (z - low < high - z))
        depth = jnp.where(from_low, z - low, high - z) / s
        bend = jnp.log1p(jnp.exp(-jnp.abs(depth)))
        bent = jnp.where(from_low, low, high) + jnp.where(from_low, s, -s) * bend
        bent = jnp.where(depth > 0, z + jnp.where(from_low, s, -s) * bend, bent)
        is_bent = self.softness > 0
        x = jnp.where(self.is_bounded, jnp.where(is_bent, bent, x), z)
        log_slope = jnp.where(is_bent, jnp.minimum(depth, 0) - bend, log_slope)
        kept = rounded_to(frozen(jnp.clip(x, *floats.interior(self.low, self.high))), x)
        return kept, jnp.sum(jnp.where(self.is_bounded, log_slope, 0), axis=0)

    def outside(self, x: Array) -> Array:
        """The z of a point strictly inside."""
        has_low, has_high, low, high, s = self._parts()
        above, below = jnp.where(has_low, x - low, 1), jnp.where(has_high, high - x, 1)
        from_low = has_low & (~has_high | (above < below))
        depth = jnp.maximum(jnp.where(from_low, above, below) / s, jnp.finfo(x.dtype).tiny)
        bend = s * jnp.log(-jnp.expm1(-depth))
        z = jnp.where(
            self.softness > 0, x + jnp.where(from_low, bend, -bend), jnp.log(above) - jnp.log(below)
        )
        return jnp.where(self.is_bounded, z, x)

    def _parts(self) -> tuple[Array, ...]:
        """With finite stand-ins, so that no discarded branch spoils a derivative."""
        has_low, has_high = self.low > -np.inf, self.high < np.inf
        low = jnp.where(has_low, self.low, jnp.where(has_high, self.high - 1, 0))
        high = jnp.where(has_high, self.high, low + 1)
        return has_low, has_high, low, high, jnp.where(self.softness > 0, self.softness, 1)


def inside(box: Box | None, z: Array) -> tuple[Array, Array]:
    """`box.inside`, where None stands for no ends at all."""
    return (z, jnp.zeros(z.shape[1:], z.dtype)) if box is None else box.inside(z)


def outside(box: Box | None, x: Array) -> Array:
    """Likewise."""
    return x if box is None else box.outside(jnp.clip(x, *floats.interior(box.low, box.high)))
