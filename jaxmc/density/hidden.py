"""Signs of mass between the nodes of a panel. Each function gives the log of how much."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.bounds.enclose import enclose
from jaxmc.bounds.interval import Interval
from jaxmc.core.target import Target
from jaxmc.density.panels import Sampled, rule_for

_CUSP = 12.0  # A peak with heavy shoulders can be far higher than its tangents suggest.
_SURPRISE = 0.05  # How far a bound may exceed the nodes, beyond their own spread, unremarked.


def by_slopes(sampled: Sampled, span: Array) -> Array:
    """An unresolved peak: the density rises at one node and falls at the next, steeply."""
    gaps = np.diff(rule_for(span.dtype).nodes)[:, None]
    slope, log_f = sampled.slope - span, sampled.log_f
    rise, fall = slope[:-1] * gaps, -slope[1:] * gaps
    peaked = (rise > 0) & (fall > 0) & (rise + fall > 2)
    tangents = jnp.minimum(log_f[:-1] + rise, log_f[1:] + fall)
    height = jnp.maximum(tangents, jnp.maximum(log_f[:-1], log_f[1:])) + _CUSP
    # Without slopes, a node that stands well above both its neighbours shows the same.
    lead = log_f[1:-1] - jnp.minimum(log_f[:-2], log_f[2:])
    spike = (log_f[1:-1] > jnp.maximum(log_f[:-2], log_f[2:])) & (lead > 2) & (lead < np.inf)
    widths = _log_widths(sampled)
    masses = [
        jnp.where(peaked, height + widths, -np.inf),
        jnp.where(spike, log_f[1:-1] + lead / 2 + widths[1:], -np.inf),
    ]
    return _largest(jnp.concatenate(masses))


def by_bounds(target: Target, sampled: Sampled) -> Array:
    """A needle: between two nodes, interval arithmetic allows much more than either shows."""
    x, log_f = sampled.x, sampled.log_f
    cells = Interval(jnp.minimum(x[:-1], x[1:]), jnp.maximum(x[:-1], x[1:]))
    upper = jax.vmap(jax.vmap(lambda cell: enclose(target.function, cell).range.high))(cells)
    upper = upper.astype(target.real)
    seen, spread = jnp.maximum(log_f[:-1], log_f[1:]), jnp.abs(jnp.diff(log_f, axis=0))
    slack = _SURPRISE + 64 * jnp.finfo(target.real).eps * jnp.abs(seen) + spread
    expected = jnp.where(seen == -np.inf, -np.inf, seen + slack)
    capped = jnp.minimum(upper, jnp.finfo(jnp.float32).max / 4)
    return _largest(jnp.where(upper > expected, capped + _log_widths(sampled), -np.inf))


def _log_widths(sampled: Sampled) -> Array:
    return jnp.log(jnp.abs(jnp.diff(sampled.x, axis=0)))


def _largest(log_masses: Array) -> Array:
    return jnp.max(jnp.where(log_masses < np.inf, log_masses, -np.inf), axis=0)
