"""Improve a mixture in rounds: draw from it, look for the worst points, and lower the ratio there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.checks.status import Report
from jaxmc.proposals.fitting.first_fit import first_fits
from jaxmc.proposals.fitting.landscape import Landscape
from jaxmc.proposals.fitting.lowering import Pool, lower
from jaxmc.proposals.fitting.mixture import EXACT, Mixture
from jaxmc.proposals.fitting.verdict import judge
from jaxmc.runtime import loops
from jaxmc.streams.stream import Stream

DRAWS = 2048  # In each round.
_MOST_ROUNDS = 16
_PATIENCE = 3  # Rounds without a gain.
_ROUND_COST = 40_000  # In trials, roughly.
_NEAR_THE_BEST = 0.7  # An acceptance rate that is hardly worth improving.
_BENT_IF = 0.6  # The share of effective draws from which the bent map is preferred.
_CLIMBERS, _ASCENT_STEPS = 32, 40


class Fit(NamedTuple):
    """A mixture, with what its own draws and any search showed."""

    softness: Array
    mixture: Mixture
    log_m: Array
    log_normalizer: Array
    error: Array
    worst: Array


class _Round(NamedTuple):
    number: Array
    mixture: Mixture
    peaks: Array
    best: Fit
    idle: Array
    report: Report


def fit_mixture(
    land: Landscape, starts: Array, stream: Stream, components: int, draws: Any, optimizer: Any
) -> tuple[Fit, Report]:
    """Fit for as long as that pays for so many `draws`. With None, also search for the true M."""
    for_start, for_choice, for_rounds = stream.split(5)[::2]
    options = first_fits(land, starts, components, for_start)
    start = jax.tree.map(lambda x: x[0], options)
    if land.box is not None:

        def effective_share(option: Any) -> Array:
            z = option.mixture.draw(for_choice.expand((DRAWS // 2,)))
            _, log_f, log_g = land.bent(option.softness).weigh(option.mixture, z)
            weights = jax.nn.softmax(log_f - log_g)
            return 1 / (weights.size * jnp.sum(weights**2))

        curved, bent = jax.lax.map(effective_share, options)
        is_bent = (bent > curved) & (bent > _BENT_IF)
        start = jax.tree.map(lambda x: jnp.where(is_bent, x[1], x[0]), options)
    land, real = land.bent(start.softness), starts.dtype
    modes = jnp.where(start.log_mass > -np.inf, start.modes, start.modes[:, :1])

    def observe(now: _Round) -> tuple[_Round, Pool]:
        mixture = now.mixture
        z = jnp.hstack(
            [mixture.draw(for_rounds.at_trial(now.number).expand((DRAWS,))), now.peaks, modes]
        )
        x, log_f, log_g = land.weigh(mixture, z)
        ratio, peaks = jnp.where(jnp.isnan(log_f), -np.inf, log_f - log_g), now.peaks
        weights = jax.nn.softmax(ratio[:DRAWS])
        report = judge(land, mixture, z[:, :DRAWS], x[:, :DRAWS], log_f[:DRAWS], weights, starts[0])
        log_normalizer = jax.nn.logsumexp(ratio[:DRAWS]) - np.log(DRAWS).item()
        if draws is None:
            chosen = jax.lax.top_k(ratio, _CLIMBERS)[1]
            peaks, peak_f, peak_g = _ascend(land, mixture, z[:, chosen])
            z, log_f = jnp.hstack([z, peaks]), jnp.append(log_f, peak_f)
            ratio = jnp.append(ratio, peak_f - peak_g)
        error = jnp.sqrt(jnp.maximum(jnp.sum(weights**2) - 1 / DRAWS, 0))
        worst = z[:, jnp.argmax(ratio)]
        fit = Fit(start.softness, mixture, jnp.max(ratio), log_normalizer, error, worst)
        # A low M is no gain if it only shows that the draws have missed the mass.
        cost = lambda fit: fit.log_m - fit.log_normalizer  # noqa: E731
        better = ~(cost(fit) >= cost(now.best)) | (now.number == 0)
        gain = ~(cost(fit) > cost(now.best) - 0.03) | (now.number == 0)
        source = jnp.pad(log_g[:DRAWS], (0, z.shape[1] - DRAWS), constant_values=np.inf)
        seen = now._replace(
            peaks=peaks,
            best=loops.choose(better & ~jnp.isnan(cost(fit)) | (now.number == 0), fit, now.best),
            idle=jnp.where(gain, 0, now.idle + 1),
            report=now.report.then(report),
        )
        return seen, Pool(z, jnp.where(jnp.isnan(log_f), -np.inf, log_f), source)

    def worth_more(now: _Round) -> Array:
        trials = jnp.exp(now.best.log_m - now.best.log_normalizer)
        wasted = (trials - 1 / _NEAR_THE_BEST) * (1e7 if draws is None else draws)
        pays = (wasted > 3 * _ROUND_COST) | (trials > 20)
        return now.report.ok & pays & (now.idle < _PATIENCE) & (now.number < _MOST_ROUNDS)

    def next_round(state: tuple[_Round, Array]) -> tuple[_Round, Array]:
        now, pool = observe(state[0])
        # While few draws count, their maximum says little: fit the bulk first.
        weights = jax.nn.softmax(pool.log_f - pool.log_source)
        sharpness = jnp.clip(jnp.sqrt(1 / jnp.sum(weights**2)) / 8, 0.25, 6).astype(real)
        going = worth_more(now)
        mixture = loops.cond(
            going, lambda: lower(now.mixture, pool, sharpness, optimizer), lambda: now.mixture
        )
        return now._replace(number=now.number + 1, mixture=mixture), going

    zero, peaks = jnp.zeros((), real), jnp.tile(modes[:, :1], _CLIMBERS if draws is None else 0)
    blank = Fit(start.softness, start.mixture, zero, zero, zero, modes[:, 0])
    sound = jax.eval_shape(
        judge, land, start.mixture, modes, modes, start.log_mass, start.log_mass, starts[0]
    )
    sound = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), sound)
    first = _Round(jnp.int32(0), start.mixture, peaks, blank, jnp.int32(0), sound)
    end = loops.while_loop(lambda state: state[1], next_round, (first, jnp.bool_(True)))[0]
    return end.best, end.report


def _ascend(land: Landscape, mixture: Mixture, z: Array) -> tuple[Array, Array, Array]:
    """Climb f / g from each column, along its gradient in the nearest component's metric."""
    count = z.shape[1]

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, log_f, log_g, way, length = state
        trial = z + length * way
        found = land.with_gradient(trial)
        terms, back = jax.vjp(lambda z: mixture.terms(mixture.whiten(z)), trial)
        shares, trial_g = jax.nn.softmax(terms, axis=0), jax.nn.logsumexp(terms, axis=0)
        root = mixture.root[jnp.argmax(terms, axis=0)]
        white = jnp.einsum("nji,jn->in", root, found[:-1] - back(shares)[0], precision=EXACT)
        white = jnp.nan_to_num(white / jnp.linalg.norm(white, axis=0), posinf=0, neginf=0)
        onward = jnp.einsum("nij,jn->in", root, white, precision=EXACT)
        rises = (found[-1] - trial_g > log_f - log_g) & (found[-1] < np.inf)
        new = (
            trial,
            found[-1],
            trial_g,
            jnp.where(log_f == -np.inf, onward, 0.7 * onward + 0.3 * way),
        )
        kept = loops.choose(rises, new, (z, log_f, log_g, way))
        return *kept, jnp.where(rises, 1.5, 0.4).astype(length.dtype) * length

    zeros = jnp.zeros(count, z.dtype)
    start = (z, zeros - np.inf, zeros, jnp.zeros_like(z), zeros + 0.3)
    return loops.fori_loop(_ASCENT_STEPS, step, start)[:3]
