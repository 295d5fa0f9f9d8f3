"""Find every border of a function of one real number, wherever a law has mass.

Cells whose ends differ in the state of some step are halved until they are one float wide. A
margin that turns round may cross zero twice, so cells in which one does are halved as well.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.formulas import steps
from jaxmc.jumps.moving_function import AROUND, Moving
from jaxmc.numerics import floats
from jaxmc.runtime import loops

_TAIL = 2.0 ** np.arange(-11, 21)  # How far beyond the draws to look, in units of their spread.
_FEWEST_CELLS, _MOST_CELLS = 512, 2**16
_FINEST_SPLIT = 16  # The most cells between one draw and the next at the start.
_MOST_MARGINS = 2**23  # Held at once.
_REACH = 4  # In floats. Borders closer than twice this are taken as one.
_NEGLIGIBLE = 1e-5  # The probability of a cell whose borders may be left out.


class Borders(NamedTuple):
    """Borders along the last axis, padded to a fixed number.

    Attributes:
        around: Points at the places `AROUND` each.
        used: Which are not padding.
        complete: Whether there was room for all borders.
    """

    around: Array
    used: Array
    complete: Array


class _Cells(NamedTuple):
    ends: Array
    codes: Array  # At each end, a hash of the states and one of the signs of the slopes.
    log_mass: Array


def spread_of(draws: Array) -> Array:
    """A width for sorted draws, which is positive even if they are all the same."""
    middle = draws[3 * len(draws) // 4] - draws[len(draws) // 4]
    return jnp.where(middle > 0, middle, jnp.where(draws[0] == 0, 1, jnp.abs(draws[0])))


def sweep(
    fn: Moving, log_f: Callable[[Array], Array], draws: Array, room: int, fixed_too: bool
) -> Borders:
    """The borders of `fn` that move, or all of them.

    Args:
        fn: A function of a vector of one element.
        log_f: The normalised log-density, at a vector of points.
        draws: Some sorted draws.
        room: About how many borders to allow for, if the function's tables suggest no more.
        fixed_too: Whether to include the borders that depend on no parameter.
    """
    read = jax.jit(jax.vmap(lambda x: fn.along(x[None], jnp.ones_like(x[None]))))
    layout = jax.eval_shape(read, draws[:1])[0]
    wanted = np.flatnonzero(fixed_too | (layout.marks & steps.PARAMETER > 0))
    tables = max((np.size(leaf) for leaf in jax.tree.leaves(fn.still)), default=0)
    affordable = _MOST_MARGINS // (layout.marks.size + jax.eval_shape(fn.still, draws[:1]).size)
    room = max(min(max(room, 2 * tables, 2 * wanted.size), affordable, _MOST_CELLS), _FEWEST_CELLS)

    def codes(x: Array) -> Array:
        found, slopes = read(x)
        return jnp.stack([_hash(v[:, wanted]) for v in (found.states, jnp.sign(slopes))], -1)

    grid = _grid(draws, int(np.clip(affordable // _FEWEST_CELLS, 1, _FINEST_SPLIT)))
    ends, heights = _pairs(grid), _pairs(log_f(grid))
    cells = _Cells(ends, _pairs(codes(grid)), heights.max(1) + jnp.log(ends[:, 1] - ends[:, 0]))
    cells, lost = _narrow(cells, codes, room)
    around, used = _clusters(cells.ends, _priority(cells)[1], draws[len(draws) // 2])
    return Borders(around, used, lost < np.log(_NEGLIGIBLE))


def _hash(rows: Array) -> Array:
    weights = np.random.default_rng(0).integers(2**32, size=rows.shape[1], dtype=np.uint32) | 1
    return jnp.sum(rows.astype(jnp.int32).astype(jnp.uint32) * weights, 1, dtype=jnp.uint32)


def _pairs(values: Array) -> Array:
    return jnp.stack([values[:-1], values[1:]], axis=1)


def _grid(draws: Array, split: int) -> Array:
    tail, limit = spread_of(draws) * _TAIL.astype(draws.dtype), jnp.finfo(draws.dtype).max / 4
    knots = jnp.concatenate([draws[0] - tail[::-1], draws, draws[-1] + tail]).clip(-limit, limit)
    shares = jnp.arange(split, dtype=draws.dtype) / split
    return jnp.append(knots[:-1, None] + jnp.diff(knots)[:, None] * shares, knots[-1])


def _priority(cells: _Cells) -> tuple[Array, Array]:
    """How much each cell needs a place, and whether it is sure to hold a border."""
    differs = cells.codes[:, 0] != cells.codes[:, 1]
    mass = jnp.clip(jnp.nan_to_num(cells.log_mass, nan=-999), -999, 0)
    turning = jnp.where(differs[:, 1], mass - 1000, -np.inf)
    return jnp.where(differs[:, 0], mass, turning), differs[:, 0]


def _narrow(cells: _Cells, codes: Callable[[Array], Array], room: int) -> tuple[_Cells, Array]:
    """Halve to the end. Also give the log mass of the heaviest cell that found no room."""

    def best(cells: _Cells, lost: Array) -> tuple[_Cells, Array]:
        priority, places = lax.top_k(_priority(cells)[0], room + 1)
        return jax.tree.map(lambda x: x[places[:-1]], cells), jnp.maximum(lost, priority[-1])

    def middle(cells: _Cells) -> tuple[Array, Array]:
        x = floats.middle(cells.ends[:, 0], cells.ends[:, 1])
        return x, (x > cells.ends[:, 0]) & (_priority(cells)[0] > -np.inf)

    def halves(ends: Array, at_middle: Array) -> Array:
        return jnp.concatenate([ends.at[:, 1].set(at_middle), ends.at[:, 0].set(at_middle)])

    def halve(state: tuple[_Cells, Array]) -> tuple[_Cells, Array]:
        cells, lost = state
        x, wide = middle(cells)
        inside = jnp.where(wide[:, None], codes(x), cells.codes[:, 0])
        both = halves(cells.ends, x), halves(cells.codes, inside), jnp.tile(cells.log_mass, 2)
        return best(_Cells(*both), lost)

    spare = max(room + 1 - len(cells.ends), 0)
    cells = jax.tree.map(lambda x: jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1)), cells)
    start = best(cells, jnp.full((), -np.inf, cells.log_mass.dtype))
    return loops.while_loop(lambda state: jnp.any(middle(state[0])[1]), halve, start)


def _clusters(ends: Array, used: Array, padding: Array) -> tuple[Array, Array]:
    """Join the borders that only rounding separates, and give the points around each."""
    x = jnp.sort(jnp.where(used, ends[:, 0], np.inf))
    reach = _REACH * floats.spacing(x)
    first = jnp.append(True, ~(jnp.diff(x) <= 4 * reach[:-1]))
    last = jnp.append(first[1:], True) & (x < np.inf)
    start = lax.cummax(jnp.where(first, x, -np.inf))
    around = jnp.where(AROUND[:, None] < 0, start, x) + AROUND[:, None] * reach
    return jnp.where(last, around, padding), last
