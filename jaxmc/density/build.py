"""Build the table of a density."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.bounds.enclose import can_enclose
from jaxmc.core import floats, loops
from jaxmc.core.gradients import frozen
from jaxmc.core.status import Report
from jaxmc.core.target import Target
from jaxmc.density.mesh import Audit, Mesh, audit, refine
from jaxmc.density.panels import Panels, Sampled, fit_inverse, rays_of, sample
from jaxmc.density.rays import Rays, make_rays
from jaxmc.density.table import Table, masses_of
from jaxmc.density.verdict import judge

_SPARE_ANCHORS = 2


def default_tolerance(real: np.dtype) -> float:
    """The u-error that is promised."""
    return 1e-10 if real == np.float64 else 1e-6


def default_slots(real: np.dtype, hints: int) -> int:
    """A power of two, with room for the first scan of the rays of each hint."""
    return 2 ** int(np.ceil(np.log2((1024 if real == np.float64 else 512) + 96 * hints)))


def build_table(
    target: Target, points: Array, tolerance: Array, slots: int
) -> tuple[Table, Array, Report]:
    """(table, u-error, report). None of them has a derivative."""
    target, points, tolerance = frozen((target, points, tolerance))
    bounded = can_enclose(target.function)

    @jax.jit
    def attempt(found: Array) -> tuple[Rays, Mesh]:
        rays = make_rays(target, jnp.append(points, found))
        return rays, refine(target, rays, tolerance, slots, bounded)

    def next_attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Where panels as narrow as floats allow still fail, start again with an anchor there."""
        _, _, found, count, _ = state
        rays, mesh = attempt(found)
        trouble = jnp.where(mesh.stuck, audit(mesh, rays, tolerance).error, 0)
        again = (jnp.max(trouble) > tolerance / 4) & (count < _SPARE_ANCHORS)
        ray, near, _ = (part[jnp.argmax(trouble)] for part in mesh.panels)
        nearby = floats.step(rays.anchor[ray] + rays.direction[ray] * near, np.arange(-32, 33))
        heights = target(nearby)
        summit = nearby[jnp.argmax(jnp.where(jnp.isnan(heights), np.inf, heights))]
        return rays, mesh, jnp.where(again, found.at[count].set(summit), found), count + 1, again

    # An anchor outside the support is ignored.
    none = jnp.full(_SPARE_ANCHORS, np.inf, target.real)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(attempt, none))
    start: Any = (*blank, none, jnp.int32(0), jnp.bool_(True))
    rays, mesh, found, _, _ = loops.while_loop(lambda state: state[-1], next_attempt, start)

    order = _order_of_x(rays, mesh.panels)
    mesh = jax.tree.map(lambda x: x[order] if x.ndim else x, mesh)
    sampled, checked = sample(target, rays, mesh.panels), audit(mesh, rays, tolerance)
    masses = masses_of(rays, mesh.panels, sampled)
    heaviest = jnp.argmax(masses.mass)
    safe = sampled.x[:, heaviest][jnp.argmax(sampled.density[:, heaviest])]
    at_found = jnp.isin(rays.anchor, found) & (rays.length > 0)
    parted = (sampled.top == -np.inf) & (jnp.minimum(masses.below, masses.above) > tolerance)
    table = Table(
        panels=mesh.panels,
        masses=masses,
        inverse=fit_inverse(sampled.density)[0] * mesh.panels.span,
        found=found,
        safe=safe,
        has_jump=jnp.any(at_found) | _has_jump(mesh.panels, sampled, checked, tolerance),
        has_pole=jnp.any(at_found & (rays.exponents[0] < 0.95)),
        has_gap=jnp.any(parted & (mesh.panels.far - mesh.panels.near > 1e-6 * checked.width)),
    )
    return table, *judge(target, rays, mesh, sampled, checked, tolerance)


def _order_of_x(rays: Rays, panels: Panels) -> Array:
    """The slots from left to right, and then the free ones."""
    place = floats.to_rank(rays_of(rays, panels).direction * floats.middle(panels.near, panels.far))
    slots, count = place.size, rays.anchor.size
    if (count + 1) * slots**2 >= 2**31:
        return jnp.lexsort((place, panels.ray))
    # XLA sorts plain integers several times faster than pairs, so pack the keys and the slot.
    rank = jnp.searchsorted(jnp.sort(place, stable=False), place).astype(jnp.int32)
    key = (jnp.minimum(panels.ray, count) * slots + rank) * slots + jnp.arange(
        slots, dtype=jnp.int32
    )
    return jnp.sort(key, stable=False) % slots


def _has_jump(panels: Panels, sampled: Sampled, checked: Audit, tolerance: Array) -> Array:
    """A jump leaves a tiny panel, away from the anchors, across which the density still changes."""
    share = (panels.far - panels.near) / jnp.minimum(checked.width, panels.near)
    changes = jnp.min(sampled.log_f, axis=0) < sampled.top - 0.01
    dense = checked.mass * checked.width > 1e-4 * (panels.far - panels.near)
    return jnp.any((share > 0) & (share < 1e3 * jnp.maximum(tolerance, 1e-9)) & changes & dense)
