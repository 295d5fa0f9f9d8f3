"""The accept-reject step itself: propose X from g, and accept it if U M g(X) < f(X)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import loops, variates
from jaxmc.core.elementary import log_positive
from jaxmc.core.retry import Attempt, retry
from jaxmc.core.stream import Stream
from jaxmc.distributions.problem import Problem, log_ratio, rounding
from jaxmc.rejection.search import margin

# A lane's state is one integer, which lets XLA fuse a whole trial: minus the number of trials
# while it is pending, that number once accepted, and that number plus FAULT if it must stop.
FAULT = 2**30


class Tally(NamedTuple):
    """What one device saw. Each field has a leading axis with one entry for each device.

    Attributes:
        fault: The worst log ratio that stopped a lane: inf for NaN, and -inf if none did.
        x: The point at which that happened.
    """

    accepted: Array
    trials: Array
    fault: Array
    x: Array
    log_f: Array
    log_g: Array


class Outcome(NamedTuple):
    """For each lane, its last proposal and what became of it."""

    points: Array
    trials: Array
    accepted: Array
    tally: Tally


def run_trials(inputs: tuple[Problem, Array, Array], stream: Stream) -> Outcome:
    """Draw for each lane, given (problem, log_m, max_trials)."""
    problem, log_m, max_trials = inputs
    real = problem.target.real

    def trial(stream: Stream, _: None) -> Array:
        for_point, for_height = stream.split()
        x, log_g = problem.propose_with_density(for_point)
        log_f = problem.target(x)
        excess = log_ratio(log_f, log_g) - log_m
        accepted = log_positive(variates.uniform(for_height, real)) < excess
        sound = excess <= rounding(log_f, log_g) + 2 * margin(real)  # False for NaN.
        sound &= ~jnp.isnan(log_g)
        count = stream.trials[-1].astype(jnp.int32) + 1
        return jnp.where(sound, jnp.where(accepted, count, -count), count + FAULT)

    attempt = Attempt(
        trial,
        failed=lambda state: state <= 0,
        blank=jnp.int32(0),
        width=max(math.prod(problem.shape), 1),
        alike=True,
    )
    state = retry(attempt, stream, None, max_trials)
    trials = jnp.abs(state) & (FAULT - 1)
    # The loop keeps no points. Bits are addressed by trial, so the last one can be made again.
    points = problem.propose(stream.at_trial(jnp.maximum(trials - 1, 0)).split()[0])
    return Outcome(points, trials, (state > 0) & (state < FAULT), _tally(problem, state, points))


def _tally(problem: Problem, state: Array, points: Array) -> Tally:
    real, state = problem.target.real, state.ravel()
    if state.size == 0:
        zero = jnp.zeros(1, real)
        x = jnp.zeros((1, *problem.shape), points.dtype)
        return Tally(jnp.zeros(1, jnp.int32), zero, zero - np.inf, x, zero, zero)

    def inspect() -> tuple[Array, ...]:
        flat = points.reshape(-1, *problem.shape)
        log_f, log_g = problem.log_densities(flat)
        ratio = log_ratio(log_f, log_g)
        ratio = jnp.where(jnp.isnan(ratio) | jnp.isnan(log_g), np.inf, ratio)
        faults = jnp.where(state >= FAULT, ratio, -np.inf)
        worst = jnp.argmax(faults)
        failed = jnp.sum((state <= 0) | (state >= FAULT), dtype=jnp.int32)
        return failed, faults[worst], flat[worst], log_f[worst], log_g[worst]

    # As unsigned numbers, the states of pending and of faulted lanes are both large.
    troubled = jnp.max((state - 1).astype(jnp.uint32)) >= FAULT - 1
    failed, fault, *where = loops.if_any(troubled, inspect)
    trials = jnp.sum(jnp.abs(state) & (FAULT - 1), dtype=real)
    tally = Tally(state.size - failed, trials, jnp.where(troubled, fault, -np.inf), *where)
    return jax.tree.map(lambda x: x[None], tally)
