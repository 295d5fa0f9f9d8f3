"""The one retry loop: repeat a random attempt in each lane until it succeeds.

`_trials` is the definition: a `lax.while_loop` in which every lane makes its next trial and
keeps its first success. Left to itself it makes a large batch wait for its unluckiest lane. So
a large batch goes through in chunks, and a chunk leaves that loop once most lanes are done; the
rest are listed, and go on in small dense blocks. Bits are addressed by (lane, trial), so the
schedule changes no value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.core import loops
from jaxmc.core.compaction import list_true
from jaxmc.core.stream import Stream, take_from, window_of

_LARGE_BATCH = 4096  # Below this, a second loop costs more to compile and run than it saves.
_CPU_CHUNK = 2**20  # Array elements. Bounds the temporaries and keeps them in cache.
_ACCELERATOR_CHUNK = 2**25
_BLOCKS_PER_CHUNK = 64
_SMALLEST_BLOCK = 256
_LISTING_SHARE = 0.36  # The share of pending lanes below which listing them pays.
_WATCHED_LANES = 4096  # The pending share is estimated from this many lanes.
_AFFORDABLE_WORK = 2.0**30  # Array elements: a few seconds on a CPU.
_CERTAIN = 40.0  # An event of probability exp(-40) is taken not to happen.


@dataclass(frozen=True)
class Attempt:
    """What to repeat.

    Attributes:
        run: Maps a one-dimensional stream and its lanes' parameters to an outcome per lane.
        failed: Tells from the outcomes which lanes must try again. XLA compiles a trial to one
            kernel only if it has one output, hence no separate flag.
        blank: A scalar outcome that counts as failed.
        width: The number of array elements that one lane's trial works on.
        alike: Whether all lanes have the same chance. If so, the loop stops early when they
            are certain not to finish and finding that out the long way would be slow.
    """

    run: Callable[[Stream, Any], Array]
    failed: Callable[[Array], Array]
    blank: Array
    width: int = 1
    alike: bool = False


def retry(attempt: Attempt, stream: Stream, params: Any, max_trials: ArrayLike) -> Array:
    """Each lane's first successful outcome, or its last one if all `max_trials` failed.

    `params` is a pytree of arrays that broadcast to the shape of the stream.
    """
    shape, size = stream.shape, stream.size
    outcomes = jnp.broadcast_to(attempt.blank, (size,))
    if size == 0:
        return outcomes.reshape(shape)
    stream = stream.reshape((size,))
    params = jax.tree.map(
        lambda p: p.reshape(()) if p.size == 1 else jnp.broadcast_to(p, shape).ravel(), params
    )
    limit = jnp.asarray(max_trials, jnp.int32)
    elements = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    chunks = -(-size // max(elements // attempt.width, _LARGE_BATCH))
    if chunks == 1:
        return _chunk(attempt, stream, params, limit, size)[0].reshape(shape)
    length = -(-size // chunks)

    def next_chunk(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        outcomes, limit = state
        first = jnp.minimum(number * length, size - length)  # The last may overlap a little.
        own = jax.tree.map(lambda p: window_of(p, first, length), params)
        part, limit = _chunk(attempt, stream.window(first, length), own, limit, size)
        return lax.dynamic_update_slice_in_dim(outcomes, part, first, 0), limit

    return loops.fori_loop(chunks, next_chunk, (outcomes, limit))[0].reshape(shape)


def _trials(
    attempt: Attempt, stream: Stream, params: Any, first: Array, going: Callable[..., Array]
) -> tuple[Array, Array]:
    """Run trials in all lanes while `going(trial, outcomes)`. Returns both at the end."""

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        trial, outcomes = state
        fresh = attempt.run(stream.at_trial(trial), params)
        trial = trial + 1
        if stream.size * attempt.width >= _LARGE_BATCH:
            trial = loops.keep_threaded(trial)
        return trial, jnp.where(attempt.failed(outcomes), fresh, outcomes)

    blanks = jnp.broadcast_to(attempt.blank, stream.shape)
    return loops.while_loop(lambda state: going(*state), step, (first, blanks))


def _chunk(
    attempt: Attempt, stream: Stream, params: Any, limit: Array, total: int
) -> tuple[Array, Array]:
    """The outcomes of one chunk, and the trial limit for the next: zero after giving up."""
    large = stream.size >= _LARGE_BATCH
    watched = min(stream.size, _WATCHED_LANES)

    def progress(trial: Array, outcomes: Array) -> tuple[Array, Array]:
        pending = jnp.sum(attempt.failed(outcomes[:watched]), dtype=jnp.int32)
        return pending, _hopeless(attempt, trial, limit, pending, watched, total)

    def going(trial: Array, outcomes: Array) -> Array:
        pending, hopeless = progress(trial, outcomes)
        return (trial < limit) & (pending > int(large * _LISTING_SHARE * watched)) & ~hopeless

    trial, outcomes = _trials(attempt, stream, params, jnp.int32(0), going)
    limit = jnp.where(progress(trial, outcomes)[1], 0, limit)
    if large:
        outcomes = _stragglers(attempt, stream, params, outcomes, trial, limit)
    return outcomes, limit


def _stragglers(
    attempt: Attempt, stream: Stream, params: Any, outcomes: Array, stride: Array, limit: Array
) -> Array:
    """Finish a chunk that has had `stride` trials: list the pending lanes, run them, repeat."""
    block = max(stream.size // _BLOCKS_PER_CHUNK, _SMALLEST_BLOCK)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, outcomes, listed = state
        listed, count = list_true(attempt.failed(outcomes), listed)
        # Another `stride` trials shrink the list by the same factor. One block runs to the end.
        end = jnp.where(count <= block, limit, jnp.minimum(first + stride, limit))

        def going(trial: Array, part: Array) -> Array:
            return (trial < end) & (jnp.sum(attempt.failed(part), dtype=jnp.int32) > 0)

        def run_block(number: Array, outcomes: Array) -> Array:
            slots = number * block + lax.iota(jnp.int32, block)
            lanes = take_from(listed, jnp.minimum(slots, count - 1))
            own = jax.tree.map(lambda p: take_from(p, lanes), params)
            _, part = _trials(attempt, stream.take(lanes), own, first, going)
            return outcomes.at[lanes].set(
                part, mode="promise_in_bounds", wrap_negative_indices=False
            )

        return end, loops.fori_loop(-(-count // block), run_block, outcomes), listed

    listed = jnp.zeros(stream.size + 1, jnp.int32)
    return loops.while_loop(lambda state: state[0] < limit, sweep, (stride, outcomes, listed))[1]


def _hopeless(
    attempt: Attempt, trial: Array, limit: Array, pending: Array, watched: int, total: int
) -> Array:
    """Whether some lane is certain to run out of trials, even at the most hopeful rate."""
    if not attempt.alike:
        return jnp.bool_(False)
    waiting, left = pending.astype(jnp.float32), (limit - trial).astype(jnp.float32)
    successes = watched - waiting
    best_rate = (successes + 8 * jnp.sqrt(successes) + _CERTAIN) / (waiting * trial + 1)
    all_waiting = waiting * (total / watched)
    doomed = all_waiting * jnp.exp(left * jnp.log1p(-jnp.minimum(best_rate, 0.99)))
    return (doomed > _CERTAIN) & (all_waiting * left * attempt.width > _AFFORDABLE_WORK)
