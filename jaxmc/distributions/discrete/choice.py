"""Indices in proportion to weights that are used once, with or without replacement."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.checks import arguments
from jaxmc.distributions.base import draw_in_chunks
from jaxmc.distributions.discrete.categorical import Categorical
from jaxmc.runtime.compiled import compiled
from jaxmc.streams.sharding import with_result_sharding
from jaxmc.streams.stream import Stream
from jaxmc.variates import standard

_FEW_DRAWS = 32  # For this many draws from each law, Gumbel's trick beats building a table.


@compiled
def choose_indices(
    key: Array, weights: Array, shape: Any, replace: bool, sharding: Any, in_logs: bool
) -> Array:
    """Indices along the last axis of `weights`, which are logarithms if `in_logs`."""
    stream, (*batch, size) = Stream.from_key(key, shape), weights.shape
    leading = shape[: len(shape) - len(batch)]
    if not replace and math.prod(leading) > size:
        raise ValueError(f"Cannot draw {math.prod(leading)} of {size} values without replacement.")

    def draw(weights: Array) -> Array:
        weights = weights.astype(arguments.working_dtype(weights.dtype))
        if replace and stream.size > _FEW_DRAWS * math.prod(batch):
            law = Categorical(logits=weights) if in_logs else Categorical(weights)
            return draw_in_chunks(law, stream)
        logits = weights if in_logs else jnp.log(weights)
        top = jnp.max(logits, axis=-1, keepdims=True)
        lanes = stream if replace else dataclasses.replace(stream, shape=shape[len(leading) :])
        keys = logits - top - jnp.log(standard.exponential(lanes.expand((size,)), logits.dtype))
        if replace:
            index = jnp.argmax(keys, axis=-1)
        else:
            index = jnp.moveaxis(lax.top_k(keys, math.prod(leading))[1], -1, 0).reshape(shape)
        return jnp.where(jnp.isfinite(top[..., 0]), index, -1)

    index = with_result_sharding(draw, weights, sharding)
    return index.astype(int if replace else jnp.int32)
