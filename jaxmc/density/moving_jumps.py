"""The part of a derivative that autodiff leaves out: the mass that a moving jump sweeps over.

If f rises by J at a border that moves by dx, the mass there changes by -J dx. Between two nodes, J
is the change in f that its slope does not explain, which also holds for many small steps. The
border's motion comes from the comparison, floor or index in the formula that is nearest to turning.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmc.density.panels import UNUSED, Panels, Sampled, apply, rays_of, rule_for
from jaxmc.density.rays import Rays
from jaxmc.derivatives.rules import frozen, jvp_of_perturbed, nan_gradient_if
from jaxmc.formulas.borders import margins
from jaxmc.formulas.dependence import has_borders, has_hidden_borders
from jaxmc.formulas.target import Target
from jaxmc.numerics import floats

_NEARBY = 1e-4  # Of the bulk's width: how far rounding may put a border from its jump.
_BESIDE_A_POLE = 1e-3  # Likewise: where f is too steep for its changes to mean anything.
_PLAIN, _HEAVY = 0.02, 2e-3  # A sure jump is this share of f, and of f's mean over the bulk.


class Swept(NamedTuple):
    """Masses that are zero, with the derivatives that moving jumps add.

    Attributes:
        within: Up to each node of each panel.
        before: Between each panel and the one to its left.
        unknown: Whether there is a jump whose motion cannot be told.
    """

    within: Array
    before: Array
    unknown: Array


def sweep(
    target: Target,
    rays: Rays,
    panels: Panels,
    sampled: Sampled,
    scales: tuple[Array, Array, Array],
    perturbed: list[bool],
) -> Swept:
    """`scales` are the log normaliser, the width of the bulk, and a point where all is finite."""
    (log_total, width, safe), own, sampled = scales, rays_of(rays, panels), frozen(sampled)
    rightward, length = own.direction > 0, panels.far - panels.near
    near_pole = own.has_pole & (panels.near < _BESIDE_A_POLE * width)
    usable = (panels.ray != UNUSED) & ~near_pole

    def seam(values: Array) -> tuple[Array, Array]:
        """At the last node of the panel to the left, and at this panel's first."""
        last = jnp.where(rightward, values[-1], values[0])
        return jnp.roll(last, 1), jnp.where(rightward, values[0], values[-1])

    f = jnp.exp(sampled.log_f - log_total)
    explained = apply(rule_for(f.dtype).to_integrals, f * (sampled.power * panels.span))
    inner = own.direction * jnp.diff(f - explained, axis=0)
    jump = jnp.concatenate([inner, (seam(f)[1] - seam(f)[0])[None]])
    # In a panel of a few floats the nodes repeat, and the steps between them are not the law's.
    resolved = usable & (length > 0) & (sampled.x[0] != sampled.x[-1])
    joined = usable & jnp.roll(usable, 1) & (jnp.arange(usable.size) > 0)
    counts = jnp.concatenate([jnp.broadcast_to(resolved, inner.shape), joined[None]])
    jump = jnp.where(counts & jnp.isfinite(jump), jump, 0)
    height = jnp.concatenate([jnp.maximum(f[:-1], f[1:]), jnp.maximum(*seam(f))[None]])
    sure = (jnp.abs(jump) > _PLAIN * height) & (jnp.abs(jump) * width > _HEAVY)

    x = jnp.concatenate([0.5 * sampled.x[:-1] + 0.5 * sampled.x[1:], seam(sampled.x)[1][None]])
    gaps = jnp.concatenate([jnp.abs(jnp.diff(sampled.x, axis=0)), 0 * length[None]])
    x, gaps = jnp.where(jump != 0, x, safe), gaps + 64 * floats.spacing(x)
    moving, fixed, shift = _nearest_borders(target, x, width, perturbed)
    nearby = jnp.minimum(moving, fixed) <= jnp.maximum(length, _NEARBY * width) + gaps
    shift = jnp.where(nearby & (moving <= fixed), shift, 0) - (own.following(x) - x)
    swept = jnp.where(nearby | sure, -jump, 0) * shift
    swept += _first_order_only(sure & (frozen(own.anchor) != x) & (panels.near > gaps), shift)
    tied = jnp.maximum(moving, fixed) <= gaps
    unknown = jnp.any(sure & (tied | ~nearby))
    if has_hidden_borders(target.function, perturbed):  # A loop may make many small steps.
        unknown |= jnp.sum(jnp.where(nearby, 0, jnp.abs(jump))) * width > _PLAIN
    return Swept(jnp.pad(jnp.cumsum(swept[:-1], axis=0), ((1, 0), (0, 0))), swept[-1], unknown)


def _nearest_borders(
    target: Target, x: Array, unit: Array, perturbed: list[bool]
) -> tuple[Array, Array, Array]:
    """The distances to the nearest moving and fixed borders, and the first one's displacement."""
    if not has_borders(target.function):
        return x + np.inf, x + np.inf, jnp.zeros_like(x)

    def at(x: Array) -> tuple[Array, Array, Array]:
        still = frozen(target.function)
        value, slope = jax.jvp(lambda x: margins(still, x, perturbed)[0], (x,), (unit,))
        distance = jnp.abs(value / slope) * unit
        distance = jnp.where(jnp.isfinite(slope) & (distance < np.inf), distance, np.inf)
        live, moves = margins(target.function, x, perturbed)
        fixed = jnp.min(distance[~moves], initial=np.inf)
        if not moves.any():
            return x + np.inf, fixed, jnp.zeros_like(x)
        moving = distance[moves]
        chosen = (jnp.arange(moving.size) == jnp.argmin(moving)) & (moving < np.inf)
        change = jnp.sum(jnp.where(chosen, live[moves], 0))
        slope = jnp.where(jnp.any(chosen), jnp.sum(jnp.where(chosen, slope[moves], 0)), 1)
        return moving.min(), fixed, (frozen(change) - change) * (unit / slope)

    return jax.vmap(jax.vmap(at))(x)


def pole_moves(target: Target, rays: Rays, probes: Array, perturbed: list[bool]) -> Array:
    """Whether a pole at an anchor that stays put, inside the support, is not tied to that anchor.

    If so, a parameter's effect on log f grows as 1 / distance, where a logarithm is usual.
    """
    fn, x = target.function, rays.locate(probes[:2, 0])[0]
    tangents = [
        jnp.full_like(value, 1 / (i + np.pi)) if moves else SymbolicZero(jax.typeof(value))
        for i, (value, moves) in enumerate(zip(fn.captured, perturbed, strict=True))
    ]
    effect = jvp_of_perturbed(
        lambda captured: replace(target, function=replace(fn, captured=captured)).unconfined(x),
        fn.captured,
        tangents,
    )[1]
    interior = (rays.anchor > target.low) & (rays.anchor < target.high)
    return jnp.any(rays.has_pole & interior & ~(jnp.abs(effect[0]) <= 2 * jnp.abs(effect[1]) + 1))


@jax.custom_jvp
def _first_order_only(condition: Array, shift: Array) -> Array:
    """Zero, with a zero derivative, and a second derivative that is NaN where `condition` holds."""
    return jnp.zeros_like(shift)


@_first_order_only.defjvp
def _first_order_only_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    condition, shift = primals
    zero = jnp.where(condition, nan_gradient_if(condition, shift), 0)
    return _first_order_only(*primals), zero * tangents[1]
