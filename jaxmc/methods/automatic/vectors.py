"""`sample` for a vector or a pytree: fit a proposal g, and draw from it by rejection.

The bound M on f / g is not proven, so it rises whenever a trial exceeds it: see
`rejection/rising.py`.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc.base.checks.arguments import Shape
from jaxmc.base.checks.status import Report, unless_failed
from jaxmc.base.cpu.kernels import even_length
from jaxmc.base.runtime import loops
from jaxmc.base.runtime.compiled import compiled, is_eager
from jaxmc.base.runtime.progress import progress_bar
from jaxmc.draws.streams.chunks import ACCELERATOR_FACTOR, CHUNK
from jaxmc.draws.streams.mapping import in_turn
from jaxmc.draws.streams.sharding import draw_on_mesh
from jaxmc.draws.streams.stream import Stream
from jaxmc.evaluator.queries import sizes
from jaxmc.evaluator.set_up import set_up
from jaxmc.intake.bijections import Bijection
from jaxmc.intake.settings import Setting
from jaxmc.methods.rejection.draws import Draws
from jaxmc.methods.rejection.modes import Searched
from jaxmc.methods.rejection.rising import Run, RunPlan, advance, open_run
from jaxmc.setup.fitting import verdicts
from jaxmc.setup.fitting.fitted import Fitted, Options, enforced, fit_to
from jaxmc.setup.fitting.flaws import Flaws, judge_flaws
from jaxmc.setup.fitting.search.maxima import SLIGHT_SHARE
from jaxmc.setup.fitting.verdicts import Cause

_LEAST_DRAWS = 1024  # So that no one trial holds more than a thousandth of the mass that was seen.
_CHUNK_RANGE = (256, 8192)  # Trials at a time on a CPU: fewer for a wide formula, to bound memory.
_AFFORDABLE_WORK = 2e10  # Array elements: about half a minute on a CPU.
_LEAST_TRIALS = 100  # Per draw. No default `max_trials` is smaller.
_PROGRESS_STEPS = 50  # Updates of the bar, each of which waits for the device.


class _DeviceDraws(NamedTuple):
    """The draws of a finished `Run`. The fields after `trials` have a leading axis of devices.

    Attributes:
        points: The draws, in the box of the bijection.
        trials: The number of trials that each draw took.
        sums: The sums of f / (M g) and of its square over the device's trials.
        total: The number of those trials.
        stopped: Whether the run gave up.
    """

    points: Array
    trials: Array
    log_m: Array
    sums: Array
    total: Array
    flaws: Flaws
    stopped: Array


class _PooledTrials(NamedTuple):
    """The trials of all devices together, judged against the largest of their M.

    Attributes:
        rate: The mean of f / (M g), which estimates the acceptance rate.
        error: The standard error of the log of `rate`.
        trials: The number of trials in all.
    """

    log_m: Array
    rate: Array
    error: Array
    trials: Array
    flaws: Flaws
    stopped: Array


def sample_vectors(
    key: Array,
    setting: Setting,
    shape: Shape,
    options: Options,
    max_trials: int | None,
    throw: bool,
    mesh: Mesh | None,
) -> Draws:
    """Fit a proposal to the setting's target, and draw from it by rejection.

    The fit does not read the key, so that `vmap` over keys fits once.
    """
    wanted = max(math.prod(shape), _LEAST_DRAWS)
    fitted, family, report = fit_to(setting, None, options, float(wanted))
    density, proposal = fitted.density, fitted.fit.proposal
    widest = sizes(density.target.function).widest
    width = max(widest, proposal.centres.size + len(proposal.centres))
    work = wanted * (widest + proposal.work)
    allowed = max_trials or np.clip(_AFFORDABLE_WORK / work, _LEAST_TRIALS, verdicts.MOST_TRIALS)
    chunk = int(np.clip(2 ** math.floor(math.log2(2 * CHUNK / width)), *_CHUNK_RANGE))
    plan = RunPlan(density, fitted.fit, wanted, chunk, float(allowed))
    if options.progress and mesh is None:
        parts = _with_progress_bar(key, plan, report.ok, shape)
    else:
        on_cpus = is_eager() and all(device.platform == "cpu" for device in key.devices())
        parts = _run(key, plan, report.ok, shape, mesh, on_cpus)
    pooled = _pool(parts)
    report, error = _judge(fitted, report, pooled)
    x, log_m, rate, error = _conclude(
        parts.points, fitted.bijection, pooled, error, report.ok, setting.dtype
    )
    draws = Draws(
        parts.trials, log_m, report.status, x, rate, setting.target, False, False, bool(throw),
        _method=family, _error=error, _layout=setting.layout,
        _searched=Searched(fitted.found.modes, fitted.found.box, fitted.bijection, fitted.fit),
    )  # fmt: skip
    return enforced(draws, report, setting, family, throw)


@compiled
def _run(
    key: Array, plan: RunPlan, ok: Array, shape: Shape, mesh: Mesh | None, on_cpus: bool
) -> _DeviceDraws:
    """Run rejection on each device until it has its draws, unless the fit is not `ok`.

    `on_cpus` says that the platform is known, which spares tracing the loop for others.
    """

    def on_device(inputs: tuple[RunPlan, Array], stream: Stream) -> _DeviceDraws:
        plan, ok = inputs

        def run_in_chunks(chunk: int) -> _DeviceDraws:
            own_plan = plan._replace(wanted=max(stream.size, _LEAST_DRAWS), chunk=chunk)
            run = advance(open_run(own_plan, ok), own_plan, stream, own_plan.wanted)
            return _close(run, chunk, stream.shape)

        wide = min(
            ACCELERATOR_FACTOR * plan.chunk, max(even_length(2 * stream.size), _CHUNK_RANGE[1])
        )
        if on_cpus or wide == plan.chunk:
            return run_in_chunks(plan.chunk)
        return loops.by_platform(lambda: run_in_chunks(plan.chunk), lambda: run_in_chunks(wide))

    def on_mesh(stream: Stream, plan: RunPlan, ok: Array) -> _DeviceDraws:
        return draw_on_mesh(on_device, (plan, ok), stream, mesh)

    return in_turn(on_mesh, Stream.from_key(key, shape), plan, ok)


def _with_progress_bar(key: Array, plan: RunPlan, ok: Array, shape: Shape) -> _DeviceDraws:
    run, stream = open_run(plan, ok), Stream.from_key(key, shape)
    with progress_bar(plan.wanted) as bar:
        while not run.stopped and run.accepted < plan.wanted:
            run = advance(run, plan, stream, run.accepted + -(-plan.wanted // _PROGRESS_STEPS))
            bar.update(min(int(run.accepted), plan.wanted) - bar.n)
    return _close(run, plan.chunk, shape)


@compiled
def _close(run: Run, chunk: int, shape: Shape) -> _DeviceDraws:
    """Take the first accepted trials of a run as draws of this shape."""
    count = math.prod(shape)
    trials = jnp.diff(run.kept.number[:count], prepend=-1).reshape(shape)
    total = (run.chunks * chunk).astype(run.log_m.dtype)
    rest = run.log_m, run.sums.sum(axis=0), total, run.flaws, run.stopped
    points = run.kept.x[:count].reshape(*shape, run.kept.x.shape[1])
    return _DeviceDraws(points, trials, *jax.tree.map(lambda x: x[None], rest))


@compiled
def _pool(parts: _DeviceDraws) -> _PooledTrials:
    total, log_m = jnp.sum(parts.total), jnp.max(parts.log_m)
    shrink = jnp.exp(parts.log_m - log_m)
    first, second = (jnp.sum(parts.sums[:, i] * shrink ** (i + 1)) for i in (0, 1))
    error = jnp.sqrt(jnp.maximum(second / first**2 - 1 / total, 0))
    # A masked sum, since the axis of the devices may be sharded.
    log_g = jnp.max(parts.flaws.log_g, axis=0)
    likeliest = ((parts.flaws.log_g == log_g) & (log_g > -np.inf))[:, None]
    z = jnp.sum(jnp.where(likeliest, parts.flaws.z, 0), axis=0)
    flaws = Flaws(jnp.sum(parts.flaws.counts, axis=0), z, log_g)
    return _PooledTrials(log_m, first / total, error, total, flaws, jnp.any(parts.stopped))


@functools.partial(set_up, under_vmap=in_turn)
def _judge(fitted: Fitted, before: Report, pooled: _PooledTrials) -> tuple[Report, Array]:
    """The report of the whole call, and the error of log Z, which includes mass beyond floats."""
    density, bijection, found, fit = fitted
    log_total = pooled.log_m + jnp.log(pooled.rate * pooled.trials)
    flawed, unseen = loops.if_any(
        pooled.flaws.counts > 0,
        lambda: judge_flaws(density, bijection, fit, pooled.flaws, log_total),
    )
    modes = jnp.sum(found.modes.shares > SLIGHT_SHARE)
    too_few_components = modes > fit.proposal.centres.shape[1]
    cases = (
        (pooled.stopped & too_few_components, Cause.TOO_FEW_COMPONENTS),
        (pooled.stopped, Cause.HOPELESS),
    )
    amount = jnp.where(too_few_components, modes, pooled.rate)
    report = before.then(flawed).then(verdicts.first_of(*cases, x=fit.peak, amount=amount))
    return report, jnp.hypot(pooled.error, unseen + jnp.sum(found.unseen))


@compiled
def _conclude(
    y: Array, bijection: Bijection, pooled: _PooledTrials, error: Array, ok: Array, dtype: np.dtype
) -> tuple[Array, ...]:
    """The draws on the user's support, log M, the rate and the error: all missing unless `ok`."""
    results = bijection.forward(y)[0].astype(dtype), pooled.log_m, pooled.rate, error
    return tuple(unless_failed(ok, x) for x in results)
