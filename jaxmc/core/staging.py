"""Turn a user's function into a pytree: a fixed program, and the arrays that it uses.

Whatever the function closes over becomes a leaf. So it can cross `jit`, `vmap` and custom
derivative rules like any argument, and is traced once however many loops then call it.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxmc.core import loops
from jaxmc.core.captured import snapshot
from jaxmc.core.compiled import Skeleton, is_traced, separate
from jaxmc.core.fingerprint import fingerprint

_REMEMBERED_TRACES = 128
_traces: OrderedDict[Hashable, tuple["Program", list[Any]]] = OrderedDict()


class Program:
    """A jaxpr from (captured arrays, arguments) to outputs. Compares by structure."""

    def __init__(self, jaxpr: core.ClosedJaxpr, output: Any) -> None:
        self.jaxpr, self.output = jaxpr, output
        self._key = (fingerprint(jaxpr), jax.tree.structure(output))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A function of arguments with fixed shapes and dtypes."""

    captured: list[Any]
    program: Program = field(metadata={"static": True})

    @property
    def output(self) -> Any:
        """The shapes and dtypes of the result."""
        return self.program.output

    def __call__(self, *args: Any) -> Any:
        closed = self.program.jaxpr
        inputs = [
            loops.vary_over(jnp.asarray(value, kind.dtype), kind.manual_axis_type.varying)
            if not jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key)
            else value
            for value, kind in zip(
                (*self.captured, *jax.tree.leaves(args)), closed.in_avals, strict=True
            )
        ]
        outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)
        outputs = [jnp.asarray(out) for out in outputs]
        return jax.tree.structure(self.output).unflatten(outputs)

    def over(self, points: Array) -> Any:
        """Apply a function of one point to an array of points, with any leading axes."""
        leading = points.ndim - self.program.jaxpr.in_avals[-1].ndim
        fn: Callable[[Array], Any] = self
        for _ in range(leading):
            fn = jax.vmap(fn)
        return fn(points)


def stage(fn: Callable[..., Any], *arguments: Any, name: str) -> Staged:
    """Trace `fn` on arguments of the given shapes and dtypes. Errors call it `name`."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, but it is {fn!r}.")
    data, skeleton = separate(fn)
    types = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments, is_leaf=lambda x: x is None
    )
    if jax.sharding.get_abstract_mesh().manual_axes:
        program, consts = _trace(skeleton, data, types, name)
        return Staged([*consts, *data], program)

    def cache_key() -> Hashable | None:
        seen = snapshot(skeleton.static_parts())
        leaves, structure = jax.tree.flatten(types)
        signature = (tuple(map(jax.typeof, data)), tuple(leaves), structure)
        return seen and (seen, signature, jax.config.jax_enable_x64)

    known = _traces.get(cache_key())
    if known is None:
        known = _trace(skeleton, data, types, name)
        # Looked at after the trace, so that a function that counts its calls still matches.
        if not is_traced(known[1]) and (key := cache_key()):
            _traces[key] = known
            if len(_traces) > _REMEMBERED_TRACES:
                _traces.popitem(last=False)
    return Staged([*known[1], *data], known[0])


def _trace(skeleton: Skeleton, data: list[Any], types: Any, name: str) -> tuple[Program, list[Any]]:
    try:
        closed, output = jax.make_jaxpr(
            lambda data, args: skeleton.fill(data)(*args), return_shape=True
        )(data, types)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: {_diagnose(error)} Write it with jax.numpy and "
            "jax.scipy.stats in place of numpy, math and scipy.stats, and with jnp.where in "
            "place of a Python `if`."
        ) from error
    # Trace once more, with the constants as inputs, so that the program holds no tracer.
    consts, flat = list(closed.consts), jax.tree.leaves((data, types))
    bare = jax.make_jaxpr(lambda consts, flat: jax.core.eval_jaxpr(closed.jaxpr, consts, *flat))
    output = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), output)
    return Program(bare(consts, flat), output), consts


def _diagnose(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return "it branches on its argument with a Python `if`, `and`, `or`, `min` or `max`."
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "it passes its argument to NumPy or SciPy."
    return "it turns its argument into a Python number, as the functions of `math` do."
