"""List the true entries of a mask, several times faster on a CPU than `jnp.nonzero`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import loops

_WORD = 32


def list_true(mask: Array, buffer: Array) -> tuple[Array, Array]:
    """Write the positions at which `mask` holds, in any order, to the front of `buffer`.

    The mask is packed into words, so the running sum and each scatter touch one entry in 32.
    `buffer` is one longer than `mask`; its last entry takes the writes of empty words.

    Returns:
        The buffer and the number of positions.
    """
    words = -(-mask.size // _WORD)
    rows = jnp.pad(mask, (0, words * _WORD - mask.size)).reshape(_WORD, words)
    packed = jnp.zeros(words, jnp.uint32)
    for bit in range(_WORD):
        packed |= jnp.where(rows[bit], np.uint32(1 << bit), np.uint32(0))
    counts = lax.population_count(packed).astype(jnp.int32)
    ends = jnp.cumsum(counts, dtype=jnp.int32)

    def move_lowest_bit(moved: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        packed, buffer = state
        bit = lax.population_count(~packed & (packed - 1)).astype(jnp.int32)
        slot = jnp.where(packed != 0, ends - 1 - moved, mask.size)
        buffer = buffer.at[slot].set(
            bit * words + lax.iota(jnp.int32, words),
            mode="promise_in_bounds",
            wrap_negative_indices=False,
        )
        return packed & (packed - 1), buffer

    return loops.fori_loop(counts.max(), move_lowest_bit, (packed, buffer))[1], ends[-1]
