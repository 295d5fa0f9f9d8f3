"""Reductions, gathers and sorts, in the forms that XLA's CPU back end does best."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.cpu.kernels import even_length

_FOLDS = 16
_FEW_ENTRIES = 32


def largest(values: Array) -> Array:
    """`max`, or `any`, along a last axis of a few thousand entries.

    XLA makes three kernels of that, each slow to compile, but one of a reduction of two arrays.
    """
    least = jnp.asarray(False if values.dtype == bool else -jnp.inf, values.dtype)

    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, ...]:
        return tuple(map(jnp.maximum, a, b))

    return lax.reduce((values, values), (least, least), combine, [values.ndim - 1])[0]


def largest_size(x: Array) -> Array:
    """max |x| along the first axis. JAX 0.12 reduces slowly, so a long axis is folded first."""
    if len(x) > _FOLDS * 1024:
        length = even_length(-(-len(x) // _FOLDS))
        starts = (min(i * length, len(x) - length) for i in range(_FOLDS))
        x = functools.reduce(jnp.maximum, (jnp.abs(x[start : start + length]) for start in starts))
    return jnp.max(jnp.abs(x), axis=0)


def among_few(table: Array, index: Array) -> Array:
    """table[..., index] as a masked sum, since a kernel that holds a gather is not vectorised."""
    if table.shape[-1] > _FEW_ENTRIES:
        return table[..., index]
    own = index == jnp.arange(table.shape[-1])[:, None]
    return jnp.sum(jnp.where(own, table[..., None], 0), axis=-2)


def order_within(groups: Array, count: int, keys: Array) -> Array:
    """`jnp.lexsort((keys, groups))`, for groups up to `count`. Plain integers sort faster."""
    size = keys.size
    if (count + 1) * size**2 >= 2**31:
        return jnp.lexsort((keys, groups))
    rank = jnp.searchsorted(jnp.sort(keys, stable=False), keys).astype(jnp.int32)
    packed = (groups * size + rank) * size + jnp.arange(size, dtype=jnp.int32)
    return jnp.sort(packed, stable=False) % size
