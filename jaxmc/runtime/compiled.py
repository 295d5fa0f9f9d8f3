"""The boundary between a validating public function and its compiled core."""

import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxmc.checks.tracers import is_traced, lenient
from jaxmc.runtime import user_code
from jaxmc.runtime.fingerprint import hashable
from jaxmc.runtime.reading import Constant, can_fold, copied, is_staging

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_REMEMBERED_CALLS = 32  # For each core, of those that run code from outside.


def compiled(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit`, with arrays and floats traced and every other leaf static.

    If an argument brings code of its own, as a user's law does, the compiled program is reused
    only while that code does the same.
    """

    def new_jit() -> Any:
        def core(data: list[Any], rest: "Skeleton") -> Result:
            args, kwargs = rest.fill(data)
            return fn(*args, **kwargs)

        core.__name__ = fn.__name__
        return jax.jit(core, static_argnums=1)

    jitted, lock = new_jit(), threading.Lock()
    latest: dict[Any, tuple[Any, Any]] = {}

    @functools.wraps(fn)
    @lenient
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        data, rest = separate((args, kwargs), fold=True)
        if rest.is_closed() or (seen := user_code.behaviour((args, kwargs), separate)) == ():
            return jitted(data, rest)
        data = [copied(value) for value in data]
        if seen is None:
            return new_jit()(data, rest)
        with lock:
            call = (rest, tuple(map(jax.typeof, data)))
            before, current = latest.pop(call, (None, None))
            latest[call] = seen, (current := current if before == seen else new_jit())
            if len(latest) > _REMEMBERED_CALLS:
                del latest[next(iter(latest))]
        return current(data, rest)

    return wrapped


def compiled_if_traced(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`compiled`, except in an eager call, where `fn` can look at values to choose its steps."""
    core, eager = compiled(fn), lenient(fn)

    @functools.wraps(fn)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (core if is_traced((args, kwargs)) or is_staging() else eager)(*args, **kwargs)

    return wrapped


class Skeleton:
    """A pytree without its arrays and floats: hashable, so that it can key a cache."""

    def __init__(self, structure: Any, leaves: tuple[Any, ...]) -> None:
        self._structure, self.leaves = structure, leaves
        self._key = (structure, tuple((type(leaf), _name(leaf)) for leaf in leaves))

    def is_closed(self) -> bool:
        """Whether the tree is sure to bring no code but jaxmc's."""
        return not any(map(callable, self.leaves)) and user_code.is_closed(self._structure)

    def fill(self, data: Any) -> Any:
        """Put the data back."""
        items = iter(data)
        leaves = [next(items) if leaf is None else leaf for leaf in self.leaves]
        return self._structure.unflatten(leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Skeleton) and self._key == other._key


def separate(tree: Any, *, fold: bool = False) -> tuple[list[Any], Skeleton]:
    """Split a pytree into its arrays and floats, and the rest.

    With `fold`, and under an outer `jit`, the numbers of a staged function stay in the rest. XLA
    then sees them inside loops and branches too, and can turn `x ** 2.0` into a product.
    """
    leaves, structure = jax.tree.flatten(tree)
    fold = fold and any(map(_is_number, leaves)) and can_fold()
    traced = [_is_data(leaf) and not (fold and _is_number(leaf)) for leaf in leaves]
    rest = tuple(None if flag else leaf for leaf, flag in zip(leaves, traced, strict=True))
    return list(itertools.compress(leaves, traced)), Skeleton(structure, rest)


def over_batch(fn: Callable[..., Any], scalar: Any) -> Callable[..., Any]:
    """Map `fn` over the leading axes that `vmap` has given to a result, as seen on a scalar."""
    for _ in range(np.ndim(scalar)):
        fn = jax.vmap(fn)
    return fn


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic | float):
        return True
    return hasattr(leaf, "aval") and hasattr(leaf, "dtype")  # JAX's typed host constants.


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, Constant) and not leaf.ndim


def _name(leaf: Any) -> Any:
    return (leaf.dtype, leaf.tobytes()) if _is_number(leaf) else hashable(leaf)
