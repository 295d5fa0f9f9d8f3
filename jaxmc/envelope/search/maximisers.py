"""Local and population searches for the maximum of a function of a vector, within a box."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.runtime import loops
from jaxmc.streams.stream import Stream
from jaxmc.variates import standard

Score = Callable[[Array], Array]

_GENERATIONS = 300
_CROSSOVER = 0.9
_TRADES = 8 ** np.arange(4)
_MOST_TRADES = 64  # For each coordinate.


def gradient_or_zero(fn: Score, example: Array) -> Score:
    """The gradient by whichever mode of autodiff can give it, and zero where none can."""
    for transform in (jax.grad, jax.jacfwd) if example.size > 1 else (jax.jacfwd, jax.grad):
        gradient = jax.jit(transform(fn))
        try:
            jax.eval_shape(gradient, example)
        except (TypeError, ValueError, NotImplementedError):
            continue
        return lambda x: jnp.nan_to_num(gradient(x), nan=0, posinf=0, neginf=0)
    return jnp.zeros_like


def evolve(score: Score, population: Array, low: Array, high: Array, stream: Stream) -> Array:
    """Differential evolution (Storn and Price, 1997), for where gradients tell nothing."""
    size, dtype = population.shape[0], population.dtype

    def generation(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        members, scores = state
        first, second, weight, cross = stream.fold(number).expand((size,)).split(4)
        difference = members[standard.below(first, size)] - members[standard.below(second, size)]
        pull = members[jnp.argmax(scores)] - members
        factor = 0.4 + 0.6 * standard.uniform(weight, dtype)[:, None]
        moves = standard.uniform(cross.expand(members.shape[1:]), dtype) < _CROSSOVER
        step = jnp.where(moves & (number > 0), factor * (0.5 * pull + difference), 0)
        children = jnp.clip(members + step, low, high)
        fitness = jax.vmap(score)(children)
        better = fitness > scores
        return jnp.where(better[:, None], children, members), jnp.where(better, fitness, scores)

    start = (population, jnp.full(size, -np.inf, dtype))
    members, scores = loops.fori_loop(_GENERATIONS, generation, start)
    return members[jnp.argmax(scores)]


def trade(score: Score, start: Array, needed: Array) -> Array:
    """Climb among counts with a fixed total, by moving some from one coordinate to another."""
    size, unit = start.size, jnp.eye(start.size, dtype=start.dtype)
    amounts = _TRADES.astype(start.dtype)[:, None, None]

    def give(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, donor, idle, steps = state
        # The next coordinate that has something to give.
        donor = jnp.argmin((jnp.arange(size) - donor - 1) % size + size * (x <= 0))
        moved = x + jnp.minimum(amounts, x[donor]) * (unit - unit[donor])
        points = jnp.concatenate([x[None], moved.reshape(-1, size)])
        best = jnp.argmax(score(points))
        return points[best], donor.astype(jnp.int32), jnp.where(best > 0, 0, idle + 1), steps + 1

    def going(state: tuple[Array, ...]) -> Array:
        x, _, idle, steps = state
        return needed & (idle < jnp.sum(x > 0)) & (steps < _MOST_TRADES * size)

    return loops.while_loop(going, give, (start, *jnp.zeros(3, jnp.int32)))[0]
