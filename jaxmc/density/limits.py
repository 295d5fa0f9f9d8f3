"""How far along each ray the density can be evaluated, and the power law that continues it.

A formula is trusted over the whole range of the floats, with one exception. If it follows a power
law up to where a value inside it overflows or underflows, as -log1p(x^2) does, the power law is
taken to go on. A tail that the formula itself cuts off, by a `where`, stays cut off.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, vmap

from jaxmc.density.rays import Rays
from jaxmc.derivatives.rules import frozen
from jaxmc.formulas.rounding import BRINK, on_the_brink
from jaxmc.formulas.target import Target
from jaxmc.numerics import floats
from jaxmc.runtime import loops

# Ratios between probes of a power law. A long one averages out rounding, but a high power overflows
# soon after the density's own features end, and an anchor other than zero has few floats near it.
_STEPS, _SHORT_STEP = (2.0**16, 2.0**8, 2.0**4, 2.0), 4.0
_RETREAT = 4 * BRINK  # How far inside the last usable point a limit lies, at most.
_STEADY = 1e-3  # The most that the exponent of a power law may change from probe to probe.
_STEEPEST = 1e3  # Beyond this an exponent means only that the density is gone, and may overflow.
_RUNAWAY = 2.0  # A density that grows faster than this power is not coming down again.


def find_probes(target: Target, rays: Rays) -> Array:
    """Three distances for each limit of each ray: the limit, and two further in."""
    extent, inward = rays.extent, np.array([[1.0], [-1.0]], target.real)
    last = _last_finite(target, rays)
    steps = np.array(_STEPS, target.real)[:, None, None]
    retreats = np.minimum(_RETREAT, steps)
    ladders = last * np.stack([steps**0, *(retreats * steps**i for i in range(3))]) ** inward
    x, distance = rays.locate(jnp.clip(ladders, *extent))
    slopes = _exponents(target.unconfined(x), distance)
    straight = jnp.all(jnp.abs(jnp.diff(slopes, axis=0)) < _STEADY, axis=0)
    broke = vmap(vmap(lambda x: on_the_brink(target.function, x)))(x[0, 0])
    open_ended = jnp.stack([rays.anchor == 0, rays.length == np.inf])
    runaway = broke & (last != extent) & (-inward * slopes[0, 0] > _RUNAWAY)
    probes = extent * np.stack([_SHORT_STEP ** (inward * i) for i in range(3)])
    for i in reversed(range(len(_STEPS))):
        continued = straight[i] & broke & (last != extent)
        continued |= runaway | (straight[0] & (last == extent)) if i == 0 else False
        probes = jnp.where(open_ended & continued, ladders[1:, i], probes)
    return jnp.clip(probes, *extent)


def _last_finite(target: Target, rays: Rays) -> Array:
    """Towards each end of each ray, about the last distance at which the density is finite."""

    def halve(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        good, bad = state
        tried = jnp.where(number == 0, bad, floats.middle(good, bad))
        finite = jnp.isfinite(target.unconfined(rays.locate(tried)[0]))
        return jnp.where(finite, tried, good), jnp.where(finite, bad, tried)

    # The exponent and three more bits, so that even a high power is then on the brink.
    rounds = jnp.int32(jnp.finfo(target.real).nexp + 4)
    return loops.fori_loop(rounds, halve, (rays.extent[::-1], rays.extent))[0]


def _exponents(log_f: Array, distance: Array) -> Array:
    """The slopes of log(distance * density) between probes. NaN where two coincide."""
    steps = jnp.log(distance[1:] / distance[:-1])
    return jnp.where(
        steps != 0, 1 + jnp.diff(log_f, axis=0) / jnp.where(steps != 0, steps, 1), np.nan
    )


def with_limits(target: Target, rays: Rays, probes: Array, safe: Array | None = None) -> Rays:
    """Fit the power laws. For a derivative, `safe` is a point where all is finite."""
    x, distance = frozen(rays).locate(probes)
    log_f = frozen(target).unconfined(x)
    known = jnp.all(jnp.isfinite(log_f), axis=0) & (distance[0] != distance[1]) & (rays.length > 0)
    known &= jnp.stack([rays.length > 0, rays.length == np.inf])
    slopes = _exponents(jnp.where(known, log_f, 0), distance)
    drift = jnp.abs((slopes[1] - slopes[0]) / jnp.log(distance[1] / distance[0]))
    exponents = jnp.clip(slopes[0], -_STEEPEST, _STEEPEST)
    if safe is not None:
        gentle = known & (jnp.abs(slopes[0]) < _STEEPEST)
        live = target.unconfined(jnp.where(gentle, rays.following(x), safe))
        exponents = jnp.where(
            gentle, _exponents(jnp.where(gentle, live, 0), distance)[0], exponents
        )
    # Where the slope cannot be measured, take the density to be level inside and gone outside.
    return rays._replace(
        limits=probes[0],
        exponents=jnp.where(known, exponents, np.array([[1], [-_STEEPEST]], target.real)),
        drift=jnp.where(known & (distance[1] != distance[2]), drift, 0),
        heights=jnp.where(known, log_f[0] + jnp.log(distance[0]), -np.inf),
    )
