"""The boundary terms of a statistic h under a density f, or the refusal that stands for them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.formulas import dependence, steps
from jaxmc.jumps import boundary_terms, vector_search
from jaxmc.jumps.boundary_terms import Terms
from jaxmc.jumps.moving_function import (
    Moving,
    density_jumps,
    drift,
    jump_sizes,
    twice_mapped,
    variation,
)
from jaxmc.jumps.scalar_terms import Line, Setting
from jaxmc.jumps.vector_search import Lines

STATISTIC = steps.POINT | steps.DRAW | steps.SURROGATES
_OUT_OF_THE_WAY = 20.0  # How far log f must be below that at every draw, for a jump not to count.
_POLE_RISE = 0.1  # Of log f, over the last two reaches before an edge.


def terms_of(setting: Setting) -> Terms | None:
    """None if the programs show that no jump can move."""
    h, f, point = setting[:3]
    fixed_too = setting.cdf is not None
    of_h = h.passed_through(point)
    of_f = f.passed_through(point) if f is not None and setting.by_score else 0
    h_matters = of_h & (dependence.STEP if fixed_too else dependence.MOVING)
    if not h_matters and not of_f & dependence.MOVING:
        return None
    hidden_h = bool(of_h & (dependence.HIDDEN if fixed_too else dependence.HIDDEN_MOVING))
    hidden_f, parts = bool(of_f & dependence.HIDDEN_MOVING), []
    on_a_line = point.size == 1 and f is not None
    draws, velocities = setting.draws(), None
    if setting.velocities is not None and not on_a_line:
        draws, velocities = setting.velocities()
    lines = vector_search.lines_through(draws, velocities)
    line = Line(setting, jnp.sort(draws[:, 0])) if on_a_line else None
    if h_matters and _has_margins(h, point, 0 if fixed_too else steps.PARAMETER):
        parts.append(line.of_statistic() if line else _statistic_refusal(setting, lines))
    if f is not None and of_f & dependence.MOVING and _has_margins(f, point, steps.PARAMETER):
        parts.append(line.of_density() if line else _density_refusal(f, lines, False))
    if hidden_h:
        parts.append(_statistic_refusal(setting, lines, True))
    if f is not None and hidden_f:
        parts.append(_density_refusal(f, lines, True))
    return functools.reduce(Terms.plus, parts) if parts else None


def simulator_terms(composite: Moving, keys: Array, real: Any) -> Terms | None:
    """For a function of (1 + nudge, key), which gives the statistic of a simulator's draws."""
    point = jax.ShapeDtypeStruct((1,), real)
    passed, parts = composite.passed_through(point, keys[0]), []
    start = jnp.ones((len(keys), 1), real)
    if passed & dependence.STEP and _has_margins(composite, point, steps.DRAW, keys[0]):
        lines = vector_search.lines_in_parameters(composite, keys, real)
        parts.append((lines, *vector_search.cross_borders(composite, lines, steps.DRAW)))
    if not parts and not passed & dependence.HIDDEN:
        return None
    size = variation(jax.vmap(composite.still)(start, keys))
    if passed & dependence.HIDDEN:
        lines = Lines(start, 0.5 ** (1 + jnp.arange(len(keys))[:, None] % 8).astype(real), (keys,))
        parts.append((lines, vector_search.cross_leaps(composite, lines, size), start[:, 0] > 0))

    def leaps(lines: Lines, around: Array, moves: Array) -> Array:
        # Branches that meet only at the true parameters come apart as fast as they change.
        values = vector_search.values_at(composite, lines, around)
        parted = 4 * drift(values) * jnp.abs((around[1] - 1) / (around[1] - around[0]))
        noise = parted + vector_search.noise_in(values, size)
        return (jump_sizes(values, size, noise) != 0) & moves[:, None]

    found = [leaps(*part) for part in parts]
    return Terms.refusal(boundary_terms.SIMULATED, functools.reduce(jnp.logical_or, found), start)


def _has_margins(fn: Moving, point: Any, needs: int, *extra: Any) -> bool:
    marks = jax.eval_shape(fn.survey, fn.still, point, *extra).marks
    return bool(np.any(marks & needs == needs))


def _in_the_way(f: Moving, lines: Lines, log_f: Array) -> Array:
    lowest = jnp.min(jax.vmap(f.still)(lines.start))
    return log_f.max(0) > lowest - _OUT_OF_THE_WAY


def _statistic_refusal(setting: Setting, lines: Lines, hidden: bool = False) -> Terms:
    h, f = setting[:2]
    size = variation(jax.vmap(h.still)(lines.start))
    if hidden:
        around, moves = vector_search.cross_leaps(h, lines, size), jnp.ones(len(lines.start), bool)
    else:
        needs = steps.PARAMETER if lines.velocities is None else 0
        around, moves = vector_search.cross_borders(h, lines, needs)
    values = vector_search.values_at(h, lines, around)
    found = (jump_sizes(values, size, vector_search.noise_in(values, size)) != 0) & moves[:, None]
    if f is not None:
        found &= _in_the_way(f, lines, twice_mapped(f.still)(around))
    if h.passed_through(setting.point) & (
        dependence.HIDDEN_MOVING if hidden else dependence.MOVING
    ):
        reason = boundary_terms.UNCLEAR if hidden else boundary_terms.THRESHOLD
    else:
        reason = boundary_terms.CROSSED
    return Terms.refusal(reason, found, around[1])


def _density_refusal(f: Moving, lines: Lines, hidden: bool) -> Terms:
    if hidden:
        around, moves = vector_search.cross_leaps(f, lines, jnp.ones(1)), jnp.bool_(True)
    else:
        around, moves = vector_search.cross_borders(f, lines, steps.PARAMETER)
    log_f = vector_search.values_at(f, lines, around)
    found = density_jumps(log_f, vector_search.noise_in(log_f, 1)) != 0
    found |= (log_f[1] - log_f[0] > _POLE_RISE) & (log_f[2] == -np.inf)
    found &= moves[..., None] & _in_the_way(f, lines, log_f)
    return Terms.refusal(
        boundary_terms.UNCLEAR if hidden else boundary_terms.DENSITY, found, around[1]
    )
