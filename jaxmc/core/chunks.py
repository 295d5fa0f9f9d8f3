"""Work through a long stream in pieces, so that temporaries stay small and in cache."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core import loops
from jaxmc.core.stream import Stream

Carry = TypeVar("Carry")
Variate = TypeVar("Variate", bound=Callable[[Stream, Any], Any])

_CPU_CHUNK = 2**19  # Array elements.
_ACCELERATOR_CHUNK = 2**25
_WORTH_A_KERNEL = 256  # Lanes.
_FOLDS = 16
_THREADED, _SHARES = 2048, 64
_SHORT_ROW = 16


def chunk_elements() -> int:
    """How many array elements to work on at once."""
    return _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK


def even_length(length: int) -> int:
    """Round up a long length: XLA vectorises a kernel only if its threads get equal shares."""
    return length if length < _THREADED else -(-length // _SHARES) * _SHARES


def _is_odd_and_large(size: int) -> bool:
    return size >= 8 * _THREADED and size % 2 == 1


def in_a_row(variate: Variate) -> Variate:
    """Compute a variate over one even row of lanes, where XLA could not vectorise their shape."""

    @functools.wraps(variate)
    def wrapped(stream: Stream, dtype: Any) -> Any:
        shape = [size for size in stream.shape if size > 1]
        short_rows = len(shape) > 1 and shape[-1] < _SHORT_ROW
        uniform = all(leaf.ndim == 0 for leaf in jax.tree.leaves(stream))
        padded = uniform and _is_odd_and_large(stream.size)
        if not (short_rows or padded):
            return variate(stream, dtype)
        row = stream.reshape((even_length(stream.size) if padded else stream.size,))
        values = apart(row, lambda: variate(row, dtype))
        return jax.tree.map(lambda x: x[: stream.size].reshape(stream.shape), values)

    return cast(Variate, wrapped)


class Chunk(NamedTuple):
    """Some lanes of a flat stream.

    Attributes:
        first: The position of the first of them.
        repeats: How many of them the chunk before had too. The last chunk overlaps a little.
    """

    stream: Stream
    first: Array
    repeats: Array


def scan_chunks(
    fn: Callable[[Chunk, Carry], tuple[Any, Carry]], stream: Stream, lanes: int, carry: Carry
) -> tuple[Any, Carry]:
    """Like `lax.scan` over chunks of about `lanes` lanes. `fn` returns values for each lane."""
    chunks, flat = max(-(-stream.size // lanes), 1), stream.reshape((stream.size,))
    chunks += chunks == 1 and _is_odd_and_large(stream.size)
    length = stream.size if chunks == 1 else even_length(-(-stream.size // chunks))
    chunks = -(-stream.size // max(length, 1))

    @jax.jit
    def one_chunk(number: Array, carry: Carry) -> tuple[Any, Carry, Array]:
        first = jnp.minimum(number * length, stream.size - length)
        chunk = Chunk(flat.window(first, length), first, number * length - first)
        return *fn(chunk, carry), first

    def next_chunk(number: Array, state: tuple[Any, Carry]) -> tuple[Any, Carry]:
        part, carry, first = one_chunk(loops.keep_threaded(number), state[1])
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(write, state[0], part), carry

    if chunks <= 1:
        out, carry, _ = one_chunk(jnp.int32(0), carry)
    else:
        kinds = jax.eval_shape(one_chunk, jnp.int32(0), carry)[0]
        out = jax.tree.map(lambda x: jnp.zeros((stream.size, *x.shape[1:]), x.dtype), kinds)
        out, carry = loops.fori_loop(chunks, next_chunk, (out, carry))
    return jax.tree.map(lambda x: x.reshape(stream.shape + x.shape[1:]), out), carry


def reduce_mapped(fn: Callable[[Array], Array], combine: Any, values: Array) -> Array:
    """`combine.reduce(fn(values))` for a vector. XLA would store all of `fn(values)` first."""
    length = values.size // _FOLDS
    if length < _WORTH_A_KERNEL:
        return combine.reduce(fn(values))
    parts = [fn(values[i * length : (i + 1) * length]) for i in range(_FOLDS)]
    folded = functools.reduce(combine, parts)
    return combine.reduce(jnp.concatenate([folded, fn(values[_FOLDS * length :])]))


def apart(stream: Stream, compute: Callable[[], Carry]) -> Carry:
    """`compute()`, in kernels of its own, by way of a branch that XLA cannot see through.

    XLA's CPU back end does not vectorise a kernel that holds a gather, which makes random bits
    five times slower. It also computes a value again for each kernel that uses it.
    """
    if jax.default_backend() != "cpu" or stream.size < _WORTH_A_KERNEL:
        return compute()
    return loops.if_any((stream.key[0] | 1) > 0, compute)


def look_up(address: Callable[[Stream], Any], read: Callable[..., Array], stream: Stream) -> Array:
    """`read(*address(stream))`, for a `read` that indexes tables."""
    bits = apart(stream, lambda: address(stream))
    return apart(stream, lambda: read(*bits))  # If fused with writing a chunk, it has one thread.
