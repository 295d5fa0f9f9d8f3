"""`sample` for a density of one real number: a table for many draws, and cells for a few."""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.bounds.enclose import can_enclose, is_rigorous
from jaxmc.checks.arguments import Shape
from jaxmc.checks.status import Report, Status, enforce, unless_failed
from jaxmc.checks.tracers import is_traced
from jaxmc.density.fitting import verdict
from jaxmc.density.fitting.build import default_tolerance
from jaxmc.density.fitting.sizes import is_light_to_bound, panels_for_tables
from jaxmc.density.from_density import tabulate_to_fit
from jaxmc.density.law import Tabulated
from jaxmc.density.outward import tolerance_for
from jaxmc.derivatives.rules import frozen
from jaxmc.formulas.evaluator import sizes
from jaxmc.formulas.target import Target
from jaxmc.rejection.draws import Draws
from jaxmc.rejection.from_cells import draw_from_cells
from jaxmc.runtime.compiled import compiled, compiled_if_traced, compiled_lightly_if
from jaxmc.streams.chunks import group_size
from jaxmc.streams.fallback import where_needed
from jaxmc.streams.mapping import in_groups, when_mapped
from jaxmc.streams.stream import Stream
from jaxmc.variates import standard

_FEW_DRAWS = 1024  # A table costs about as much as a few thousand draws from cells.
_MOST_CUTS = 24
_REFINED_AT_ONCE = 512
_STATE = 8  # Arrays that cells keep for a density, beyond a usual lane's.


class _Few(NamedTuple):
    """A few draws. `error` is that of log Z, and `void` says that cells failed."""

    points: Array
    trials: Array
    log_m: Array
    rate: Array
    void: Array
    proven: Array
    error: Array


def sample_scalars(
    key: Array, target: Target, shape: Shape, hints: Array, throw: bool, mesh: Any
) -> Draws:
    """`hints` holds the user's starting points, if any."""
    if 0 < math.prod(shape) <= _FEW_DRAWS and mesh is None and can_enclose(target.function):
        few, report = _few(key, frozen(target), frozen(hints), shape)
        draws = Draws(
            few.trials, few.log_m, report.status, few.points, few.rate, target, True,
            _method="cells", _error=few.error, _proven=few.proven, _tabled=few.void,
        )  # fmt: skip
    else:
        law, report = _table(frozen(target), frozen(hints))
        draws = Draws._by_table(law._replace(_target=target), key, shape, mesh)
    return enforce(replace(draws, _throw=bool(throw)), report, _explain, throw)


def _table(target: Target, hints: Array) -> tuple[Tabulated, Report]:
    tolerance = np.asarray(default_tolerance(target.real), target.real)
    panels = panels_for_tables(target, hints.size)
    return tabulate_to_fit(target, hints, tolerance, panels, strict=False)


@compiled_if_traced
def _few(key: Array, target: Target, hints: Array, shape: Shape) -> tuple[_Few, Report]:
    """Cells, and where they fail a table, which also judges any fault in the density.

    Each gives exact draws or none, so the result is exact whichever it comes from.
    """
    refined = functools.partial(_from_cells, _MOST_CUTS)

    def four_cells_first(*given: Any) -> _Few:
        """The same draws as `refined`, far sooner for the densities that need no more."""
        found = _from_cells(1, *given)
        return where_needed(found.void, refined, _REFINED_AT_ONCE, given, found)

    def by_table(stream: Stream, target: Target, hints: Array) -> tuple[_Few, Report]:
        law, report = _table(target, hints)
        return _from_table(law, stream), report

    def in_turn(key: Array, target: Target, hints: Array) -> tuple[Any, Report]:
        for_cells, for_table = _streams(key, shape)
        mapped = lambda batch: batch.together(four_cells_first)  # noqa: E731
        found, facts = when_mapped(refined, mapped, for_cells, target, hints), {}
        if is_traced(found.void):
            kinds = jax.eval_shape(lambda: by_table(for_table, target, hints)[1].facts)
            facts = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), kinds)
        results = found, Report(np.int32(Status.OK.value), facts)  # type: ignore[arg-type]
        return where_needed(found.void, by_table, 1, (for_table, target, hints), results)

    most = group_size(max(_STATE, math.prod(shape) * sizes(target.function).widest))
    return in_groups(in_turn, most, key, target, hints)


@compiled
def _streams(key: Array, shape: Shape) -> tuple[Stream, ...]:
    return Stream.from_key(key, shape).split(3)[::2]


@compiled_lightly_if(lambda _, stream, target, __: is_light_to_bound(target, stream.size))
def _from_cells(cuts: int, stream: Stream, target: Target, hints: Array) -> _Few:
    error = jnp.asarray(tolerance_for(target.real), target.real)
    return _Few(*draw_from_cells(target, hints, stream, cuts), is_rigorous(), error)


@compiled
def _from_table(law: Tabulated, stream: Stream) -> _Few:
    x, trials = law._invert(*standard.tails(stream, law.dtype)), jnp.ones(stream.shape, jnp.int32)
    rate = unless_failed(law._consistent(), jnp.ones((), x.dtype))
    x, error = jnp.clip(x, *law._target.interior), law.u_error.astype(x.dtype)
    return _Few(x, trials, law.log_normalizer, rate, jnp.bool_(True), law.proven, error)


def _explain(status: Status, facts: dict[str, Any]) -> str:
    message = verdict.explain(status, facts)
    if status == Status.NOT_CONVERGED:
        return (
            f"sample needs a table of this density, which only from_density can adjust. {message}"
        )
    return message.replace("points=", "init=")
