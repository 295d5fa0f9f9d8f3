"""Run accept-reject for a batch of any size, and keep count of what the trials showed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.checks.status import missing, unless_failed
from jaxmc.cpu.kernels import apart
from jaxmc.formulas.noise import FEW_PROBES, PROBES, Level, level_at
from jaxmc.problem import Problem, log_ratio
from jaxmc.rejection.accept_reject import Trial, accept_reject, trial
from jaxmc.runtime import loops
from jaxmc.streams.chunks import Chunk
from jaxmc.streams.retry import Attempt, retry_and_finish
from jaxmc.streams.stream import Stream

# A lane's state is one integer, which lets XLA fuse a whole trial: minus the number of trials
# while it is pending, that number once accepted, and that number plus FAULT if it must stop.
FAULT = 2**30
_FEW_LANES = 32  # So few gain nothing from a schedule.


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
    """For each lane, its draw (missing unless accepted) and its trials; the rest by device."""

    points: Array
    trials: Array
    tally: Tally
    noise: Level


def run_trials(inputs: tuple[Problem, Array, Array, Array | None], stream: Stream) -> Outcome:
    """Draw for each lane, given (problem, log_m, max_trials, the peak of f / g if known)."""
    problem, log_m, max_trials, peak = inputs
    zero, no_point = (
        jnp.zeros((), problem.target.real),
        jnp.zeros(problem.shape, problem.proposal.dtype),
    )
    empty = Tally(jnp.int32(0), zero, zero - np.inf, no_point, zero, zero)
    if 0 < stream.size <= _FEW_LANES:
        last = accept_reject(problem, log_m, max_trials, stream)
        (points, trials), tally = _conclude(problem, _state(last), last.x, empty, jnp.int32(0))
    else:
        (points, trials), tally = _scheduled(problem, log_m, max_trials, stream, empty)
    noise = _noise(problem, points.reshape(stream.size, *problem.shape)[:PROBES], peak, stream)
    return Outcome(points, trials, *jax.tree.map(lambda x: x[None], (tally, noise)))


def _scheduled(
    problem: Problem, log_m: Array, max_trials: Array, stream: Stream, empty: Tally
) -> tuple[Any, Tally]:
    """`accept_reject`, through the retry loop, which leaves finished lanes behind."""
    # A point that is a formula of its bits is quicker made again than carried along.
    keep_points = not problem.proposal._is_formula

    def run(stream: Stream, _: None) -> tuple[Array, Array | None]:
        result = trial(problem, log_m, stream)
        return _state(result), result.x if keep_points else None

    def finish(chunk: Chunk, outcomes: tuple[Array, Array], tally: Tally) -> tuple[Any, Tally]:
        state, kept = outcomes

        def made_again() -> Array:
            last = chunk.stream.at_trial(jnp.maximum(_count(state) - 1, 0))
            return problem.propose(last.split()[0])

        x = kept if keep_points else apart(chunk.stream, made_again)
        return _conclude(problem, state, x, tally, chunk.repeats)

    blank = (jnp.int32(0), empty.x if keep_points else None)
    attempt = Attempt(run, lambda state: state <= 0, blank, max(empty.x.size, 1), alike=True)
    return retry_and_finish(attempt, stream, None, max_trials, finish, empty)


def _conclude(
    problem: Problem, state: Array, x: Array, tally: Tally, repeats: Array
) -> tuple[Any, Tally]:
    """The draws and their numbers of trials, and the tally with these lanes in it."""
    draws = unless_failed(_accepted(state), x.astype(problem.dtype))
    flat = state.ravel(), x.reshape(state.size, *problem.shape)
    return (draws, _count(state)), _add(tally, problem, *flat, repeats)


def _noise(problem: Problem, draws: Array, peak: Array | None, stream: Stream) -> Level:
    """The noise of the density at some of its draws."""
    points, event = draws.astype(problem.proposal.dtype), tuple(range(1, draws.ndim))
    drawn = jnp.any((draws == draws) & (draws != missing(draws.dtype)), event)
    if peak is not None:  # Great noise raises M so far that nothing is accepted.
        points = jnp.where(jnp.any(drawn), points, peak.astype(points.dtype))
        drawn |= ~jnp.any(drawn)
    level = level_at(problem.target, points, drawn)
    if len(points) >= FEW_PROBES:
        return level

    def look_wider(_: Level) -> Level:
        x = problem.propose(Stream(stream.key, stream.start, (), (PROBES,)).split(3)[2])
        log_weights = jnp.nan_to_num(log_ratio(*problem.log_densities(x)), nan=-np.inf)
        return level_at(problem.target, x, jnp.exp(log_weights - jnp.max(log_weights)))

    # So few draws may all have come from a noisy corner of a sound law.
    return loops.update_if(level.bends, look_wider, level)


def _state(last: Trial) -> Array:
    signed = jnp.where(last.accepted, last.number, -last.number)
    return jnp.where(last.sound, signed, last.number + FAULT)


def _count(state: Array) -> Array:
    return jnp.abs(state) & (FAULT - 1)


def _accepted(state: Array) -> Array:
    return (state > 0) & (state < FAULT)


def _add(tally: Tally, problem: Problem, state: Array, x: Array, repeats: Array) -> Tally:
    """Count a chunk's lanes, but for the first `repeats`."""
    if state.size == 0:
        return tally
    real, fresh = problem.target.real, jnp.arange(state.size) >= repeats

    def total(values: Array) -> Array:
        return jnp.sum(jnp.where(fresh, values, 0).astype(real))

    def inspect() -> Tally:
        log_f, log_g = problem.log_densities(x)
        ratio = log_ratio(log_f, log_g)
        ratio = jnp.where(jnp.isnan(ratio) | jnp.isnan(log_g), np.inf, ratio)
        faults = jnp.where(state >= FAULT, jnp.maximum(ratio, jnp.finfo(real).min), -np.inf)
        i = jnp.argmax(faults)
        here = (faults[i], x[i], log_f[i], log_g[i])
        return Tally(
            tally.accepted + jnp.sum(fresh & _accepted(state), dtype=jnp.int32),
            tally.trials + total(_count(state)),
            *loops.choose(faults[i] > tally.fault, here, tally[2:]),
        )

    # One sum both counts the trials and tells whether all lanes were accepted.
    trials = total(jnp.where(_accepted(state), state.astype(real), np.inf))
    clean = tally._replace(
        accepted=tally.accepted + state.size - repeats, trials=tally.trials + trials
    )
    return loops.cond(trials < np.inf, lambda: clean, inspect)
