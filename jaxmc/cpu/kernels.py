"""Tricks that keep XLA's CPU kernels fused, vectorised, threaded and few. None changes a value.

docs/performance.md has the measurement that justifies each trick in this folder.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.runtime import loops

Result = TypeVar("Result")
Variate = TypeVar("Variate", bound=Callable[[Any, Any], Any])

_WORTH_A_KERNEL = 256  # Lanes.
_THREADED, _SHARES = 2048, 64
_SHORT_ROW = 16


class Lanes(Protocol):
    """What the tricks need to know of a stream."""

    @property
    def key(self) -> tuple[Array, Array]:
        """Its cipher key."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its lanes."""

    @property
    def size(self) -> int:
        """Their number."""


def even_length(length: int) -> int:
    """Round up a long length: XLA vectorises a kernel only if its threads get equal shares."""
    return length if length < _THREADED else -(-length // _SHARES) * _SHARES


def is_odd_and_large(size: int) -> bool:
    """Whether an array of this size is worth making even."""
    return size >= 8 * _THREADED and size % 2 == 1


def in_a_row(variate: Variate) -> Variate:
    """Compute a variate over one even row of lanes, where XLA could not vectorise their shape."""

    @functools.wraps(variate)
    def wrapped(stream: Any, dtype: Any) -> Any:
        shape = [size for size in stream.shape if size > 1]
        short_rows = len(shape) > 1 and shape[-1] < _SHORT_ROW
        uniform = all(leaf.ndim == 0 for leaf in jax.tree.leaves(stream))
        padded = uniform and is_odd_and_large(stream.size)
        if not (short_rows or padded):
            return variate(stream, dtype)
        row = stream.reshape((even_length(stream.size) if padded else stream.size,))
        values = apart(row, lambda: variate(row, dtype))
        return jax.tree.map(lambda x: x[: stream.size].reshape(stream.shape), values)

    return cast(Variate, wrapped)


def apart(stream: Lanes, compute: Callable[[], Result]) -> Result:
    """`compute()`, in kernels of its own, by way of a branch that XLA cannot see through.

    XLA's CPU back end does not vectorise a kernel that holds a gather, which makes random bits
    five times slower. It also computes a value again for each kernel that uses it.
    """
    return loops.if_any((stream.key[0] | 1) > 0, compute) if _worth_it(stream) else compute()


def pair_apart(stream: Lanes, compute: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
    """`apart` for two float arrays. A kernel has one output, so they are made as one complex."""
    if not _worth_it(stream):
        return compute()
    pair = apart(stream, lambda: lax.complex(*compute()))
    return pair.real, pair.imag


def stored(values: Result) -> Result:
    """The same values, by way of memory, so that no kernel computes them again."""
    if jax.default_backend() != "cpu":
        return values
    return loops.if_any(lax.optimization_barrier(jnp.bool_(True)), lambda: values)


def _worth_it(stream: Lanes) -> bool:
    return jax.default_backend() == "cpu" and stream.size >= _WORTH_A_KERNEL


def look_up(address: Callable[[], Any], read: Callable[..., Array], stream: Lanes) -> Array:
    """`read(*address())`, for a `read` that indexes tables."""
    bits = apart(stream, address)
    return apart(stream, lambda: read(*bits))  # If fused with writing a chunk, it has one thread.


def keep_threaded(counter: Array) -> Array:
    """Return `counter`, and keep the loop whose body calls this on all CPU cores.

    From JAX 0.12, XLA compiles a CPU loop of any size to one single-threaded kernel unless the
    body holds an operation that it cannot inline, such as a sort.
    """
    if jax.default_backend() != "cpu":
        return counter
    return jnp.sort(jnp.stack([counter + 1, counter]))[0]


def varying_zero(counter: Array) -> Array:
    """Zero, such that whatever it is added to seems to depend on a loop's counter.

    XLA would otherwise hoist what it can out of the loop: lane numbers, which it then has to
    store, and each round's key, in a kernel of its own that takes long to compile.
    """
    return counter.astype(jnp.uint32) >> 31


def order_within(groups: Array, count: int, keys: Array) -> Array:
    """`jnp.lexsort((keys, groups))`, for groups up to `count`. Plain integers sort faster."""
    size = keys.size
    if (count + 1) * size**2 >= 2**31:
        return jnp.lexsort((keys, groups))
    rank = jnp.searchsorted(jnp.sort(keys, stable=False), keys).astype(jnp.int32)
    packed = (groups * size + rank) * size + jnp.arange(size, dtype=jnp.int32)
    return jnp.sort(packed, stable=False) % size
