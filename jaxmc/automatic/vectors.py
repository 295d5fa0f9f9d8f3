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
from jaxmc.proposals.fitting.fit import count_components, fit_from
from jaxmc.proposals.fitting.landscape import Landscape
from jaxmc.proposals.fitting.rounds import Fit
from jaxmc.proposals.fitting.verdict import explain
from jaxmc.rejection.draws import Draws
from jaxmc.rejection.rising import Plan, Run, advance, open_run
from jaxmc.runtime import loops
from jaxmc.runtime.compiled import compiled, is_eager
from jaxmc.runtime.progress import progress_bar
from jaxmc.streams.chunks import CHUNK, WIDER
from jaxmc.streams.mapping import in_turn
from jaxmc.streams.sharding import draw_on_mesh
from jaxmc.streams.stream import Stream

_LEAST_DRAWS = 1024  # So that no one trial holds more than a thousandth of the mass that was seen.
_CHUNKS = (256, 8192)
_AFFORDABLE_WORK = 2e10  # Array elements: about half a minute on a CPU.
_ALWAYS_ALLOWED, _NEVER_ALLOWED = 100, 100_000  # Trials for each draw.
_PROGRESS_STEPS = 50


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
    land = Landscape.of(frozen(target))
    wanted, size = max(math.prod(shape), _LEAST_DRAWS), setting.layout.size
    fit, fitted = _fit(land, frozen(setting.starts), count, float(wanted))
    width = max(sizes(target.function).widest, count * size)
    work = wanted * (width + count * size**2 / 16)
    most = max_trials or min(max(_AFFORDABLE_WORK / work, _ALWAYS_ALLOWED), _NEVER_ALLOWED)
    chunk = int(np.clip(2 ** math.floor(math.log2(2 * CHUNK / width)), *_CHUNKS))
    plan = Plan(land, fit, wanted, chunk, float(most))
    if progress and is_eager() and mesh is None:
        parts = _with_progress_bar(key, plan, fitted.status, shape)
    else:
        on_cpus = is_eager() and all(device.platform == "cpu" for device in key.devices())
        parts = _run(key, plan, fitted.status, shape, mesh, on_cpus)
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
def _run(key: Array, plan: Plan, status: Array, shape: Shape, mesh: Any, on_cpus: bool) -> _Part:
    """`on_cpus` says that the platform is known, which spares tracing the loop for others."""

    def on_device(inputs: tuple[Plan, Array], stream: Stream) -> _Part:
        plan, status = inputs

        def by(chunk: int) -> _Part:
            own = plan._replace(wanted=max(stream.size, _LEAST_DRAWS), chunk=chunk)
            run = advance(open_run(own, status), own, stream, own.wanted)
            return _close(run, chunk, stream.shape)

        wide = min(WIDER * plan.chunk, max(even_length(2 * stream.size), _CHUNKS[1]))
        if on_cpus or wide == plan.chunk:
            return by(plan.chunk)
        return loops.by_platform(lambda: by(plan.chunk), lambda: by(wide))

    def whole(stream: Stream, *inputs: Any) -> _Part:
        return draw_on_mesh(on_device, inputs, stream, mesh)

    return in_turn(whole, Stream.from_key(key, shape), plan, status)


def _with_progress_bar(key: Array, plan: Plan, status: Array, shape: Shape) -> _Part:
    run, stream = open_run(plan, status), Stream.from_key(key, shape)
    with progress_bar(plan.wanted) as bar:
        while run.report.ok and run.accepted < plan.wanted:
            run = advance(run, plan, stream, run.accepted + -(-plan.wanted // _PROGRESS_STEPS))
            bar.update(min(int(run.accepted), plan.wanted) - bar.n)
    return _close(run, plan.chunk, shape)


@compiled
def _close(run: Run, chunk: int, shape: Shape) -> _Part:
    count = math.prod(shape)
    trials = jnp.diff(run.kept.number[:count], prepend=-1).reshape(shape)
    total = (run.chunks * chunk).astype(run.log_m.dtype)
    rest = run.log_m, run.sums.sum(axis=0), total, run.accepted, run.report
    points = run.kept.x[:count].reshape(*shape, run.kept.x.shape[1])
    return _Part(points, trials, *jax.tree.map(lambda x: x[None], rest))


@compiled
def _conclude(parts: _Part, fitted: Report, dtype: np.dtype) -> tuple[Any, ...]:
    total, log_m, drawn = jnp.sum(parts.total), jnp.max(parts.log_m), parts.report.condensed()
    counts = {"accepted": jnp.sum(parts.accepted), "trials": total}
    drawn = Report(jnp.max(drawn.status), drawn.facts | counts)
    report, shrink = fitted.then(drawn), jnp.exp(parts.log_m - log_m)
    first, second = (jnp.sum(parts.sums[:, i] * shrink ** (i + 1)) for i in (0, 1))
    error = jnp.sqrt(jnp.maximum(second / first**2 - 1 / total, 0))
    numbers = (unless_failed(report.ok, x) for x in (log_m, first / total, error))
    return unless_failed(report.ok, parts.points.astype(dtype)), parts.trials, *numbers, report
