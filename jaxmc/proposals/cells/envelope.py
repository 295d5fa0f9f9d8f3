"""Cover the whole support with cells: cut it in four, then the heaviest cell, until all fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.cpu.kernels import apart
from jaxmc.formulas.noise import MOST_NOISE
from jaxmc.formulas.rounding import noise_at
from jaxmc.formulas.target import Target
from jaxmc.numerics import floats
from jaxmc.proposals.cells.cell import Edges, Line, cover
from jaxmc.proposals.cells.peak import Peak, find_peak
from jaxmc.runtime import loops

_PARTS = 4
_WINDOW = 3.5  # In stretched distance. It puts the first cuts 1.4 deviations from a peak.
_GALLOP = 4.0  # Further out, the window grows by this times the stretched distance.
# How many times the mass that was seen a cell's envelope should hold at most, and may hold.
_TIGHT, _LOOSEST = float(np.log(6.0)), float(np.log(48.0))
_FAR = 1e7  # Widths of the peak. Mass that lies further out may be part of an infinite total.
_NEAR = 30.0  # Widths, within which a NaN is a fault and not an overflow.
_FAINT = float(np.log(1e-6))  # A share of the mass.
_FEWEST_FLOATS = 8


class Cells(NamedTuple):
    """An envelope in pieces.

    Attributes:
        shares: The share of its mass that lies in each line and all before it.
        usable: Whether it is tight, and the density is one that cells can serve.
    """

    lines: Line
    shares: Array
    log_mass: Array
    usable: Array


class _Cut(NamedTuple):
    """Cells, each with its line and that line's mass; the most mass seen; and a sign of trouble."""

    edges: Edges
    lines: Line
    masses: Array
    seen: Array
    remote: Array


def build_cells(target: Target, hints: Array, cuts: int) -> Cells:
    """An envelope from at most so many cuts. The climb to a peak begins at the first hint, or 0."""
    first, last = target.reach
    peak = find_peak(target, hints[0] if hints.size else None)
    peak = peak._replace(width=jnp.minimum(peak.width, last - first))
    beside = (2 * first - jnp.maximum(target.low, first - jnp.abs(first)),
              2 * last - jnp.minimum(target.high, last + jnp.abs(last)))  # fmt: skip
    distance = _FAR * _bulk(peak)
    afar = [jnp.clip(peak.x + side * distance, first, last) for side in (-1, 1)]
    at_ends = _heights(target, (first, last, *beside, *afar))
    whole = Edges(first, last, at_ends[0], at_ends[1])
    found = _cut(target, peak, whole) if cuts == 1 else _refine(target, peak, whole, cuts)
    top = jnp.max(found.masses)
    totals = _running_sum(jnp.exp(found.masses - top))
    usable = (top <= found.seen + _LOOSEST) & jnp.isfinite(top) & (first < last)
    usable &= found.remote < found.seen + _FAINT
    for i, end in enumerate((first, last)):
        usable &= (afar[i] == end) | (at_ends[i + 4] + jnp.log(distance) < found.seen + _FAINT)
        # At a pole, floats cannot hold the nearest mass.
        sliver = at_ends[i] + jnp.log(jnp.abs(beside[i] - end))
        usable &= ~((at_ends[i] > at_ends[i + 2] + 0.01) & (sliver > found.seen + _FAINT))
    usable &= _is_sharp(target, found)
    return Cells(found.lines, totals / totals[-1], top + jnp.log(totals[-1]), usable)


def _bulk(peak: Peak) -> Array:
    """A pole has no width that says where its mass ends."""
    return jnp.where(peak.convex, jnp.maximum(peak.width, 1), peak.width)


def _running_sum(values: Array) -> Array:
    return loops.scan(lambda total, x: (total + x,) * 2, jnp.zeros_like(values[0]), values)[1]


def _heights(target: Target, points: Any) -> Array:
    log_f = lax.map(target.unconfined, jnp.stack(points))
    return jnp.where(jnp.isnan(log_f), -np.inf, log_f)


def _is_sharp(target: Target, found: _Cut) -> Array:
    """Whether floats resolve the heaviest cell, and rounding in the formula does not bend it."""
    line = _heaviest(found.masses, found.lines)[1]
    width = line.length * jnp.minimum(line.drop, 1)
    x = line.origin + 0.5 * width
    quiet = noise_at(target.function, x, target.real).own <= MOST_NOISE
    return quiet & (jnp.abs(width) >= _FEWEST_FLOATS * floats.spacing(x))


def _heaviest(masses: Array, cells: Any) -> tuple[Array, Any]:
    slots = jnp.arange(masses.size)
    i = jnp.min(jnp.where(masses == jnp.max(masses), slots, slots.size - 1))
    return i, apart(jax.tree.map(lambda x: x[i], cells))


def _cut(target: Target, peak: Peak, parent: Edges) -> _Cut:
    """Cut a cell in four. The parts are equal in a stretched distance, log(1 + |x - peak|)."""
    width, bulk = parent.high - parent.low, _bulk(peak)

    def stretched(x: Array) -> Array:
        return jnp.sign(x - peak.x) * (
            jnp.log(peak.width + jnp.abs(x - peak.x)) - jnp.log(peak.width)
        )

    first, last = apart((stretched(parent.low), stretched(parent.high)))
    nearest = jnp.clip(0, first, last)
    window = jnp.where(peak.convex, 2, 1) * _WINDOW + _GALLOP * jnp.abs(nearest)
    window = jnp.minimum(window, last - first)
    begin = jnp.clip(nearest - window / 2, first, last - window)

    def edge(share: Array) -> tuple[Array, Array]:
        t = begin + share * window
        x = peak.x + jnp.sign(t) * (jnp.exp(jnp.abs(t) + jnp.log(peak.width)) - peak.width)
        x = jnp.clip(
            jnp.where(window < 0.5, parent.low + share * width, x), parent.low, parent.high
        )
        return x, target.unconfined(x)

    def next_cell(left: tuple[Array, ...], share: Array) -> tuple[Any, Any]:
        low, at_low, seen, remote = left
        high, at_high = apart(loops.choose(share < 1, edge(share), (parent.high, parent.at_high)))
        distance, flawed = jnp.abs(high - peak.x), jnp.isnan(at_high)
        remote = jnp.where(flawed & (distance < _NEAR * bulk), np.inf, remote)
        at_high = jnp.where(flawed, -np.inf, at_high)
        edges = Edges(low, high, at_low, at_high)
        line, least = cover(
            target, edges, peak.width + jnp.abs(jnp.clip(peak.x, low, high) - peak.x)
        )
        out_there = jnp.where(distance > _FAR * bulk, at_high + jnp.log(distance), -np.inf)
        carried = (high, at_high, jnp.maximum(seen, least), jnp.maximum(remote, out_there))
        return carried, (edges, line, jnp.where(line.height > -np.inf, line.log_mass, -np.inf))

    nothing = jnp.full_like(width, -np.inf)
    shares = np.arange(1, _PARTS + 1, dtype=width.dtype) / _PARTS
    (_, _, seen, remote), (edges, lines, masses) = loops.scan(
        next_cell, (parent.low, parent.at_low, nothing, nothing), shares
    )
    return _Cut(edges, lines, masses, seen, remote)


def _refine(target: Target, peak: Peak, whole: Edges, cuts: int) -> _Cut:
    """Each cut writes its cells after those before, and takes the mass from the one that it cut."""
    slots = jnp.arange(_PARTS * cuts)

    def fits(state: tuple[_Cut, Array]) -> Array:
        """One cut is enough if it can be used at all, as it is when no more are allowed."""
        now = state[0]
        once = jnp.all(now.masses[_PARTS:] == -np.inf)
        return jnp.max(now.masses) <= now.seen + jnp.where(once, _LOOSEST, _TIGHT)

    def cut_heaviest(state: tuple[_Cut, Array]) -> tuple[_Cut, Array]:
        (now, used), done = state, fits(state)
        i, parent = _heaviest(now.masses, now.edges)
        new = _cut(target, peak, parent)
        new = new._replace(masses=jnp.where(done, -np.inf, new.masses))
        old = now._replace(masses=jnp.where((slots == i) & ~done, -np.inf, now.masses))
        cells = jax.tree.map(lambda a, b: lax.dynamic_update_slice(a, b, [used]), old[:3], new[:3])
        signs = (
            jnp.where(done, a, jnp.maximum(a, b)) for a, b in zip(now[3:], new[3:], strict=True)
        )
        return _Cut(*cells, *signs), used + _PARTS

    zeros, nothing = jnp.zeros(slots.size, target.real), jnp.full((), -np.inf, target.real)
    edges = jax.tree.map(lambda x: x + zeros, whole)
    masses = jnp.where(slots == 0, np.inf, nothing)
    start = _Cut(edges, Line(zeros, zeros, zeros, zeros), masses, nothing, nothing), jnp.int32(0)
    return loops.until_all(fits, cut_heaviest, start, cuts)[0]
