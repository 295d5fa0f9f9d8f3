"""The finished tables of a density, and how a CDF, a quantile and a draw are read from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.compiled import lenient
from jaxmc.core.gradients import frozen, is_perturbed, jvp_of_perturbed, nan_tangent_where
from jaxmc.core.jumps import jumps_can_move
from jaxmc.core.stream import take_from
from jaxmc.core.target import Target
from jaxmc.density.panels import (
    UNUSED,
    Panels,
    Sampled,
    apply,
    polynomial,
    rays_of,
    rule_for,
    sample,
)
from jaxmc.density.rays import Rays, make_rays
from jaxmc.special.series import expm1_minus_x


class Masses(NamedTuple):
    """The CDF. A panel starts at `anchor + start`, and runs away from the anchor.

    Attributes:
        below: The mass of all panels to the left of each.
        above: The mass of all panels to the right of each.
        series: Chebyshev coefficients, in v, of the share of the panel's mass passed.
    """

    mass: Array
    below: Array
    above: Array
    series: Array
    anchor: Array
    start: Array
    log_normalizer: Array


class Table(NamedTuple):
    """Panels in the order of x, with everything computed on them. It has no derivative.

    Attributes:
        inverse: For each panel, the coefficients of log(distance / near) in the share passed.
        found: Anchors that were added at poles or jumps.
        safe: A point in the bulk of the mass.
        has_jump: Whether the density jumps somewhere that is not a hint or an end.
        has_pole: Whether it has a pole at such a place.
        has_gap: Whether there is mass on both sides of a stretch with none.
    """

    panels: Panels
    masses: Masses
    inverse: Array
    found: Array
    safe: Array
    has_jump: Array
    has_pole: Array
    has_gap: Array


def masses_of(rays: Rays, panels: Panels, sampled: Sampled) -> Masses:
    """Normalise the panels and add them up from both ends."""
    heaviest = jnp.argmax(sampled.top + sampled.rest)
    top, rest = frozen((sampled.top[heaviest], sampled.rest[heaviest]))
    mass = jnp.exp((sampled.top - top) + (sampled.rest - rest))
    total = jnp.sum(mass)
    mass, own = mass / total, rays_of(rays, panels)
    return Masses(
        mass=mass,
        below=jnp.pad(jnp.cumsum(mass)[:-1], (1, 0)),
        above=jnp.pad(lax.cumsum(mass, reverse=True)[1:], (0, 1)),
        series=apply(rule_for(mass.dtype).to_integral_series, sampled.density),
        anchor=own.anchor,
        start=own.direction * panels.near * own.stretch(),
        log_normalizer=top + (rest + jnp.log(total)),
    )


def resample(target: Target, points: Array, table: Table) -> tuple[Rays, Sampled]:
    """The density on the table's panels again, as a differentiable function of its inputs."""
    rays = make_rays(target, jnp.append(points, table.found), table.safe)
    return rays, sample(target, rays, table.panels, table.safe)


@jax.custom_jvp
def live_masses(target: Target, points: Array, table: Table) -> Masses:
    """The table's masses, with their derivatives, which are computed only when asked for."""
    return table.masses


@lenient
def _live_masses_jvp(primals: Any, tangents: Any) -> tuple[Masses, Masses]:
    table = frozen(primals[2])

    def recompute(inputs: tuple[Target, Array]) -> Masses:
        rays, sampled = resample(*inputs, table)
        return masses_of(rays, table.panels, sampled)

    dots = jvp_of_perturbed(recompute, primals[:2], tangents[:2])[1]
    moving = [is_perturbed(tangent) for tangent in tangents[0].function.captured]
    if any(moving):
        unseen = table.has_pole | (table.has_jump & jumps_can_move(primals[0].function, moving))
        poison = nan_tangent_where(unseen, tangents[0].function, table.safe.dtype)
        dots = jax.tree.map(lambda dot: dot + poison, dots)
    return live_masses(*primals), dots


live_masses.defjvp(_live_masses_jvp, symbolic_zeros=True)


def tails(panels: Panels, masses: Masses, x: Array) -> tuple[Array, Array]:
    """The CDF and the survival function."""
    still = frozen(masses)
    left = still.anchor + jnp.where(still.start > 0, panels.near, -panels.far)
    left = lax.cummax(jnp.where(panels.ray == UNUSED, np.inf, left))
    i = jnp.maximum(jnp.searchsorted(left, frozen(x)) - 1, 0)
    start, span, rightward = masses.start[i], panels.span[i], still.start[i] > 0
    beyond = ((x - masses.anchor[i]) - start) / start
    within = (span > 0) & (beyond > -0.5) & jnp.isfinite(beyond)
    v = jnp.log1p(jnp.where(within, beyond, 0)) / jnp.where(within, span, 1)
    within &= (v > -0.01) & (v < 1.01)  # Rounding may put x just outside its panel.
    t = jnp.where(within, 2 * v - 1, 0)
    first = second = jnp.zeros_like(t)
    for row in masses.series[:0:-1]:  # Clenshaw's recurrence.
        first, second = row[i] + 2 * t * first - second, first
    passed = jnp.where(within, masses.series[0][i] + t * first - second, beyond > 0)
    parts = masses.mass[i] * passed, masses.mass[i] * (1 - passed)
    lower = masses.below[i] + jnp.where(rightward, *parts)
    upper = masses.above[i] + jnp.where(rightward, *parts[::-1])
    lower, upper = jnp.maximum(lower, 0), jnp.maximum(upper, 0)
    return jnp.where(lower <= upper, lower, 1 - upper), jnp.where(lower <= upper, 1 - lower, upper)


def quantile(table: Table, p: Array, q: Array) -> Array:
    """The quantile at p = 1 - q, counted from the nearer end."""
    masses, lower = table.masses, p <= q
    from_left = jnp.searchsorted(masses.below, p) - 1
    i = jnp.where(lower, from_left, jnp.searchsorted(-masses.above, -q, side="right"))
    share = jnp.where(lower, p - masses.below[i], q - masses.above[i]) / masses.mass[i]
    share = jnp.clip(jnp.nan_to_num(share), 0, 1)
    return point_in(table, i, jnp.where(lower == (masses.start[i] > 0), share, 1 - share))


def point_in(table: Table, panel: Array, share: Array) -> Array:
    """The point by which this share of a panel's mass has passed, going outward."""
    growth = polynomial([take_from(row, panel) for row in table.inverse], share)
    start = take_from(table.masses.start, panel)
    return take_from(table.masses.anchor, panel) + (
        start + start * (growth + expm1_minus_x(growth))
    )
