"""A snapshot of what a Python function can see, to tell whether an earlier trace still holds.

`jax.jit` knows a function by its identity, and so goes on using the old value of a global that
has changed. An eager call must not do that.
"""

import functools
import hashlib
import os
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmc.core.compiled import Identity

_MAX_OBJECTS = 2000  # Past this, tracing again is cheaper than looking.
_LIBRARIES = map(sysconfig.get_path, ("stdlib", "purelib", "platlib"))
_INSTALLED = tuple(f"{folder}{os.sep}" for folder in (*_LIBRARIES, Path(__file__).parents[1]))
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype, range)


class _UnknowableError(Exception):
    pass


def snapshot(value: Any) -> Hashable | None:
    """A value that changes when anything reachable from `value` does, or None if unknowable."""
    try:
        return _Walk().visit(value)
    except (_UnknowableError, RecursionError):
        return None


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}

    def visit(self, value: Any, names: frozenset[str] = frozenset()) -> Any:
        """`names` are those in the enclosing function: the attributes it could read."""
        if isinstance(value, Identity):
            return value
        if isinstance(value, _PLAIN):
            return type(value), repr(value)
        if isinstance(value, jax.core.Tracer) or len(self._seen) > _MAX_OBJECTS:
            raise _UnknowableError
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype, hashlib.blake2b(value.tobytes()).digest()
        if isinstance(value, jax.Array) or _is_installed(value):
            return Identity(value)
        if id(value) in self._seen and not isinstance(value, types.ModuleType):
            return Identity(value)
        self._seen[id(value)] = value
        if isinstance(value, types.FunctionType):
            names = frozenset(_names(value.__code__))
        return type(value), tuple(self.visit(part, names) for part in _parts(value, names))


def _parts(value: Any, names: frozenset[str]) -> list[Any]:
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, types.FunctionType):
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # A cell that is not yet filled.
            raise _UnknowableError from None
        used = [] if _is_installed(value.__code__) else _pick(value.__globals__, names)
        return [Identity(value.__code__), value.__defaults__, value.__kwdefaults__, *cells, *used]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, types.ModuleType):
        return _pick(vars(value), names)
    if isinstance(value, type):
        own = [v for name, v in vars(value).items() if name == "__call__" or name[:2] != "__"]
        return [Identity(value), value.__bases__, *own]
    if hasattr(value, "__dict__"):
        return [type(value), vars(value)]
    raise _UnknowableError


def _pick(namespace: dict[str, Any], names: frozenset[str]) -> list[Any]:
    return [namespace[name] for name in sorted(names) if name in namespace]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_installed(value: Any) -> bool:
    """Whether this is library code, which is taken not to change."""
    if isinstance(value, types.CodeType):
        return value.co_filename.startswith(_INSTALLED)
    if isinstance(value, types.ModuleType):
        path = getattr(value, "__file__", None)
        return value.__name__ != "__main__" and (path is None or path.startswith(_INSTALLED))
    if isinstance(value, type):
        return _is_installed(sys.modules.get(value.__module__))
    if isinstance(value, types.FunctionType):
        return value.__closure__ is None and _is_installed(value.__code__)
    named = callable(value) and hasattr(value, "__name__")
    if isinstance(value, types.MethodType | functools.partial) or not named:
        return False
    return str(getattr(value, "__module__", "")).split(".")[0] in ("jax", "numpy", "math")
