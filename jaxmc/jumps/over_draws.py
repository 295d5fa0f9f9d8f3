"""Boundary terms for a mean over the draws from a target: exact, weighted or along a chain."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc.estimates.estimate import Estimate
from jaxmc.formulas.borders import plainly
from jaxmc.formulas.dependence import edges_can_move
from jaxmc.formulas.staging import Staged
from jaxmc.formulas.target import Target
from jaxmc.jumps.boundary_terms import MOVING_SUPPORT, Derive, Terms, with_boundary_terms
from jaxmc.jumps.moving_function import Moving, scattered
from jaxmc.jumps.scalar_terms import Setting
from jaxmc.jumps.terms_or_refusal import STATISTIC, terms_of
from jaxmc.jumps.vector_search import LINES

_NODES = 16  # For the integral of f from one draw to the next.
_LARGEST_COUNT = 2**15  # Larger floats may be whole numbers by rounding alone.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Drawn:
    """The draws behind a mean.

    Attributes:
        fn: The statistic, or None for the log of the integral of f.
        points: The draws, along any leading axes.
        envelope: For draws by rejection, log M and the acceptance rate.
        normalized: Whether the mean is under the law, and not the integral of f * fn.
    """

    fn: Staged | None
    target: Target
    points: Array
    discrete: bool = field(metadata={"static": True})
    log_weights: Array | None = None
    envelope: tuple[Array, Array] | None = None
    normalized: bool = field(default=True, metadata={"static": True})


def scored_terms(still: Drawn, live: Drawn) -> Terms | None:
    """The terms that a score-function gradient lacks."""
    if not jnp.issubdtype(still.points.dtype, jnp.floating):
        return None
    density = moving_density(still.target, live.target, still.discrete)
    if still.discrete:
        return None
    setting = setting_of(still, live)._replace(density=density)
    if (terms := terms_of(setting)) is None:
        return None
    if still.fn is None or not still.normalized:
        terms = terms._replace(mass=jnp.zeros_like(terms.mass))
    if not still.normalized:
        half = jnp.exp(0.5 * setting.log_normalizer())  # The whole factor might overflow.
        terms = terms._replace(gain=terms.gain * half * half)
    if still.envelope is None and still.log_weights is None:
        # A chain's own proposal may keep it on the integers, where no border is crossed.
        x = still.points
        whole = jnp.all((x == jnp.round(x)) & (jnp.abs(x) < _LARGEST_COUNT))
        terms = jax.tree.map(lambda term: jnp.where(whole, jnp.zeros_like(term), term), terms)
    return terms


def with_jumps(
    result: Estimate, drawn: Drawn, throw: bool, derive: Derive = scored_terms
) -> Estimate:
    """Add to the derivative of an estimate what its jumps give."""
    value, error = with_boundary_terms(result.value, result._std_error, derive, drawn, throw)
    return replace(result, value=value, _std_error=error)


def normalizer_with_jumps(value: Array, drawn: Drawn, throw: bool) -> Array:
    """Likewise for an estimate of the log of the integral of f."""
    return with_boundary_terms(value, None, scored_terms, drawn, throw)[0]


def moving_density(still: Target, live: Target, discrete: bool) -> Moving:
    """A target as a function of flat points. Raises where a moving support has no term."""
    moved = Moving(still.function, live.function).perturbed
    ends_move = still.low is not live.low or still.high is not live.high
    if (ends_move and (discrete or still.low.size > 1)) or (
        discrete and edges_can_move(still.function, moved)
    ):
        raise TypeError(MOVING_SUPPORT)
    return Moving(Partial(_log_density, still), Partial(_log_density, live))


def setting_of(still: Drawn, live: Drawn) -> Setting:
    """The setting of a score-function gradient, with a density that does not move."""
    target = still.target
    points = still.points.reshape(-1, target.low.size).astype(target.real)
    density = Partial(_log_density, target)

    def draws() -> Array:
        if still.log_weights is None:
            return points[:: -(-len(points) // LINES)]
        ends = jnp.cumsum(jnp.exp(still.log_weights - still.log_weights.max()))
        return points[jnp.searchsorted(ends, ends[-1] * scattered((LINES,)), side="right")]

    def log_normalizer() -> Array:
        if still.log_weights is not None:
            return jax.nn.logsumexp(still.log_weights) - np.log(len(points))
        if still.envelope is not None:
            return still.envelope[0] + jnp.log(still.envelope[1])
        return _log_integral(density, points[:, 0])

    return Setting(
        Moving(Partial(_statistic, still.fn), Partial(_statistic, live.fn), STATISTIC),
        Moving(density, density),
        jax.ShapeDtypeStruct(points.shape[1:], points.dtype),
        draws,
        log_normalizer,
        len(points),
        by_score=True,
    )


def flat(values: Any, dtype: Any) -> Array:
    """The elements of a pytree as one vector."""
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(values)])


def _statistic(fn: Staged | None, x: Array) -> Array:
    if fn is None:
        return jnp.ones(1, x.dtype)
    return flat(plainly(fn, x.reshape(fn.program.jaxpr.in_avals[-1].shape)), x.dtype)


def _log_density(target: Target, x: Array) -> Array:
    point = x.reshape(target.shape)
    log_f = flat(plainly(target.function, point), x.dtype)
    outside = jnp.any((point < target.low) | (point > target.high))
    return jnp.where(outside | jnp.isnan(log_f), -np.inf, log_f)


def _log_integral(density: Any, draws: Array) -> Array:
    """The integral of f between two inner quantiles, over the share of draws between them."""
    draws = jnp.sort(draws)
    knots = draws[(np.linspace(0.01, 0.99, LINES) * len(draws)).astype(int)]
    widths, shares = jnp.diff(knots)[:, None], (jnp.arange(_NODES) + 0.5) / _NODES
    nodes = knots[:-1, None] + widths * shares.astype(draws.dtype)
    log_f = jax.vmap(density)(nodes.reshape(-1, 1)).reshape(nodes.shape)
    inside = jnp.mean((draws >= knots[0]) & (draws < knots[-1]), dtype=draws.dtype)
    return jax.nn.logsumexp(log_f + jnp.log(widths)) - jnp.log(_NODES * inside)
