"""The derivative of log M by the envelope theorem: differentiate the ratio at its peak."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import floats
from jaxmc.core.compiled import Skeleton, lenient, separate
from jaxmc.core.gradients import frozen, is_perturbed, jvp_of_perturbed, nan_tangent_where
from jaxmc.core.jumps import jumps_can_move
from jaxmc.core.refusal import forbid_gradient
from jaxmc.distributions.problem import Problem, rounding

_REACH = 8  # In floats: how far to each side of the peak to look for a kink, a step or an end.
_FIRST_ORDER_ONLY = (
    "log_m has a first derivative only. For a second, take finite differences of the first."
)


def with_envelope_derivative(problem: Problem, log_m: Array, peak: Array, scale: Array) -> Array:
    """Give `log_m` the derivative of the maximum of log(f / g), which is reached at `peak`."""
    data, skeleton = separate(problem)
    return _log_m(skeleton, data, *frozen((log_m, peak, scale)))


def _value(skeleton: Skeleton, data: Any, log_m: Array, peak: Array, scale: Array) -> Array:
    return log_m


@lenient
def _rule(skeleton: Skeleton, primals: Any, tangents: Any) -> tuple[Array, Array]:
    data, _, peak, scale = primals
    fixed = frozen(skeleton.fill(data))

    def ratio(problem: Problem, x: Array) -> Array:
        return problem.target.unconfined(x) - problem.log_proposal(x)

    if fixed.proposal._discrete:
        guarded = forbid_gradient(jnp.ones_like(scale).sum() / scale.size, data, _FIRST_ORDER_ONLY)
        dot = jvp_of_perturbed(lambda d: ratio(skeleton.fill(d), peak), data, tangents[0])[1]
        return _log_m(skeleton, *primals), guarded * dot

    low, high = fixed.target.low, fixed.target.high
    reach = _REACH * floats.spacing(jnp.maximum(jnp.abs(peak), scale))
    at_low, at_high = peak - low <= reach, high - peak <= reach
    axes = jnp.eye(peak.size, dtype=peak.dtype).reshape(peak.size, *peak.shape)
    steps = jnp.stack([-axes, axes]) * jnp.where(at_low | at_high, 0, reach)
    heights, slopes = jax.jvp(
        lambda x: ratio(fixed, x), (peak + steps,), (jnp.broadcast_to(axes, steps.shape),)
    )
    # At a kink the peak moves with the parameters, and the ratio's derivative has two values.
    # The right blend of the two sides is the one in which their slopes cancel.
    turns = (slopes[0] > 0) & (slopes[1] < 0) & jnp.all(jnp.isfinite(heights), axis=0)
    left_share = jnp.where(turns, slopes[1] / (slopes[1] - slopes[0]), 0)
    weights = jnp.stack([left_share, jnp.where(turns, 1 - left_share, 0)]).ravel()
    weights = forbid_gradient(jnp.append(weights, 1 - weights.sum()), data, _FIRST_ORDER_ONLY)
    sides = jnp.where(turns.reshape(-1, *[1] * peak.ndim), steps, 0).reshape(-1, *peak.shape)
    points = peak + jnp.concatenate([sides, jnp.zeros_like(peak)[None]])

    def at_peak(data: Any) -> Array:
        problem = skeleton.fill(data)
        end = jnp.where(at_low, problem.target.low, jnp.where(at_high, problem.target.high, 0))
        return ratio(problem, points + (end - frozen(end)))  # A peak at an end moves with it.

    dot = jnp.sum(weights * jvp_of_perturbed(at_peak, data, tangents[0])[1])
    moving = skeleton.fill([is_perturbed(tangent) for tangent in tangents[0]])
    if jumps_can_move(fixed.target.function, moving.target.function.captured):
        smooth = 4 * jnp.abs(slopes).max(0) * reach.ravel() + 4 * rounding(
            *fixed.log_densities(peak)
        )
        jumps = ~(jnp.abs(heights[1] - heights[0]) <= smooth + np.sqrt(jnp.finfo(peak.dtype).eps))
        dot += nan_tangent_where(jnp.any(jumps), tangents[0], dot.dtype)
    return _log_m(skeleton, *primals), dot


_log_m = jax.custom_jvp(_value, nondiff_argnums=(0,))
_log_m.defjvp(_rule, symbolic_zeros=True)
