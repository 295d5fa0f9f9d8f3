"""Score-function gradients: dE[h] = E[dh] + Cov(h, d log f), for f normalised or not."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.checks import arguments
from jaxmc.checks.tracers import lenient
from jaxmc.derivatives.refusal import forbid_gradient
from jaxmc.derivatives.rules import frozen, is_perturbed, jvp_of_perturbed, rounded_to, zero_tangent
from jaxmc.formulas.dependence import has_step_output
from jaxmc.formulas.staging import Staged
from jaxmc.formulas.target import Target

_FIRST_ORDER_ONLY = (
    "A score-function estimate has a first derivative only. For a second, take finite "
    "differences of the first with one key."
)


def wants_score(gradient: str, fn: Staged, continuous: bool) -> bool:
    """Check the `gradient` argument, and settle "auto"."""
    arguments.as_choice(gradient, "gradient", ("auto", "pathwise", "score"))
    if gradient == "auto":
        return not continuous or has_step_output(fn)
    return gradient == "score"


def with_score_gradient(values: Any, target: Target, points: Array, group_axis: int = 0) -> Any:
    """Return `values`, such that the derivative of their mean includes the covariance term.

    Slices along `group_axis` must be independent. Each has the mean of the others for its
    baseline, so the result is unbiased.
    """
    lanes = tuple(range(points.ndim - len(target.shape)))

    def less_baseline(values: Array) -> Array:
        groups = values.shape[group_axis]
        if groups == 1:
            return values
        own = jnp.mean(values, tuple(a for a in lanes if a != group_axis), keepdims=True)
        return values - (jnp.sum(own, group_axis, keepdims=True) - own) / (groups - 1)

    values = jax.tree.map(lambda v: v.astype(arguments.working_dtype(v.dtype)), values)
    return with_scores(values, jax.tree.map(less_baseline, values), target, points)


def with_mean_score(value: Array, target: Target, points: Array, weights: Array) -> Array:
    """Give an estimate of log(integral of f) its derivative, the weighted sum of d log f."""
    zeros = jnp.zeros_like(weights)
    return rounded_to(value, value + jnp.sum(with_scores(zeros, weights, target, points)))


def with_scores(values: Any, factors: Any, target: Target, points: Array) -> Any:
    """Return `values`, with `factors` times d log f(points) added to their derivatives."""
    return _with_scores(values, frozen(factors), target, frozen(points))


@jax.custom_jvp
def _with_scores(values: Any, factors: Any, target: Target, points: Array) -> Any:
    return values


@lenient
def _rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
    value, factors, target, points = primals
    dots = jax.tree.map(lambda v, t: t if is_perturbed(t) else zero_tangent(v), value, tangents[0])
    moved = tangents[2]
    if not is_perturbed(moved):
        return _with_scores(*primals), dots
    scores = jvp_of_perturbed(lambda target: target.unconfined(points), target, moved)[1]
    factors = forbid_gradient(factors, target, _FIRST_ORDER_ONLY)

    def add_term(dot: Array, factors: Array) -> Array:
        column = scores.reshape(scores.shape + (1,) * (dot.ndim - scores.ndim))
        return dot + (column * factors).astype(dot.dtype)

    return _with_scores(*primals), jax.tree.map(add_term, dots, factors)


_with_scores.defjvp(_rule, symbolic_zeros=True)
