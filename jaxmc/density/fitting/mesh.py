"""Panels in slots: what is known of each, and how that compares with the accuracy it needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.density.fitting import hidden_mass
from jaxmc.density.fitting.hidden_mass import Encloser
from jaxmc.density.panels import (
    CLEAR_OF_THE_ANCHOR,
    UNUSED,
    Panels,
    Sampled,
    fit_inverse,
    integral_error,
    rule_for,
    sample,
)
from jaxmc.density.rays import Rays
from jaxmc.formulas.dependence import has_borders
from jaxmc.formulas.noise import noise_over
from jaxmc.formulas.rounding import Noise
from jaxmc.formulas.target import Target
from jaxmc.numerics.series import by_precision
from jaxmc.streams.stream import take_from

_LADDER = (-41, -20, -11, -7, -5, -3, -1, 1, 3, 5, 7, 9, 14, 20, 30, 41)  # Cuts, in log(distance).
_BULK = 1e-4  # Between the outermost panels with this mass, no tail probability is smaller.
# How many deviations of noise a panel's two error estimates may show without being halved.
NOISE_IN_ERROR, _NOISE_IN_INTEGRAL = 8.0, 3.0


class Mesh(NamedTuple):
    """Panels with what is known of each. Errors and noise are shares of the panel's mass.

    Attributes:
        hidden: The log of the mass that its slopes suggest the nodes have missed.
        suspected: The most that interval bounds allow them to have missed, which may be far more.
        stuck: Whether it is too narrow to halve.
        fresh: Whether it has yet to be evaluated.
    """

    panels: Panels
    log_mass: Array
    integral_error: Array
    inverse_error: Array
    hidden: Array
    suspected: Array
    noise: Noise
    stuck: Array
    fresh: Array


class Whole(NamedTuple):
    """The log of the total mass, and the ends of its bulk."""

    log_total: Array
    first: Array
    last: Array

    @staticmethod
    def of(mesh: Mesh, rays: Rays) -> "Whole":
        """As far as the mesh knows."""
        log_total = jax.nn.logsumexp(jnp.maximum(mesh.log_mass, mesh.hidden))
        x, heavy = _starts(mesh, rays), mesh.log_mass > log_total + np.log(_BULK).astype(np.float32)
        first, last = (
            jnp.min(x, where=heavy, initial=np.inf),
            jnp.max(x, where=heavy, initial=-np.inf),
        )
        return Whole(log_total, first, last)

    @property
    def width(self) -> Array:
        """The distance across the bulk of the mass."""
        return self.last - self.first


class Audit(NamedTuple):
    """For each panel, as shares of the total: its mass, its error, and error over allowance."""

    mass: Array
    error: Array
    excess: Array


def audit(mesh: Mesh, rays: Rays, whole: Whole, tolerance: Array, slots: int) -> Audit:
    """Hold each panel to the tolerance, and a panel in a tail also to a share of its own mass."""
    relative, rarest = by_precision(mesh.log_mass, (1e-4, 1e-10), (1e-6, 1e-11))
    relative = jnp.maximum(relative, tolerance)
    scale = jnp.where(jnp.isfinite(whole.log_total), whole.log_total, 0)
    mass, x = jnp.exp(mesh.log_mass - scale), _starts(mesh, rays)
    least_tail = jnp.maximum(mass, jnp.where((x > whole.first) & (x < whole.last), _BULK, rarest))
    error = mass * (mesh.integral_error + 2 * mesh.inverse_error) + jnp.exp(mesh.hidden - scale)
    allowed = jnp.minimum(relative * least_tail, tolerance / 4)
    # Errors of the integrals add up over the panels, in squares.
    for_integral = tolerance * jnp.maximum((4 * slots) ** -0.5, jnp.sqrt(mass) / 3)
    noise = mesh.noise.total * mass
    excess = jnp.maximum(
        error / (allowed + NOISE_IN_ERROR * noise),
        mass * mesh.integral_error / (for_integral + _NOISE_IN_INTEGRAL * noise),
    )
    return Audit(mass, error, excess)


def _starts(mesh: Mesh, rays: Rays) -> Array:
    anchor, direction = (take_from(part, mesh.panels.ray) for part in (rays.anchor, rays.direction))
    return anchor + direction * mesh.panels.near


def first_mesh(rays: Rays, slots: int) -> Mesh:
    """A ladder of panels along each ray, none of them evaluated."""
    real, count = rays.anchor.dtype, rays.anchor.size
    start, stop = 2 * jnp.finfo(real).tiny, rays.extent[1][:, None]
    ladder = jnp.broadcast_to(np.array([start, *np.exp(_LADDER)], real), (count, len(_LADDER) + 1))
    edges = jnp.concatenate([ladder, rays.limits.T, stop / 20, stop], axis=1)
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
    return Mesh(
        panels=panels,
        log_mass=zeros - np.inf,
        integral_error=zeros,
        inverse_error=zeros,
        hidden=zeros - np.inf,
        suspected=zeros - np.inf,
        noise=Noise(zeros, zeros, zeros),
        stuck=zeros > 0,
        fresh=panels.ray != UNUSED,
    )


def examine(target: Target, rays: Rays, panels: Panels, encloser: Encloser | None) -> Mesh:
    """Evaluate some panels. Given an `encloser`, also by interval arithmetic."""
    sampled = sample(target, rays, panels)
    grain = jnp.finfo(target.real).eps * (jnp.abs(sampled.x[-1]) / panels.near)  # In span.
    # Next to an anchor the power law between floats is known, so halving still helps there.
    clear = (CLEAR_OF_THE_ANCHOR * grain < 1) & (panels.span > 0)
    narrowest = 1.5 if has_borders(target.function) else 8  # A cut may yet land on a kink.
    stuck = (panels.span <= narrowest * grain) & clear
    rounding = jnp.where(clear, grain / panels.span, 0) * jnp.where(stuck, 1, 0.25)  # Of x.
    inverse_error = jnp.maximum(fit_inverse(sampled.density)[1] - rounding, 0)
    missed = hidden_mass.by_slopes(sampled, panels.span)
    suspected = (
        hidden_mass.by_bounds(encloser, sampled) if encloser else jnp.full_like(missed, -np.inf)
    )
    # Tangents overshoot wildly where ripples are finer than the nodes, and bounds know better.
    missed = jnp.minimum(missed, suspected) if encloser else missed
    return Mesh(
        panels=panels,
        log_mass=sampled.top + sampled.rest + jnp.log(panels.near),
        integral_error=integral_error(sampled.density),
        inverse_error=jnp.where(panels.span > 0, inverse_error, 0),
        hidden=jnp.where(stuck, -np.inf, missed),
        suspected=suspected,
        noise=_mean_noise(target, sampled),
        stuck=stuck,
        fresh=jnp.zeros_like(stuck),
    )


def _mean_noise(target: Target, sampled: Sampled) -> Noise:
    """Over each panel's mass, from every second node."""
    x, weights = sampled.x[1::2], rule_for(target.real).to_integrals[-1][1::2, None]
    weights = weights / weights.sum() * jnp.where(sampled.log_f > -np.inf, sampled.density, 0)[1::2]
    return jax.tree.map(
        lambda noise: jnp.sum(weights * jnp.minimum(noise.reshape(x.shape), 1), axis=0),
        noise_over(target, x.ravel()),
    )
