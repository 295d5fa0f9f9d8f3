"""Spread the lanes of a stream over devices. Each device works alone on its own lanes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec as Spec

from jaxmc.core.compiled import separate
from jaxmc.core.stream import Stream


def check_mesh(mesh: Any) -> None:
    """Raise unless `mesh` is a mesh or None."""
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but it is {mesh!r}.")


def on_each_device(fn: Callable[[Any], Any], inputs: Any, mesh: Any, spec: Spec) -> Any:
    """Run `fn(inputs)` on every device, and join the results as `spec` says."""
    data, skeleton = separate(inputs)
    return jax.shard_map(
        lambda data: fn(skeleton.fill(data)),
        mesh=mesh,
        in_specs=Spec(),
        out_specs=spec,
        check_vma=False,
    )(data)


def draw_on_mesh(fn: Callable[[Any, Stream], Any], inputs: Any, stream: Stream, mesh: Any) -> Any:
    """`fn(inputs, stream)` for a fresh stream, with its first axis spread over `mesh`, if any."""
    check_mesh(mesh)
    if mesh is None:
        return fn(inputs, stream)
    if not stream.shape or stream.shape[0] % mesh.size:
        raise ValueError(
            f"The first axis of shape {stream.shape} must be a multiple of the mesh's "
            f"{mesh.size} devices."
        )
    shape = (stream.shape[0] // mesh.size, *stream.shape[1:])

    def own_lanes(arguments: tuple[Any, Stream]) -> Any:
        inputs, whole = arguments
        start = lax.axis_index(mesh.axis_names).astype(jnp.uint32) * np.uint32(math.prod(shape))
        return fn(inputs, replace(whole, start=start, shape=shape))

    return on_each_device(own_lanes, (inputs, stream), mesh, Spec(mesh.axis_names))
