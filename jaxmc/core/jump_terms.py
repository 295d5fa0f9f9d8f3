"""The boundary terms of a statistic h under a density f, or the refusal that stands for them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import boundary, crossings, jumps, steps
from jaxmc.core.boundary import Terms
from jaxmc.core.crossings import Lines
from jaxmc.core.moving import Moving, density_jumps, jump_sizes, twice_mapped, variation
from jaxmc.core.sweep import Borders, spread_of, sweep

STATISTIC = steps.POINT | steps.DRAW | steps.SURROGATES
_DRAWS_A_BORDER = 16
_OUT_OF_THE_WAY = 20.0  # How far log f must be below that at every draw, for a jump not to count.
_SLIGHT = 1e-6  # Of f times the spread of the draws: a jump there need not be followed.
_BESIDE_A_POLE, _POLE_RISE = 1e-4, 0.4  # A distance over the spread, and the rise of log f in it.


class Setting(NamedTuple):
    """A mean of h under f. Points are flat vectors.

    Attributes:
        density: log f, as a vector of one element, which is -inf outside the support.
        draws: Gives some draws.
        log_normalizer: Gives the log of the integral of f, for a scalar law.
        count: The number of draws behind the mean.
        by_score: Whether the draws are held fixed. If not, the rest says how they move.
        velocities: Gives draws, and how fast they move as `statistic.nudged` moves h.
        cdf: For a scalar law, gives a value with the derivative of the CDF at points (x, f(x)).
    """

    statistic: Moving
    density: Moving | None
    point: jax.ShapeDtypeStruct
    draws: Callable[[], Array]
    log_normalizer: Callable[[], Any]
    count: int
    by_score: bool
    velocities: Callable[[], tuple[Array, Array]] | None = None
    cdf: Callable[[Array, Array], Array] | None = None


def terms_of(setting: Setting) -> Terms | None:
    """None if the programs show that no jump can move."""
    h, f, point = setting[:3]
    fixed_too = setting.cdf is not None
    of_h = h.passed_through(point)
    of_f = f.passed_through(point) if f is not None and setting.by_score else 0
    h_matters = of_h & (jumps.STEP if fixed_too else jumps.MOVING)
    if not h_matters and not of_f & jumps.MOVING:
        return None
    hidden_h = bool(of_h & (jumps.HIDDEN if fixed_too else jumps.HIDDEN_MOVING))
    hidden_f, parts = bool(of_f & jumps.HIDDEN_MOVING), []
    on_a_line = point.size == 1 and f is not None
    draws, velocities = setting.draws(), None
    if setting.velocities is not None and not on_a_line:
        draws, velocities = setting.velocities()
    lines = crossings.lines_through(draws, velocities)
    line = _Line(setting, jnp.sort(draws[:, 0])) if on_a_line else None
    if h_matters and _has_margins(h, point, 0 if fixed_too else steps.PARAMETER):
        parts.append(line.of_statistic() if line else _statistic_refusal(setting, lines))
    if f is not None and of_f & jumps.MOVING and _has_margins(f, point, steps.PARAMETER):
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
    if passed & jumps.STEP and _has_margins(composite, point, steps.DRAW, keys[0]):
        lines = crossings.lines_in_parameters(composite, keys, real)
        parts.append((lines, *crossings.cross_borders(composite, lines, steps.DRAW)))
    if not parts and not passed & jumps.HIDDEN:
        return None
    size = variation(jax.vmap(composite.still)(start, keys))
    if passed & jumps.HIDDEN:
        lines = Lines(start, 0.5 ** (1 + jnp.arange(len(keys))[:, None] % 8).astype(real), (keys,))
        parts.append((lines, crossings.cross_leaps(composite, lines, size), start[:, 0] > 0))
    found = [_leaps(composite, lines, x, size) & moves[:, None] for lines, x, moves in parts]
    return Terms.refusal(boundary.SIMULATED, functools.reduce(jnp.logical_or, found), start)


def _has_margins(fn: Moving, point: Any, needs: int, *extra: Any) -> bool:
    marks = jax.eval_shape(fn.survey, fn.still, point, *extra).marks
    return bool(np.any(marks & needs == needs))


def _leaps(fn: Moving, lines: Lines, around: Array, size: Array) -> Array:
    values = crossings.values_at(fn, lines, around)
    return jump_sizes(values, size, crossings.noise_in(values, size)) != 0


def _in_the_way(f: Moving, lines: Lines, log_f: Array) -> Array:
    lowest = jnp.min(jax.vmap(f.still)(lines.start))
    return log_f.max(0) > jnp.maximum(lowest - _OUT_OF_THE_WAY, -np.inf)


def _statistic_refusal(setting: Setting, lines: Lines, hidden: bool = False) -> Terms:
    h, f = setting[:2]
    size = variation(jax.vmap(h.still)(lines.start))
    if hidden:
        around, moves = crossings.cross_leaps(h, lines, size), jnp.ones(len(lines.start), bool)
    else:
        needs = steps.PARAMETER if lines.velocities is None else 0
        around, moves = crossings.cross_borders(h, lines, needs)
    found = _leaps(h, lines, around, size) & moves[:, None]
    if f is not None:
        found &= _in_the_way(f, lines, twice_mapped(f.still)(around))
    if h.passed_through(setting.point) & (jumps.HIDDEN_MOVING if hidden else jumps.MOVING):
        reason = boundary.UNCLEAR if hidden else boundary.THRESHOLD
    else:
        reason = boundary.CROSSED
    return Terms.refusal(reason, found, around[1])


def _density_refusal(f: Moving, lines: Lines, hidden: bool) -> Terms:
    if hidden:
        around, moves = crossings.cross_leaps(f, lines, jnp.ones(1)), jnp.bool_(True)
    else:
        around, moves = crossings.cross_borders(f, lines, steps.PARAMETER)
    log_f = crossings.values_at(f, lines, around)
    found = density_jumps(log_f, crossings.noise_in(log_f, 1)) != 0
    found |= (log_f[1] - log_f[0] > _POLE_RISE / 4) & (log_f[2] == -np.inf)
    found &= moves[..., None] & _in_the_way(f, lines, log_f)
    return Terms.refusal(boundary.UNCLEAR if hidden else boundary.DENSITY, found, around[1])


class _Line:
    """The terms in one dimension.

    Where both h and f jump, each jump is weighted by the mean of the other's two sides.
    """

    def __init__(self, setting: Setting, draws: Array) -> None:
        self.setting, self.draws, self.spread = setting, draws, spread_of(draws)
        self.log_normalizer = setting.log_normalizer()

    def log_f(self, x: Array) -> Array:
        assert self.setting.density is not None
        log_f = jax.vmap(self.setting.density.still)(x.reshape(-1, 1)).reshape(x.shape)
        return log_f - self.log_normalizer

    def h(self, x: Array) -> Array:
        return jax.vmap(self.setting.statistic.still)(x.reshape(-1, 1)).reshape(*x.shape, -1)

    def of_statistic(self) -> Terms:
        cdf = self.setting.cdf
        found = self._sweep(self.setting.statistic, cdf is not None)
        sides = found.around[1:3]
        f = jnp.exp(self.log_f(sides))
        sizes = jump_sizes(self.h(found.around), variation(self.h(self.draws)))
        sizes = jnp.where((found.used & (f.sum(0) > 0))[:, None], sizes, 0)
        counts = jnp.any(sizes != 0, axis=1)
        f = jnp.where(counts, f, 0)
        moved = f.mean(0) * jnp.where(counts, found.shift, 0)
        if cdf is not None:  # Draws cross a border as the CDF there changes.
            inside = jnp.where(counts, sides, self.draws[len(self.draws) // 2])
            moved += jnp.where(counts, cdf(inside, f).mean(0), 0)
        terms = self._refusals(found, (sizes != 0) & self._heavy(f)[:, None])
        return terms._replace(gain=jnp.sum(moved[:, None] * sizes, 0), jumped=sizes.any(0))

    def of_density(self) -> Terms:
        assert self.setting.density is not None
        found = self._sweep(self.setting.density, False)
        log_f = self.log_f(found.around)
        sizes = density_jumps(log_f + self.log_normalizer) * jnp.exp(log_f.max(0))
        sizes = jnp.where(found.used & (log_f.max(0) > -np.inf), sizes, 0)
        counts, h = sizes != 0, self.h(found.around[1:3])
        h = jnp.where(jnp.isfinite(h), h, h[::-1])  # Outside the support it may have no value.
        h = jnp.where(counts[:, None], h.mean(0), 0)
        moved = sizes * jnp.where(counts, found.shift, 0)
        heavy = self._heavy(jnp.exp(log_f))
        terms = self._refusals(found, (counts & heavy)[:, None])

        away = _BESIDE_A_POLE * self.spread * jnp.array([[-1], [1]], log_f.dtype)
        beside = self.log_f(found.around[::3] + away)
        rises = (log_f[1:3] - beside > _POLE_RISE) & (log_f[1:3] > log_f[::3]) & (beside > -np.inf)
        poles = (rises.any(0) & found.used & heavy)[:, None]
        terms = terms.plus(Terms.refusal(boundary.POLE, poles, found.around[1]))
        gain = jnp.sum(moved[:, None] * h, 0)
        return terms._replace(gain=gain, mass=moved.sum(), jumped=counts.any())

    def _sweep(self, fn: Moving, fixed_too: bool) -> Borders:
        room = self.setting.count // _DRAWS_A_BORDER
        return sweep(fn, self.log_f, self.draws, room, fixed_too)

    def _heavy(self, f: Array) -> Array:
        return f.max(0) * self.spread > _SLIGHT

    @staticmethod
    def _refusals(found: Borders, jumped: Array) -> Terms:
        unclear = Terms.refusal(boundary.UNCLEAR, jumped & found.unclear[:, None], found.around[1])
        return unclear.plus(
            Terms.refusal(boundary.CROWDED, jumped & ~found.complete, found.around[1])
        )
