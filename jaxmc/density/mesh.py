"""Adaptive refinement: keep halving the panels that are furthest from the accuracy they need."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import floats, loops
from jaxmc.core.stream import take_from
from jaxmc.core.target import Target
from jaxmc.density import hidden
from jaxmc.density.panels import UNUSED, Panels, fit_inverse, integral_error, sample
from jaxmc.density.rays import Rays
from jaxmc.special.series import by_precision

_SPLITS = 16  # In each round.
_LADDER = (-20, -11, -7, -5, -3, -1, 1, 3, 5, 7, 9, 14, 20, 30)  # First cuts, in log(distance).
_BULK = 1e-4  # Between the outermost panels with this mass, no tail probability is smaller.
_SUSPECT_SLOTS = 0.6  # The share of the slots that may be spent before needles stop being sought.
_NEGLIGIBLE_NEEDLE = 0.01  # As a share of the tolerance.


class Mesh(NamedTuple):
    """Panels in slots, with what is known of each. Errors are shares of the panel's mass.

    Attributes:
        hidden: The log of the mass that its slopes suggest the nodes have missed.
        suspected: The same by interval bounds, which may be far too high.
        noise: The relative rounding error of the density's values.
        stuck: Whether it is too narrow to halve.
        fresh: Whether it has yet to be evaluated.
        used: How many slots are taken; None for a few panels on their way in.
    """

    panels: Panels
    log_mass: Array
    integral_error: Array
    inverse_error: Array
    hidden: Array
    suspected: Array
    noise: Array
    stuck: Array
    fresh: Array
    used: Any


class Audit(NamedTuple):
    """For each panel, as shares of the total: its mass, its error, and error over allowance."""

    mass: Array
    error: Array
    excess: Array
    log_total: Array
    bulk: tuple[Array, Array]

    @property
    def width(self) -> Array:
        """The distance across the bulk of the mass."""
        return self.bulk[1] - self.bulk[0]


def audit(mesh: Mesh, rays: Rays, tolerance: Array) -> Audit:
    """Hold each panel to the tolerance, and a panel in a tail also to a share of its own mass."""
    relative, rarest = by_precision(mesh.log_mass, (1e-4, 1e-10), (1e-6, 1e-11))
    relative = jnp.maximum(relative, tolerance)
    log_total = jax.nn.logsumexp(jnp.maximum(mesh.log_mass, mesh.hidden))
    scale = jnp.where(jnp.isfinite(log_total), log_total, 0)
    mass = jnp.exp(mesh.log_mass - scale)
    anchor, direction = (take_from(part, mesh.panels.ray) for part in (rays.anchor, rays.direction))
    x = anchor + direction * mesh.panels.near
    first = jnp.min(x, where=mass > _BULK, initial=np.inf)
    last = jnp.max(x, where=mass > _BULK, initial=-np.inf)
    least_tail = jnp.maximum(mass, jnp.where((x > first) & (x < last), _BULK, rarest))
    error = mass * (mesh.integral_error + 2 * mesh.inverse_error) + jnp.exp(mesh.hidden - scale)
    allowed = jnp.minimum(relative * least_tail, tolerance / 4)
    # Errors of the integrals add up over the panels, in squares.
    for_integral = tolerance * jnp.maximum(1 / 32, jnp.sqrt(mass) / 2)
    noise = mesh.noise * mass
    excess = jnp.maximum(
        error / (allowed + 4 * noise), mass * mesh.integral_error / (for_integral + noise)
    )
    return Audit(mass, error, excess, log_total, (first, last))


def refine(target: Target, rays: Rays, tolerance: Array, slots: int, bounded: bool) -> Mesh:
    """A mesh that meets the tolerance if `slots` panels can. If `bounded`, seek needles too."""

    def priorities(mesh: Mesh) -> Array:
        """Positive for the panels to halve: first new ones, then inaccurate, then suspect."""
        found = audit(mesh, rays, tolerance)
        priority = jnp.where(found.excess > 1, 1 + jnp.log(found.excess).clip(max=1e3), 0)
        if bounded:
            doubt = mesh.suspected - found.log_total - jnp.log(_NEGLIGIBLE_NEEDLE * tolerance)
            worth = (doubt > 0) & (mesh.used < _SUSPECT_SLOTS * slots) & (priority == 0)
            priority = jnp.where(worth, 1 - 1 / (2 + jnp.log1p(doubt.clip(max=1e6))), priority)
        return jnp.where(mesh.fresh, 1e4, jnp.where(mesh.stuck, 0, priority)).astype(jnp.float32)

    def halve(state: tuple[Mesh, Array]) -> tuple[Mesh, Array]:
        mesh, priority = state
        priority, chosen = lax.top_k(priority, _SPLITS)
        ray, near, far = (part[chosen] for part in mesh.panels)
        middle = jnp.where(far < 2 * near, near + (far - near) / 2, jnp.sqrt(near) * jnp.sqrt(far))
        middle = jnp.clip(middle, near, far)
        divides = (priority > 0) & (middle > near) & (middle < far)
        middle = jnp.where(divides, middle, far)
        second = jnp.where(divides, mesh.used + jnp.cumsum(divides, dtype=jnp.int32) - 1, slots)
        first = jnp.where((priority > 0) & (~divides | (second < slots)), chosen, slots)
        children = Panels(jnp.tile(ray, 2), jnp.append(near, middle), jnp.append(middle, far))
        known = _examine(target, rays, children, bounded)
        known = known._replace(stuck=known.stuck | jnp.tile(~divides, 2))
        places = jnp.append(first, second)  # Writes past the end are dropped.
        used = mesh.used + jnp.sum(divides, dtype=jnp.int32)
        mesh = jax.tree.map(
            lambda old, new: old.at[places].set(new), mesh._replace(used=None), known
        )
        mesh = mesh._replace(used=used)
        return mesh, priorities(mesh)

    start = _first_mesh(rays, slots)
    return loops.while_loop(
        lambda state: (jnp.max(state[1]) > 0) & (state[0].used < slots),
        halve,
        (start, 1e4 * start.fresh.astype(jnp.float32)),
    )[0]


def _first_mesh(rays: Rays, slots: int) -> Mesh:
    real, count = rays.anchor.dtype, rays.anchor.size
    info, safe = jnp.finfo(real), floats.square_safe(real)
    start, stop = 2 * info.tiny, jnp.minimum(rays.length, info.max / 4)[:, None]
    ladder = np.array([start, 1 / safe, *np.exp(_LADDER), safe], real)
    edges = jnp.concatenate([jnp.broadcast_to(ladder, (count, ladder.size)), stop / 20, stop], 1)
    edges = jnp.pad(jnp.sort(jnp.clip(edges, start, stop), axis=1), ((0, 0), (1, 1)), mode="edge")
    near, far = edges[:, :-1], edges[:, 1:]
    real_panel = (far > near).at[:, 0].set(True).at[:, -1].set(rays.length == np.inf)
    real_panel = (real_panel & (rays.length > start)[:, None]).ravel()
    places = jnp.where(real_panel, jnp.cumsum(real_panel, dtype=jnp.int32) - 1, slots)
    ray = np.repeat(np.arange(count, dtype=np.int32), near.shape[1])
    zeros = jnp.zeros(slots, real)
    panels = Panels(
        jnp.full(slots, UNUSED, jnp.int32).at[places].set(ray),
        *((zeros + 1).at[places].set(end.ravel()) for end in (near, far)),
    )
    nothing, used = zeros - np.inf, jnp.sum(real_panel, dtype=jnp.int32)
    return Mesh(
        panels=panels,
        log_mass=nothing,
        integral_error=zeros,
        inverse_error=zeros,
        hidden=nothing,
        suspected=nothing,
        noise=zeros,
        stuck=zeros > 0,
        fresh=panels.ray != UNUSED,
        used=used,
    )


def _examine(target: Target, rays: Rays, panels: Panels, bounded: bool) -> Mesh:
    sampled = sample(target, rays, panels)
    grain = floats.spacing(sampled.x[-1])
    # Next to an anchor the power law between floats is known, so halving still helps there.
    stuck = (panels.far - panels.near <= 8 * grain) & (panels.near > 64 * grain)
    missed = hidden.by_slopes(sampled, panels.span)
    size = jnp.abs(jnp.where(sampled.top == -np.inf, 0, sampled.top))
    return Mesh(
        panels=panels,
        log_mass=sampled.top + sampled.rest,
        integral_error=integral_error(sampled.density),
        inverse_error=jnp.where(panels.span > 0, fit_inverse(sampled.density)[1], 0),
        hidden=jnp.where(stuck, -np.inf, missed),
        suspected=hidden.by_bounds(target, sampled) if bounded else jnp.full_like(missed, -np.inf),
        noise=jnp.finfo(target.real).eps * size,
        stuck=stuck,
        fresh=jnp.zeros_like(stuck),
        used=None,
    )
