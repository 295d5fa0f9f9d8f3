"""Build the table of a density."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.density.fitting.hidden_mass import encloser_of
from jaxmc.density.fitting.mesh import Mesh, Whole, audit
from jaxmc.density.fitting.refinement import Refined, refine
from jaxmc.density.fitting.verdict import Verdict, judge
from jaxmc.density.limits import find_probes, with_limits
from jaxmc.density.panels import Panels, fit_inverse, rays_of, sample
from jaxmc.density.rays import Rays, bare_rays
from jaxmc.density.table import Table, masses_of
from jaxmc.derivatives.rules import frozen
from jaxmc.formulas.target import Target
from jaxmc.numerics import floats
from jaxmc.runtime import loops

_SPARE_ANCHORS = 2
_INSPECTED, _WINDOW = 8, 32  # Panels, and floats on each side of one.
_ABRUPT = 1 / 8  # At a pole or a jump, one float makes this share of the change in that window.


def default_tolerance(real: np.dtype) -> float:
    """The u-error that is aimed for."""
    return 1e-10 if real == np.float64 else 1e-6


def build_table(
    target: Target, points: Array, tolerance: Array, slots: int, strict: Array
) -> tuple[Table, Verdict]:
    """A table and how good it is, with no derivative. Unless `strict`, slight noise is excused."""
    target, points, tolerance = frozen((target, points, tolerance))
    encloser = encloser_of(target)

    @jax.jit
    def attempt(found: Array) -> tuple[Rays, Array, Refined]:
        rays = bare_rays(target, jnp.append(points, found))
        probes = find_probes(target, rays)
        rays = with_limits(target, rays, probes)
        return rays, probes, refine(target, rays, tolerance, slots, encloser)

    def next_attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Where narrow panels fail at a pole or a jump, start again with an anchor there."""
        _, found, count, _, _ = state
        rays, _, (mesh, *_) = result = attempt(found)
        summit, abrupt, coarse = _trouble(target, rays, mesh, tolerance)
        again = abrupt & (count < _SPARE_ANCHORS)
        found = jnp.where(again, found.at[count].set(summit), found)
        return result, found, count + 1, coarse, again

    # An anchor outside the support is ignored.
    none = jnp.full(_SPARE_ANCHORS, np.inf, target.real)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(attempt, none))
    start: Any = (blank, none, jnp.int32(0), jnp.bool_(False), jnp.bool_(True))
    (rays, probes, refined), found, _, coarse, _ = loops.while_loop(
        lambda state: state[-1], next_attempt, start
    )

    order = _order_of_x(rays, refined.mesh.panels)
    mesh = jax.tree.map(lambda x: x[order], refined.mesh)
    sampled, whole = sample(target, rays, mesh.panels), Whole.of(mesh, rays)
    masses = masses_of(rays, mesh.panels, sampled)
    heaviest = jnp.argmax(masses.mass)
    parted = (sampled.top == -np.inf) & (jnp.minimum(masses.below, masses.above) > tolerance)
    table = Table(
        panels=mesh.panels,
        masses=masses,
        inverse=fit_inverse(sampled.density)[0] * mesh.panels.span,
        found=found,
        probes=probes,
        safe=sampled.x[:, heaviest][jnp.argmax(sampled.density[:, heaviest])],
        width=whole.width,
        has_pole=jnp.any(jnp.isin(rays.anchor, found) & rays.has_pole),
        has_gap=jnp.any(parted & (mesh.panels.far - mesh.panels.near > 1e-6 * whole.width)),
    )
    refined = refined._replace(mesh=mesh)
    bounded = encloser is not None
    return table, judge(target, rays, refined, sampled, tolerance, strict, bounded, coarse)


def _trouble(
    target: Target, rays: Rays, mesh: Mesh, tolerance: Array
) -> tuple[Array, Array, Array]:
    """Look, float by float, around the worst panels that are too narrow to halve.

    Returns:
        The highest point near the worst pole or jump; whether there is one; and whether there
        are only steep slopes instead, which an anchor's power law would fit worse.
    """
    errors = audit(mesh, rays, Whole.of(mesh, rays), tolerance, mesh.stuck.size).error
    errors, worst = lax.top_k(jnp.where(mesh.stuck, errors, 0), _INSPECTED)
    ray, near, _ = (part[worst] for part in mesh.panels)
    starts = rays.anchor[ray] + rays.direction[ray] * near
    nearby = floats.step(starts[:, None], np.arange(-_WINDOW, _WINDOW + 1))
    heights = target(nearby)
    heights = jnp.where(jnp.isnan(heights), np.inf, heights)
    f = jnp.exp(heights - jnp.max(heights, axis=1, keepdims=True))
    gradual = jnp.all(jnp.abs(jnp.diff(f)) < _ABRUPT * (1 - jnp.min(f, 1, keepdims=True)), 1)
    failing = errors > tolerance / 4
    first = jnp.argmax(abrupt := failing & ~gradual)
    return nearby[first, jnp.argmax(heights[first])], abrupt[first], failing[0] & ~abrupt[first]


def _order_of_x(rays: Rays, panels: Panels) -> Array:
    """The slots from left to right, and then the free ones."""
    # By the sum of the ends' ranks, which differs even between panels of one float or none.
    place = sum(floats.to_rank(end) - floats.to_rank(jnp.ones_like(end)) for end in panels[1:])
    place = jnp.where(rays_of(rays, panels).direction > 0, place, -place)
    return jnp.lexsort((place, panels.ray))
