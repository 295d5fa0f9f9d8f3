"""Turn a user's function into a pytree: a fixed program, and the arrays that it uses.

Whatever the function closes over becomes a leaf. So it can cross `jit`, `vmap` and custom
derivative rules like any argument, and is traced once however many loops then call it.
"""

import itertools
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
from jaxmc.core.gradients import frozen
from jaxmc.core.refusal import forbid_gradient

_REMEMBERED_TRACES = 128
_traces: OrderedDict[Hashable, tuple["Program", list[Any]]] = OrderedDict()


class Program:
    """A jaxpr from (captured arrays, arguments) to outputs. Compares by structure.

    Inside `shard_map` a jaxpr is typed by the mesh axes over which its arguments vary, so there
    is a variant for each set of axes.
    """

    def __init__(self, variants: dict[frozenset[Any], core.ClosedJaxpr], output: Any) -> None:
        self.variants, self.jaxpr, self.output = variants, variants[frozenset()], output
        self._key = (fingerprint(self.jaxpr), frozenset(variants), jax.tree.structure(output))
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
        """Run the program."""
        axes = loops.varying_axes(args)
        closed = self.program.variants.get(axes, self.program.jaxpr)
        leaves = (*self.captured, *loops.vary_over(jax.tree.leaves(args), axes))
        inputs = [
            value
            if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key)
            else jnp.asarray(value, kind.dtype)
            for value, kind in zip(leaves, closed.in_avals, strict=True)
        ]
        types = [kind.manual_axis_type.varying for kind in closed.in_avals]
        if all(loops.varying_axes(x) == kind for x, kind in zip(inputs, types, strict=True)):
            outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)
        else:
            outputs = _run_mistyped(closed, inputs)
        return jax.tree.unflatten(jax.tree.structure(self.output), map(jnp.asarray, outputs))

    def over(self, points: Array) -> Any:
        """Apply a function of one point to an array of points, with any leading axes."""
        leading = points.ndim - self.program.jaxpr.in_avals[-1].ndim
        fn: Callable[[Array], Any] = self
        for _ in range(leading):
            fn = jax.vmap(fn)
        return fn(points)


def _run_mistyped(closed: core.ClosedJaxpr, inputs: list[Array]) -> list[Array]:
    """Inside `shard_map`, run a jaxpr from outside, as a `jit` call, which checks no types."""
    call = jax.make_jaxpr(jax.jit(core.jaxpr_as_fun(closed)))(
        *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs)
    )
    outputs = jax.core.eval_jaxpr(call.jaxpr, call.consts, *frozen(inputs))
    message = "To differentiate this inside jax.shard_map, build it there, or pass check_vma=False."
    return forbid_gradient(loops.vary_over(outputs, loops.varying_axes(inputs)), inputs, message)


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
        return seen and (seen, signature, jax.dtypes.canonicalize_dtype(float))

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
    def trace(axes: frozenset[Any]) -> tuple[core.ClosedJaxpr, list[Any], Any]:
        args = types
        if axes:
            args = loops.vary_over(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types), axes)
        closed, output = jax.make_jaxpr(
            lambda data, args: skeleton.fill(data)(*args), return_shape=True
        )(data, args)
        # Trace once more, with the constants as inputs, so that the program holds no tracer.
        consts, flat = list(closed.consts), jax.tree.leaves((data, args))
        bare = jax.make_jaxpr(lambda consts, flat: jax.core.eval_jaxpr(closed.jaxpr, consts, *flat))
        return bare(consts, flat), consts, output

    manual = jax.sharding.get_abstract_mesh().manual_axes
    subsets = (c for size in range(len(manual) + 1) for c in itertools.combinations(manual, size))
    try:
        traces = {axes: trace(axes) for axes in map(frozenset, subsets)}
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: {_diagnose(error)} Write it with jax.numpy and "
            "jax.scipy.stats in place of numpy, math and scipy.stats, and with jnp.where in "
            "place of a Python `if`."
        ) from error
    _, consts, output = traces[frozenset()]
    output = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), output)
    return Program({axes: parts[0] for axes, parts in traces.items()}, output), consts


def _diagnose(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return "it branches on its argument with a Python `if`, `and`, `or`, `min` or `max`."
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "it passes its argument to NumPy or SciPy."
    return "it turns its argument into a Python number, as the functions of `math` do."
