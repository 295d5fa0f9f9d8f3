"""The boundary between a validating public function and its compiled core."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def lenient(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `fn` with ordinary broadcasting and promotion, whatever the caller has set.

    A derivative rule needs this too, since JAX traces it long after the call that it belongs to.
    """

    @functools.wraps(fn)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return fn(*args, **kwargs)

    return wrapped


def compiled(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit`, with arrays and floats traced and every other leaf static."""

    def core(data: list[Any], rest: "Skeleton") -> Result:
        args, kwargs = rest.fill(data)
        return fn(*args, **kwargs)

    core.__name__ = fn.__name__
    jitted = jax.jit(core, static_argnums=1)

    @functools.wraps(fn)
    @lenient
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return jitted(*separate((args, kwargs)))

    return wrapped


class Skeleton:
    """A pytree without its arrays and floats: hashable, so that it can key a cache."""

    def __init__(self, structure: Any, leaves: tuple[Any, ...]) -> None:
        self._structure, self.leaves = structure, leaves
        self._key = (structure, tuple((type(leaf), hashable(leaf)) for leaf in leaves))

    def fill(self, data: Any) -> Any:
        """Put the data back."""
        items = iter(data)
        leaves = [next(items) if leaf is None else leaf for leaf in self.leaves]
        return self._structure.unflatten(leaves)

    def static_parts(self) -> list[Any]:
        """The other leaves, and what each node of the tree keeps to itself."""
        parts, nodes = [self.leaves], [self._structure]
        for node in nodes:
            parts.append((node.node_data(), node.num_leaves))
            nodes.extend(node.children())
        return parts

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Skeleton) and self._key == other._key


def separate(tree: Any) -> tuple[list[Any], Skeleton]:
    """Split a pytree into its arrays and floats, and the rest."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if _is_data(leaf) else leaf for leaf in leaves)
    return [leaf for leaf in leaves if _is_data(leaf)], Skeleton(structure, rest)


def over_batch(fn: Callable[..., Any], scalar: Any) -> Callable[..., Any]:
    """Map `fn` over the leading axes that `vmap` has given to a result, as seen on a scalar."""
    for _ in range(np.ndim(scalar)):
        fn = jax.vmap(fn)
    return fn


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be read now."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class Identity:
    """Holds any object, and compares by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def hashable(value: Any) -> Any:
    """`value` if it can be hashed, else its `Identity`."""
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic | float):
        return True
    return hasattr(leaf, "aval") and hasattr(leaf, "dtype")  # JAX's typed host constants.
