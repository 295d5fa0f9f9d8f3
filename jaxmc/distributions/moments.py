"""Moments of a scalar law that has no formula for them, by integrating over its quantiles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import loops
from jaxmc.core.gradients import frozen
from jaxmc.distributions.base import Distribution

_REACH = 80.0  # In logit(u). exp(-80) is still a normal float32.
_FIRST_PANELS, _ALL_PANELS, _SPLITS_PER_ROUND = 24, 120, 4
# Gauss-Lobatto nodes include both ends, so no jump can hide at the edge of a panel.
_LEGENDRE = np.polynomial.Legendre.basis(12)
_NODES = np.concatenate([[-1], _LEGENDRE.deriv().roots().real, [1]])
_WEIGHTS = 2 / (12 * 13 * _LEGENDRE(_NODES) ** 2)
_SLOWEST_DECAY = 0.005  # An integrand that falls more slowly in logit(u) counts as divergent.
_CELLS = 8192  # A count law that is wider than this is summed in cells of several integers.


def mean_and_variance(
    law: Distribution, dtype: Any, fn: Callable[[Array], Array] = lambda x: x
) -> tuple[Array, Array]:
    """The mean and variance of fn(X), for an elementwise `fn`."""
    if law._discrete:
        points, weights = _masses(law, dtype)
        values = jnp.where(weights > 0, fn(points), 0)
        mean = jnp.sum(weights * values, axis=0)
        return mean, jnp.sum(weights * (values - mean) ** 2, axis=0)

    def value_at(law: Distribution, t: Array) -> Array:
        return fn(law._invert(jax.nn.sigmoid(t), jax.nn.sigmoid(-t)))

    batch = law.batch_shape
    t, weights = _rule(_panels(lambda t: frozen(value_at(frozen(law), t)), batch, dtype))
    ends = _column([-_REACH, 8 - _REACH, _REACH, _REACH - 8, 0], batch, dtype)
    t = jnp.concatenate([t.reshape(-1, *batch), jnp.broadcast_to(ends, (5, *batch))])
    values, root_density = value_at(law, t), jnp.sqrt(jax.nn.sigmoid(t) * jax.nn.sigmoid(-t))

    def integral(integrand: Array) -> Array:
        body = jnp.sum(weights.reshape(-1, *batch) * integrand[:-5], axis=0)
        beyond = _beyond(integrand[-5], integrand[-4], body) + _beyond(
            integrand[-3], integrand[-2], body
        )
        return jnp.where(jnp.isfinite(beyond), body + beyond, beyond)

    median = frozen(values[-1])
    mean = median + integral((values - median) * root_density**2)
    variance = integral(((values - mean) * root_density) ** 2)
    return mean, jnp.where(jnp.isinf(mean), np.inf, variance)


def _column(values: Any, batch: tuple[int, ...], dtype: Any) -> Array:
    return jnp.asarray(values, dtype).reshape((-1,) + (1,) * len(batch))


def _beyond(last: Array, earlier: Array, body: Array) -> Array:
    """The integral past the last point, taking the tail to be a power law."""
    matters = jnp.isinf(last) | (jnp.abs(last) > jnp.finfo(last.dtype).eps * jnp.abs(body))
    matters &= jnp.abs(last) > 0
    decay = jnp.log(jnp.where(matters, earlier, 2) / jnp.where(matters, last, 1)) / 8
    return jnp.where(
        decay > _SLOWEST_DECAY, jnp.where(matters, last, 0) / decay, frozen(jnp.sign(last)) * np.inf
    )


def _rule(edges: Array) -> tuple[Array, Array]:
    """Nodes and weights, of shape (node, panel, *batch)."""
    half, middle = 0.5 * (edges[1:] - edges[:-1]), 0.5 * (edges[1:] + edges[:-1])
    nodes, weights = (_column(x, half.shape, half.dtype) for x in (_NODES, _WEIGHTS))
    return middle + half * nodes, half * weights


def _panels(value_at: Callable[[Array], Array], batch: tuple[int, ...], dtype: Any) -> Array:
    """Edges in logit(u), refined where the quantile jumps between separated modes."""
    first = np.sinh(np.linspace(-1, 1, _FIRST_PANELS + 1) * np.arcsinh(_REACH))
    edges = np.pad(first, (0, _ALL_PANELS - _FIRST_PANELS), mode="edge")  # Spare, of no width.
    highest = np.polynomial.legendre.legvander(_NODES, _NODES.size - 1)[:, -2:].T
    eps = jnp.finfo(dtype).eps

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        edges, used, _ = state
        t, weights = _rule(edges)
        terms = value_at(t) * jax.nn.sigmoid(t) * jax.nn.sigmoid(-t) * weights
        terms = jnp.where(jnp.isfinite(terms), terms, 0)
        errors = jnp.abs(jnp.tensordot(highest.astype(dtype), terms, 1, precision="highest")).sum(0)
        rough = errors.max(0) > max(32 * eps, 1e-11) * jnp.abs(terms).sum((0, 1))
        worst = jnp.argsort(-errors, axis=0)[:_SPLITS_PER_ROUND]
        middles = jnp.take_along_axis(0.5 * (edges[1:] + edges[:-1]), worst, axis=0)
        edges = lax.dynamic_update_slice_in_dim(edges, middles, used + 1, 0)
        return jnp.sort(edges, axis=0), used + _SPLITS_PER_ROUND, jnp.any(rough)

    start = jnp.broadcast_to(_column(edges, batch, dtype), (_ALL_PANELS + 1, *batch))
    return loops.while_loop(
        lambda state: state[2] & (state[1] < _ALL_PANELS),
        refine,
        (start, jnp.int32(_FIRST_PANELS), jnp.bool_(True)),
    )[0]


def _masses(law: Distribution, dtype: Any) -> tuple[Array, Array]:
    """Points and their probabilities, along the first axis."""
    batch, atoms = law.batch_shape, law._atoms()
    if atoms is not None:
        atoms = jnp.sort(atoms)
        points = _column(atoms, batch, atoms.dtype)
        first = _column(jnp.append(True, atoms[1:] != atoms[:-1]), batch, bool)
        return points, jnp.where(first, jnp.exp(law.log_prob(points)), 0)
    tiny = _column([2.0**-66, 1], batch, dtype)
    low, high = frozen(law)._invert(*jnp.broadcast_arrays(tiny, tiny[::-1], jnp.zeros(batch))[:2])
    stride = (high - low) // _CELLS + 1
    starts = low + stride * _column(np.arange(_CELLS + 1), batch, low.dtype)
    lower, upper = law._tails(starts - 1)
    cells = jnp.where(lower[1:] < 0.5, lower[1:] - lower[:-1], upper[:-1] - upper[1:])
    weights = jnp.where(stride == 1, jnp.exp(law.log_prob(starts[:-1])), cells)
    return starts[:-1] + (stride - 1) // 2, weights / jnp.sum(weights, axis=0)
