"""`rejection_sample`: exact draws from a log-density."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.checks import arguments
from jaxmc.checks.arguments import Shape, ShapeLike, Support
from jaxmc.checks.printing import describe
from jaxmc.checks.status import Report, Status, enforce, first_failure, unless_failed
from jaxmc.checks.tracers import is_traced
from jaxmc.density.implicit_gradient import with_density_derivative, with_normalizer_derivative
from jaxmc.derivatives.refusal import forbid_gradient
from jaxmc.derivatives.rules import frozen
from jaxmc.envelope.find import envelope_of
from jaxmc.envelope.messages import explain
from jaxmc.estimates.estimate import Estimate, average, scored, stage_on_draws
from jaxmc.estimates.score_function import wants_score, with_mean_score, with_score_gradient
from jaxmc.formulas.staging import Staged
from jaxmc.formulas.target import Target
from jaxmc.jumps.boundary_terms import Terms
from jaxmc.jumps.moving_function import Moving
from jaxmc.jumps.over_draws import (
    Drawn,
    normalizer_with_jumps,
    scored_terms,
    setting_of,
    with_jumps,
)
from jaxmc.jumps.terms_or_refusal import terms_of
from jaxmc.problem import Problem
from jaxmc.rejection.batches import FAULT, Tally, run_trials
from jaxmc.runtime.compiled import compiled, over_batch
from jaxmc.streams.sharding import draw_on_mesh
from jaxmc.streams.stream import Stream

_USE_EXPECTATION = (
    "Vector and discrete draws from rejection_sample have no derivative. Use "
    "Draws.expectation(fn), whose gradient is unbiased, or read "
    "jax.lax.stop_gradient(draws).samples."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Draws:
    """The result of `rejection_sample`.

    Attributes:
        trials: The number of proposals that each draw took.
        log_m: The envelope constant that was used.
        status: A `Status`.
    """

    trials: Array
    log_m: Array
    status: Array
    _samples: Array
    _rate: Array
    _target: Target
    _pathwise: bool = field(metadata={"static": True})
    _discrete: bool = field(default=False, metadata={"static": True})
    _throw: bool = field(default=True, metadata={"static": True})

    @property
    def samples(self) -> Array:
        """The draws. Scalar continuous ones are differentiable in the target's parameters."""
        if self._pathwise and not is_traced(self._target):
            return self._samples
        if self._pathwise:
            return self._for_each(with_density_derivative, self._samples)
        return forbid_gradient(self._samples, self._target, _USE_EXPECTATION)

    @property
    def acceptance_rate(self) -> Array:
        """The share of all trials that were accepted. It has no derivative."""
        message = "acceptance_rate has no derivative. Differentiate log_normalizer - log_m instead."
        return forbid_gradient(self._rate, (self._target, self.log_m), message)

    @property
    def log_normalizer(self) -> Array:
        """An estimate of the log of the integral of f: `log_m + log(acceptance_rate)`."""

        def of_one(target: Target, x: Array, log_m: Array, rate: Array) -> Array:
            value = _log_normalizer(self._pathwise, target, x, log_m, rate)
            if self._pathwise:
                return value
            drawn = Drawn(None, target, x, self._discrete, envelope=(log_m, rate))
            return normalizer_with_jumps(value, drawn, self._throw)

        return self._for_each(of_one, *frozen((self._samples, self.log_m, self._rate)))

    def expectation(self, fn: Callable[[Array], Any], *, gradient: str = "auto") -> Estimate:
        """The mean of `fn` over the draws, with its standard error.

        Args:
            fn: A function of one point, which returns an array or a pytree.
            gradient: "pathwise" differentiates through the draws, and "score" uses the score
                function with a baseline. "auto" is score for vector and discrete targets and
                for an indicator, else pathwise. A jump that moves is allowed for in one
                dimension, and in more is an error.
        """
        staged = stage_on_draws(fn, self._samples, self._target, self.status)
        by_score = wants_score(gradient, staged, self._pathwise)

        def of_one(target: Target, x: Array, status: Array, *envelope: Any) -> Estimate:
            result = _expectation(target, x, status, staged, by_score)
            drawn = Drawn(staged, target, x, self._discrete, envelope=envelope)
            through_draws = self._pathwise and not by_score
            return with_jumps(
                result, drawn, self._throw, _pathwise if through_draws else scored_terms
            )

        x = self._samples if by_score else self.samples
        return self._for_each(of_one, x, self.status, self.log_m, self._rate)

    def _for_each(self, fn: Callable[..., Any], *arrays: Array) -> Any:
        return over_batch(fn, self.status)(self._target, *arrays)

    def __repr__(self) -> str:
        return describe(self, "samples", "acceptance_rate", "log_m", "status")


@compiled
def _log_normalizer(pathwise: bool, target: Target, x: Array, log_m: Array, rate: Array) -> Array:
    value = log_m + jnp.log(rate)
    if pathwise:
        return with_normalizer_derivative(target, value)
    points = x.reshape(-1, *target.shape)
    return with_mean_score(value, target, points, jnp.ones(len(points), rate.dtype) / len(points))


@compiled
def _expectation(target: Target, x: Array, status: Array, fn: Staged, by_score: bool) -> Estimate:
    points, ok = x.reshape(-1, *target.shape), status == Status.OK.value
    values = fn.over(points)
    values = jax.tree.map(lambda v: v * unless_failed(ok, jnp.ones((), target.real)), values)
    if by_score:
        values = with_score_gradient(values, target, points)
    return scored(average(values), by_score)


def _pathwise(still: Drawn, live: Drawn) -> Terms | None:
    """The terms that the pathwise gradient of a mean lacks where fn jumps."""
    setting = setting_of(still, live)._replace(by_score=False)
    if any(Moving(still.target, live.target).perturbed):
        setting = setting._replace(cdf=lambda x, f: -f * with_density_derivative(live.target, x))
    return terms_of(setting)


def rejection_sample(
    key: Array,
    log_density: Any,
    proposal: Any,
    shape: ShapeLike = (),
    *,
    log_m: ArrayLike | None = None,
    support: Support | None = None,
    max_trials: int = 100_000,
    throw: bool = True,
    mesh: jax.sharding.Mesh | None = None,
) -> Draws:
    """Draw exactly from the density proportional to f, by rejection from the proposal g.

    Every trial checks that f <= M g, so an envelope that is too low fails loudly as soon as a
    proposal shows it.

    Args:
        key: A JAX random key.
        log_density: log f, as a function of one point, or a distribution. It need not be
            normalised.
        proposal: The distribution g. Its batch axes are the coordinates of one point.
        shape: The number or shape of the draws.
        log_m: A bound on log f - log g. If None, `find_envelope` searches for it in each call.
        support: The pair (low, high) outside which f is zero. The default is the target's own
            if it is a distribution, and else the proposal's.
        max_trials: The most trials that one draw may take. A large batch that is certain to
            exceed it stops early.
        throw: Whether a failure raises `SamplingError`, or only sets `status`.
        mesh: Devices over which to spread the first axis of `shape`. The draws are the same.

    >>> draws = jaxmc.rejection_sample(key, lambda x: -x**4, jaxmc.Normal(), 100_000)
    >>> print(f"{draws.samples.var():.2f} {jnp.exp(draws.log_normalizer):.1f}")
    0.34 1.8
    """
    key, problem = arguments.as_key(key), Problem.of(log_density, proposal, support)
    shape = arguments.as_shape(shape, problem.shape)
    max_trials = arguments.as_count(max_trials, "max_trials", maximum=FAULT - 1)
    if log_m is None:
        envelope, searched = envelope_of(problem, False)
        bound = envelope.log_m
    else:
        bound, searched = _as_log_m(log_m, problem), None
    draws, report = _sample(key, frozen(problem), frozen(bound), searched, shape, max_trials, mesh)
    draws = replace(draws, log_m=jnp.asarray(bound), _target=problem.target)  # Unfrozen.
    draws = replace(draws, _discrete=problem.proposal._discrete, _throw=bool(throw))
    return enforce(draws, report, explain, throw)


def _as_log_m(log_m: Any, problem: Problem) -> Array:
    value = arguments.cast(arguments.as_real(log_m, "log_m"), problem.target.real)
    if value.size != 1:
        raise ValueError(f"log_m must be a scalar, but it has shape {value.shape}.")
    if not is_traced(value):
        arguments.require(np.isfinite(value), "log_m", "finite", value)
    return value.reshape(())


@compiled
def _sample(
    key: Array,
    problem: Problem,
    log_m: Array,
    searched: Report | None,
    shape: Shape,
    max_trials: int,
    mesh: Any,
) -> tuple[Draws, Report]:
    usable = problem.covered() & jnp.isfinite(log_m)
    limit = jnp.where(usable, max_trials, 0).astype(jnp.int32)
    inputs = (problem, log_m, limit, None if searched is None else searched.facts["x"])
    outcome = draw_on_mesh(run_trials, inputs, Stream.from_key(key, shape), mesh)
    report = _judge(outcome.tally, math.prod(shape), usable)
    report.facts.update(log_m=log_m, max_trials=limit, searched=jnp.bool_(searched is not None))
    # Noise comes first, since it can also put a trial above M.
    report = jax.tree.map(jnp.mean, outcome.noise).report().then(report)
    report = report if searched is None else searched.then(report)
    # Once the envelope or the density is at fault, no draw can be trusted.
    sound = report.ok | (report.status == Status.MAX_TRIALS.value)
    samples = unless_failed(sound, outcome.points)
    rate = unless_failed(sound, report.facts["accepted"] / jnp.maximum(report.facts["trials"], 1))
    pathwise = not problem.shape and not problem.proposal._discrete
    draws = Draws(outcome.trials, log_m, report.status, samples, rate, problem.target, pathwise)
    return draws, report


def _judge(tally: Tally, size: int, usable: Array) -> Report:
    """The status of a batch, with the worst offending point if there is one."""
    fault, accepted = jnp.max(tally.fault), jnp.sum(tally.accepted)
    rank = jnp.where(tally.fault == fault, jnp.arange(tally.fault.size), -1)

    def at_worst(values: Array) -> Array:  # A masked sum, since the axis may be sharded.
        worst = (rank == rank.max()).reshape((-1,) + (1,) * (values.ndim - 1))
        return jnp.sum(jnp.where(worst, values, 0), axis=0, dtype=values.dtype)

    x, log_f, log_g = map(at_worst, (tally.x, tally.log_f, tally.log_g))
    status = first_failure(
        (~usable | jnp.isnan(log_g), Status.INVALID_ARGUMENT),
        ((fault > -np.inf) & ~(log_f < np.inf), Status.INVALID_DENSITY),
        (fault > -np.inf, Status.ENVELOPE_VIOLATED),
        (accepted < size, Status.MAX_TRIALS),
    )
    log_f, log_g = (jnp.where(fault > -np.inf, value, 0) for value in (log_f, log_g))
    facts = {"x": x, "log_f": log_f, "log_g": log_g}
    return Report(status, {**facts, "accepted": accepted, "trials": jnp.sum(tally.trials)})
