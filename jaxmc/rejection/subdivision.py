"""Cut a support into boxes, with the finest where a bound on the density wastes the most."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.bounds import boxes
from jaxmc.bounds.enclose import bound
from jaxmc.bounds.interval import Interval
from jaxmc.core import loops
from jaxmc.core.target import Target
from jaxmc.rejection.piecewise import Partition

_BOXES = {1: 1024, 2: 8192, 3: 32768}  # By dimension. Powers of two, for the alias table.
_ROUNDS_TO_FILL = 128
_MAX_ROUNDS = 1024
_WORTH_CUTTING = 5.0  # A box is cut if its waste is within exp(-5) of the worst.


class Cells(NamedTuple):
    """Boxes in slots, with bounds on the log-density in each.

    Attributes:
        middle: The log-density at the centre.
        final: Whether the box is too small to cut.
    """

    parts: Partition
    last_child: Array
    upper: Array
    lower: Array
    middle: Array
    steepness: Array
    final: Array
    used: Array
    rounds: Array


def subdivide(target: Target, domain: Interval) -> Cells:
    """Keep cutting the boxes in which the bound may exceed the density by the most mass."""
    size, real = domain.low.size, target.real
    slots = _BOXES[size]
    cuts = slots // _ROUNDS_TO_FILL

    def bound_flat(box: Interval) -> Any:
        return bound(target.function, Interval(*(end.reshape(target.shape) for end in box)))

    def log_waste(cells: Cells) -> Array:
        slack = jnp.log(-jnp.expm1(jnp.minimum(cells.lower - cells.upper, -1e-6)))
        waste = jnp.where(
            cells.upper == np.inf, np.inf, cells.upper + slack + cells.parts.log_volume
        )
        return jnp.where(cells.final | jnp.isnan(waste), -np.inf, waste)

    def refine(cells: Cells) -> Cells:
        parts, waste = cells.parts, log_waste(cells)
        worst = jnp.max(waste)
        relative = jnp.where(waste == worst, 0, waste - worst).astype(jnp.float32)
        relative, chosen = lax.top_k(relative, cuts)
        parents = Interval(parts.low[chosen], parts.high[chosen])
        axis, point, divisible = boxes.cut(parents, cells.steepness[chosen], jnp.ones(size, real))
        wanted = divisible & (relative > -_WORTH_CUTTING)
        fresh = cells.used + jnp.cumsum(wanted, dtype=jnp.int32) - 1
        fresh = jnp.where(wanted, fresh, slots)  # Writes past the end are dropped.
        parent = jnp.where(fresh < slots, chosen, slots)
        places, children = jnp.concatenate([parent, fresh]), boxes.halves(parents, axis, point)
        bounds = jax.vmap(bound_flat)(children)
        elder = cells.last_child[chosen]
        parts = Partition(
            low=parts.low.at[places].set(children.low),
            high=parts.high.at[places].set(children.high),
            axis=parts.axis.at[fresh].set(axis.astype(jnp.int32)),
            cut=parts.cut.at[fresh].set(point),
            first_child=parts.first_child.at[jnp.where(elder == 0, parent, slots)].set(fresh),
            next_sibling=parts.next_sibling.at[
                jnp.where((elder > 0) & (fresh < slots), elder, slots)
            ].set(fresh),
        )
        return Cells(
            parts=parts,
            last_child=cells.last_child.at[parent].set(fresh),
            upper=cells.upper.at[places].set(bounds.range.high),
            lower=cells.lower.at[places].set(bounds.range.low),
            middle=cells.middle.at[places].set(bounds.middle),
            steepness=cells.steepness.at[places].set(bounds.steepness.reshape(-1, size)),
            final=cells.final.at[chosen].max(~divisible),
            used=cells.used + jnp.sum(wanted, dtype=jnp.int32),
            rounds=cells.rounds + 1,
        )

    def going(cells: Cells) -> Array:
        room = (cells.used < slots) & (cells.rounds < _MAX_ROUNDS)
        return room & (jnp.max(log_waste(cells)) > -np.inf)

    zeros, nothing = jnp.zeros(slots, jnp.int32), jnp.full(slots, -np.inf, real)
    low, high = (jnp.broadcast_to(end.ravel(), (slots, size)) for end in domain)
    start = Cells(
        Partition(low, high, zeros, zeros.astype(real), zeros, zeros),
        last_child=zeros,
        upper=nothing.at[0].set(np.inf),
        lower=nothing,
        middle=nothing,
        steepness=jnp.full((slots, size), np.inf, real),
        final=zeros > 0,
        used=jnp.int32(1),
        rounds=jnp.int32(0),
    )
    return loops.while_loop(going, refine, start)
