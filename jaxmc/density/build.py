"""Build the table of a density, and judge whether it keeps the promise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.bounds.enclose import can_enclose
from jaxmc.core import floats, loops
from jaxmc.core.gradients import frozen
from jaxmc.core.printing import show
from jaxmc.core.status import Report, Status, first_failure
from jaxmc.core.target import Target, explain_emptiness, explain_flaw
from jaxmc.density.mesh import Audit, Mesh, audit, refine
from jaxmc.density.panels import UNUSED, Panels, Sampled, fit_inverse, rays_of, sample
from jaxmc.density.rays import INTEGRABLE, Rays, make_rays
from jaxmc.density.table import Table, masses_of

_SPARE_ANCHORS = 2
_TAIL_SLACK = 30.0  # The mesh aims this much beyond the promise in the tails.
_FAINT = 1e-9  # A NaN is excused as overflow if it lies well outside all panels with this mass.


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
        has_gap=jnp.any(parted & (mesh.panels.far - mesh.panels.near > 1e-6 * _width(checked))),
    )
    return table, *_judge(target, rays, mesh, sampled, checked, tolerance)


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


def _width(checked: Audit) -> Array:
    return checked.bulk[1] - checked.bulk[0]


def _has_jump(panels: Panels, sampled: Sampled, checked: Audit, tolerance: Array) -> Array:
    """A jump leaves a tiny panel, away from the anchors, across which the density still changes."""
    share = (panels.far - panels.near) / jnp.minimum(_width(checked), panels.near)
    changes = jnp.min(sampled.log_f, axis=0) < sampled.top - 0.01
    dense = checked.mass * _width(checked) > 1e-4 * (panels.far - panels.near)
    return jnp.any((share > 0) & (share < 1e3 * jnp.maximum(tolerance, 1e-9)) & changes & dense)


def _judge(
    target: Target, rays: Rays, mesh: Mesh, sampled: Sampled, checked: Audit, tolerance: Array
) -> tuple[Array, Report]:
    # The mass past the limits rests on a power law, which is as uncertain as its exponent.
    exists = jnp.stack([rays.length > 0, rays.length == np.inf])
    decay = rays.exponents * np.array([[1], [-1]], target.real)
    level = jnp.where(exists, rays.heights - checked.log_total, -np.inf)
    divergent = (decay < INTEGRABLE) & (level > -60)
    # A density that grows at the far limit makes the total so large that it looks faint there.
    divergent = divergent.at[1].max(exists[1] & (decay[1] < -2))
    doubt = jnp.exp(level) / decay * jnp.minimum(rays.drift / decay**2, 1)
    doubt = jnp.where(decay >= INTEGRABLE, doubt, 0)
    limits = rays.anchor + rays.direction * rays.limits * np.array([[0], [1]], target.real)

    integrals = checked.mass * mesh.integral_error
    u_error = jnp.max(checked.error) + jnp.linalg.norm(integrals) + jnp.sum(doubt)
    kept = u_error <= tolerance + jnp.sum(checked.mass * mesh.noise)
    kept &= jnp.all((checked.excess < _TAIL_SLACK) | mesh.stuck) & ~jnp.any(mesh.fresh)

    x, heavy = sampled.x, checked.mass > _FAINT
    first, last = jnp.min(x, where=heavy, initial=np.inf), jnp.max(x, where=heavy, initial=-np.inf)
    among = (x > first - (last - first) / 4) & (x < last + (last - first) / 4)
    # Formulas also break down right beside an anchor, as 0 / 0 or 0 * inf.
    clear = jnp.abs(x - rays_of(rays, mesh.panels).anchor) > 1e-6 * jnp.minimum(_width(checked), 1)
    nothing = checked.log_total == -np.inf
    flawed = sampled.flawed & (mesh.panels.ray != UNUSED) & (nothing | (among & clear))
    # One bad float, such as sin(x) / x at 0, has no mass.
    flawed = flawed[:-1] & flawed[1:] & (x[:-1] != x[1:])
    status = first_failure(
        (~(target.low < target.high) | ~(tolerance > 0), Status.INVALID_ARGUMENT),
        (jnp.any(flawed) | nothing, Status.INVALID_DENSITY),
        (jnp.any(divergent), Status.UNBOUNDED),
        (~kept, Status.NOT_CONVERGED),
    )
    centre = jnp.where(nothing, 1, 0.5 * checked.bulk[0] + 0.5 * checked.bulk[1])
    flaw = x[:-1].ravel()[jnp.argmin(jnp.where(flawed, jnp.abs(x[:-1] - centre), np.inf))]
    worst = jnp.where(
        jnp.max(doubt) > jnp.max(checked.error),
        limits.ravel()[jnp.argmax(doubt)],
        x[0, jnp.argmax(checked.excess)],
    )
    worst = jnp.where(jnp.any(divergent), limits.ravel()[jnp.argmax(divergent)], worst)
    facts = {
        "x": jnp.where(status == Status.INVALID_DENSITY.value, flaw, worst),
        "flawed": jnp.any(flawed),
        "u_error": u_error,
        "tolerance": tolerance,
    }
    return u_error, Report(status, facts)


def explain(status: Status, facts: dict[str, Any]) -> str:
    """The message for a table that failed."""
    x = show(facts["x"])
    if status == Status.INVALID_ARGUMENT:
        return "A traced argument is invalid: the support is empty, or tolerance is not positive."
    if status == Status.INVALID_DENSITY and facts["flawed"]:
        return explain_flaw(facts["x"], "NaN or +inf")
    if status == Status.INVALID_DENSITY:
        return explain_emptiness(facts["x"], "name a point of it in points=")
    if status == Status.UNBOUNDED:
        return (
            f"The integral of the density is infinite: it diverges towards x = {x}. Check the "
            "formula, or pass a narrower support=."
        )
    return (
        f"from_density reached a u-error of {float(facts['u_error']):.2g} for a tolerance of "
        f"{float(facts['tolerance']):.2g}, and is least accurate near x = {x}. Name poles and "
        "jumps in points=, allow more panels=, loosen tolerance=, or enable x64 if the formula "
        "is noisy in float32."
    )
