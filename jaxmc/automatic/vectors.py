"""`sample` for a density of many numbers: fit a proposal, and reject with a rising M."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.checks.arguments import Shape
from jaxmc.checks.status import Report, enforce, unless_failed
from jaxmc.cpu.kernels import even_length
from jaxmc.derivatives.rules import frozen
from jaxmc.formulas.evaluator import sizes
from jaxmc.formulas.set_up import set_up
from jaxmc.intake.targets import Setting
from jaxmc.proposals.fitting.fit import count_components, fit_from, landscape_of
from jaxmc.proposals.fitting.landscape import Landscape
from jaxmc.proposals.fitting.rounds import Fit
from jaxmc.proposals.fitting.verdict import explain
from jaxmc.rejection import rising
from jaxmc.rejection.draws import Draws
from jaxmc.runtime import loops
from jaxmc.runtime.compiled import compiled, is_eager
from jaxmc.runtime.progress import progress_bar
from jaxmc.streams.chunks import CHUNK, WIDER
from jaxmc.streams.mapping import in_turn
from jaxmc.streams.sharding import draw_on_mesh
from jaxmc.streams.stream import Stream

_LEAST_DRAWS = 1024  # So that no one trial holds more than a thousandth of the mass that was seen.
_OUT_OF_REACH = 1.0  # A peak of log f / g so far above every draw counts once a trial finds it.
_CHUNKS = (256, 8192)
_AFFORDABLE_WORK = 2e10  # Array elements: about half a minute on a CPU.
_ALWAYS_ALLOWED, _NEVER_ALLOWED = 100, 100_000  # Trials for each draw.
_PROGRESS_STEPS = 50


class _Plan(NamedTuple):
    """What a run needs, besides its random bits."""

    land: Landscape
    fit: Fit
    most: Array
    chunk: int


class _Part(NamedTuple):
    """One device's draws. The other fields have an entry for each device."""

    points: Array
    trials: Array
    log_m: Array
    sums: Array
    total: Array
    accepted: Array
    report: Report


def sample_vectors(
    key: Array,
    setting: Setting,
    shape: Shape,
    components: int | None,
    max_trials: int | None,
    throw: bool,
    mesh: Any,
    progress: bool,
) -> Draws:
    """The fit has a fixed key, so that `vmap` over keys fits once."""
    target, count = setting.target, count_components(setting, components)
    land, starts = landscape_of(frozen(target), frozen(setting.starts))
    wanted, size = max(math.prod(shape), _LEAST_DRAWS), setting.layout.size
    fit, fitted = _fit(land, starts, count, float(wanted))
    width = max(sizes(target.function).widest, count * size)
    work = wanted * (width + count * size**2 / 16)
    most = max_trials or min(max(_AFFORDABLE_WORK / work, _ALWAYS_ALLOWED), _NEVER_ALLOWED)
    chunk = int(np.clip(2 ** math.floor(math.log2(2 * CHUNK / width)), *_CHUNKS))
    plan = _Plan(land, fit, float(most), chunk)  # type: ignore[arg-type]
    if progress and is_eager() and mesh is None:
        parts = _with_progress_bar(key, plan, fitted, shape)
    else:
        on_cpus = is_eager() and all(device.platform == "cpu" for device in key.devices())
        parts = _run(key, plan, fitted, shape, mesh, on_cpus)
    x, trials, log_m, rate, error, report = _conclude(parts, fitted, setting.dtype)
    draws = Draws(
        trials, log_m, report.status, x, rate, target, False, False, bool(throw),
        _method="mixture", _error=error, _layout=setting.layout,
    )  # fmt: skip
    return enforce(draws, report, functools.partial(explain, tuple(setting.layout.names)), throw)


@functools.partial(set_up, under_vmap=in_turn)
def _fit(land: Landscape, starts: Array, components: int, draws: float) -> tuple[Fit, Report]:
    return fit_from(land, starts, Stream.fixed(), components, draws, None)


@compiled
def _run(key: Array, plan: _Plan, fitted: Report, shape: Shape, mesh: Any, on_cpus: bool) -> _Part:
    """`on_cpus` says that the platform is known, which spares tracing the loop for others."""

    def by(chunk: int, plan: _Plan, fitted: Report, stream: Stream) -> _Part:
        plan, most = plan._replace(chunk=chunk), np.iinfo(np.int32).max
        return _close(
            _advance(_open(plan, fitted, stream.shape), plan, stream, most), plan, stream.shape
        )

    def on_device(inputs: tuple[_Plan, Report], stream: Stream) -> _Part:
        chunk = inputs[0].chunk
        wide = min(WIDER * chunk, max(even_length(2 * stream.size), _CHUNKS[1]))
        if on_cpus or wide == chunk:
            return by(chunk, *inputs, stream)
        return loops.by_platform(
            lambda: by(chunk, *inputs, stream), lambda: by(wide, *inputs, stream)
        )

    def whole(stream: Stream, *inputs: Any) -> _Part:
        return draw_on_mesh(on_device, inputs, stream, mesh)

    return in_turn(whole, Stream.from_key(key, shape), plan, fitted)


def _with_progress_bar(key: Array, plan: _Plan, fitted: Report, shape: Shape) -> _Part:
    run, stream = _open(plan, fitted, shape), Stream.from_key(key, shape)
    wanted = len(run.kept.x) - plan.chunk
    with progress_bar(wanted) as bar:
        while run.report.ok and run.accepted < wanted:
            run = _advance(run, plan, stream, run.accepted + -(-wanted // _PROGRESS_STEPS))
            bar.update(min(int(run.accepted), wanted) - bar.n)
    return _close(run, plan, shape)


@compiled
def _open(plan: _Plan, fitted: Report, shape: Shape) -> rising.Run:
    wanted = max(math.prod(shape), _LEAST_DRAWS)
    log_m = jnp.minimum(plan.fit.log_m, plan.fit.log_m_drawn + _OUT_OF_REACH)
    run = rising.open_run(plan.land.target.shape[0], wanted, plan.chunk, log_m)
    return run._replace(report=Report(fitted.status, run.report.facts))


@compiled
def _advance(run: rising.Run, plan: _Plan, stream: Stream, until: Any) -> rising.Run:
    own = Stream(stream.key, jnp.uint32(0), (), ()).fold(stream.start)  # Devices differ in that.
    land, wanted = plan.land.bent(plan.fit.softness), len(run.kept.x) - plan.chunk
    return rising.advance(run, land, plan.fit.mixture, own, wanted, until, plan.most)


@compiled
def _close(run: rising.Run, plan: _Plan, shape: Shape) -> _Part:
    count = math.prod(shape)
    trials = jnp.diff(run.kept.number[:count], prepend=-1).reshape(shape)
    total = (run.chunks * plan.chunk).astype(run.log_m.dtype)
    rest = run.log_m, run.sums.sum(axis=0), total, run.accepted, run.report
    points = run.kept.x[:count].reshape(*shape, run.kept.x.shape[1])
    return _Part(points, trials, *jax.tree.map(lambda x: x[None], rest))


@compiled
def _conclude(parts: _Part, fitted: Report, dtype: np.dtype) -> tuple[Any, ...]:
    def of_worst(x: Array) -> Array:  # A masked sum, since the axis may be sharded.
        return jnp.sum(jnp.where(worst.reshape(-1, *[1] * (x.ndim - 1)), x, 0), 0, dtype=x.dtype)

    rank = jnp.where(parts.report.ok, -1, jnp.arange(parts.total.size))
    worst, total, log_m = rank == jnp.max(rank), jnp.sum(parts.total), jnp.max(parts.log_m)
    drawn = jax.tree.map(of_worst, parts.report)
    drawn = Report(jnp.max(parts.report.status), drawn.facts)
    drawn.facts.update(accepted=jnp.sum(parts.accepted), trials=total)
    report, shrink = fitted.then(drawn), jnp.exp(parts.log_m - log_m)
    first, second = (jnp.sum(parts.sums[:, i] * shrink ** (i + 1)) for i in (0, 1))
    error = jnp.sqrt(jnp.maximum(second / first**2 - 1 / total, 0))
    numbers = (unless_failed(report.ok, x) for x in (log_m, first / total, error))
    return unless_failed(report.ok, parts.points.astype(dtype)), parts.trials, *numbers, report
