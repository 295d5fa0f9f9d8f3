"""The boundary terms in one dimension, summed over all borders."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.jumps import boundary_terms
from jaxmc.jumps.boundary_terms import Terms
from jaxmc.jumps.moving_function import Moving, density_jumps, jump_sizes, variation
from jaxmc.jumps.scalar_search import Borders, spread_of, sweep
from jaxmc.jumps.velocities import Shifts, shifts_at

_DRAWS_A_BORDER = 16
_SLIGHT = 1e-6  # Of f times the spread of the draws: a jump there need not be followed.
_BESIDE_A_POLE, _POLE_RISE = 1e-4, 0.4  # A distance over the spread, and the rise of log f in it.
_LEAST_PART = 0.01  # Of the function's size: a part of a shared jump, and not the nudge's effect.


class Setting(NamedTuple):
    """A mean of h under f. Points are flat vectors.

    Attributes:
        density: log f, as a vector of one element, which is -inf outside the support.
        draws: Gives some draws.
        log_normalizer: Gives the log of the integral of f, for a scalar law.
        n: The number of draws behind the mean.
        by_score: Whether the draws are held fixed. If not, the rest says how they move.
        velocities: Gives draws, and how fast they move as `statistic.nudged` moves h.
        cdf: For a scalar law, gives a value with the derivative of the CDF at points (x, f(x)).
    """

    statistic: Moving
    density: Moving | None
    point: jax.ShapeDtypeStruct
    draws: Callable[[], Array]
    log_normalizer: Callable[[], Any]
    n: int
    by_score: bool
    velocities: Callable[[], tuple[Array, Array]] | None = None
    cdf: Callable[[Array, Array], Array] | None = None


class Line:
    """A scalar setting with some sorted draws.

    Where both h and f jump, each jump is weighted by the mean of the other's two sides.
    """

    def __init__(self, setting: Setting, draws: Array) -> None:
        assert setting.density is not None
        self._h, self._f, self._cdf = setting.statistic, setting.density, setting.cdf
        self._draws, self._spread = draws, spread_of(draws)
        self._log_normalizer = setting.log_normalizer()
        self._room = setting.n // _DRAWS_A_BORDER

    def of_statistic(self) -> Terms:
        """The terms from the jumps of h."""
        found, shifts = self._borders(self._h, self._cdf is not None)
        sides, h = found.around[1:3], _at(self._h.still, found.around)
        f, size = jnp.exp(self._log_f(sides)), variation(_at(self._h.still, self._draws))
        falls = _falls(shifts, h[1] - _at(shifts.nudged, shifts.between), jump_sizes(h, size), size)
        falls = jnp.where((found.used & (f.sum(0) > 0))[:, None], falls, 0)
        counts = falls.any((0, 2))
        f = jnp.where(counts, f, 0)
        moved = f.mean(0) * jnp.where(counts, shifts.parts, 0)
        if self._cdf is not None:  # Draws cross a border as the CDF there changes.
            inside = jnp.where(counts & (f > 0), sides, self._draws[len(self._draws) // 2])
            moved += jnp.where(f > 0, self._cdf(inside, f), 0).mean(0)
        terms = _refusals(found, shifts, falls.any(0) & self._heavy(f)[:, None])
        gain = jnp.sum(moved[..., None] * falls, (0, 1))
        return terms._replace(gain=gain, jumped=falls.any((0, 1)))

    def of_density(self) -> Terms:
        """The terms from the jumps of f."""
        found, shifts = self._borders(self._f, False)
        log_f = self._log_f(found.around)
        f = jnp.exp(log_f)
        whole = density_jumps(log_f + self._log_normalizer) * f.max(0)
        partial = f[1] - jnp.exp(self._log_f(shifts.between, shifts.nudged))
        falls = _falls(shifts, partial[..., None], whole[:, None], f.max(0)[:, None])[..., 0]
        falls = jnp.where(found.used, falls, 0)
        counts, h = falls.any(0), _at(self._h.still, found.around[1:3])
        h = jnp.where(jnp.isfinite(h), h, h[::-1])  # Outside the support it may have no value.
        moved = jnp.sum(falls * jnp.where(counts, shifts.parts, 0), axis=0)
        gain = jnp.sum(moved[:, None] * jnp.where(counts[:, None], h.mean(0), 0), axis=0)

        away = _BESIDE_A_POLE * self._spread * jnp.array([[-1], [1]], f.dtype)
        beside = self._log_f(found.around[::3] + away)
        rises = (log_f[1:3] - beside > _POLE_RISE) & (log_f[1:3] > log_f[::3]) & (beside > -np.inf)
        poles = (rises.any(0) & found.used & self._heavy(f))[:, None]
        terms = _refusals(found, shifts, (counts & self._heavy(f))[:, None])
        terms = terms.plus(Terms.refusal(boundary_terms.POLE, poles, found.around[1]))
        return terms._replace(gain=gain, mass=moved.sum(), jumped=counts.any())

    def _log_f(self, x: Array, density: Any = None) -> Array:
        return _at(self._f.still if density is None else density, x)[..., 0] - self._log_normalizer

    def _borders(self, fn: Moving, fixed_too: bool) -> tuple[Borders, Shifts]:
        found = sweep(fn, self._log_f, self._draws, self._room, fixed_too)
        return found, shifts_at(fn, found.around[1:3], self._spread)

    def _heavy(self, f: Array) -> Array:
        return f.max(0) * self._spread > _SLIGHT


def _at(fn: Any, x: Array) -> Array:
    return jax.vmap(fn)(x.reshape(-1, 1)).reshape(*x.shape, -1)


def _falls(shifts: Shifts, partial: Array, whole: Array, size: Array) -> Array:
    """The fall at each part of each border, from the falls up to each point between the parts."""
    partial = jnp.where(jnp.abs(partial) > _LEAST_PART * size, partial, 0)
    partial = jnp.where(jnp.abs(partial - whole) > _LEAST_PART * size, partial, whole)
    partial = jnp.where(shifts.parted[..., None] & jnp.isfinite(partial), partial, whole)
    return jnp.diff(jnp.concatenate([jnp.zeros_like(whole)[None], partial, whole[None]]), axis=0)


def _refusals(found: Borders, shifts: Shifts, jumped: Array) -> Terms:
    unclear = Terms.refusal(
        boundary_terms.UNCLEAR, jumped & shifts.unclear[:, None], found.around[1]
    )
    return unclear.plus(
        Terms.refusal(boundary_terms.CROWDED, jumped & ~found.complete, found.around[1])
    )
