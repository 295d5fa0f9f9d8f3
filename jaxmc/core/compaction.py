"""List the entries that pass a test, several times faster on a CPU than `jnp.nonzero`."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import loops

_WORD = 32
_COLUMNS = 32  # A word packs one column of a tile: that vectorises, and keeps positions close.


def list_true(test: Callable[[Array], Array], values: Array, buffer: Array) -> tuple[Array, Array]:
    """Write the positions at which `test(values)` holds, in any order, to the front of `buffer`.

    The answers are packed into words, so the running sum and each scatter touch one entry in 32.
    `buffer` is one longer than `values`; its last entry takes the writes of empty words.

    Returns:
        The buffer and the number of positions.
    """
    tiles = -(-values.size // (_WORD * _COLUMNS))
    words = tiles * _COLUMNS
    spare = words * _WORD - values.size
    rows = (jnp.pad(test(values), (0, spare)) if spare else values).reshape(tiles, _WORD, _COLUMNS)
    packed = jnp.zeros((tiles, _COLUMNS), jnp.uint32)
    for bit in range(_WORD):
        row = rows[:, bit] if spare else test(rows[:, bit])  # Padding stores the whole mask.
        packed |= jnp.where(row, np.uint32(1 << bit), np.uint32(0))
    packed = packed.ravel()
    counts = lax.population_count(packed).astype(jnp.int32)
    ends = jnp.cumsum(counts, dtype=jnp.int32)

    def move_lowest_bit(moved: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        packed, buffer = state
        bit = lax.population_count(~packed & (packed - 1))
        word = lax.iota(jnp.uint32, words)
        slot = jnp.where(packed != 0, ends - 1 - moved, values.size)
        buffer = buffer.at[slot].set(
            ((word // _COLUMNS * _WORD + bit) * _COLUMNS + word % _COLUMNS).astype(jnp.int32),
            mode="promise_in_bounds",
            wrap_negative_indices=False,
        )
        return packed & (packed - 1), buffer

    return loops.fori_loop(counts.max(), move_lowest_bit, (packed, buffer))[1], ends[-1]
