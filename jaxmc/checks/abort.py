"""Stop a compiled program with the text of a Python exception.

`jax.pure_callback` can do that on any device, but it puts a traceback before the text, and JAX
never keeps a program that holds one in its persistent cache. So on a CPU the program calls a
handler by name, through XLA's foreign function interface (xla/ffi/api/c_api.h, version 0.3).
"""

import ctypes
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_TARGET = "jaxmc_abort"
_VERSION = (0, 3)
_INTERNAL = 13  # The code of the error, as for a callback.
_NAME_BYTES = 16
_raisers: dict[bytes, tuple[Callable[[Any], Any], Any]] = {}


def abort(raiser: Callable[[Any], Any], name: str, values: Any) -> Array:
    """Run `raiser(values)` on the host, which must raise. The result is a bool that never comes.

    `name` tells one raiser from another, and must be the same in every process.
    """

    def by_callback() -> Array:
        return jax.pure_callback(raiser, jax.ShapeDtypeStruct((), jnp.bool_), values)

    def by_name() -> Array:
        kinds = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), values)
        digest = hashlib.blake2b(f"{name} {kinds}".encode(), digest_size=_NAME_BYTES).digest()
        _raisers[digest] = raiser, kinds
        call = jax.ffi.ffi_call(_TARGET, jax.ShapeDtypeStruct((), jnp.bool_))
        return call(np.frombuffer(digest, np.uint8), *jax.tree.leaves(values))  # type: ignore[return-value]

    return (
        lax.platform_dependent(cpu=by_name, default=by_callback)
        if _is_registered()
        else by_callback()
    )


def _struct(**fields: Any) -> Any:
    """A C struct that begins, as all of XLA's do, with its size and a list of extensions."""
    head = [("size", ctypes.c_size_t), ("extension", ctypes.c_void_p)]
    return type("Struct", (ctypes.Structure,), {"_fields_": [*head, *fields.items()]})


_Version = _struct(major=ctypes.c_int, minor=ctypes.c_int)
_NewError = _struct(message=ctypes.c_char_p, code=ctypes.c_int)
_Api = _struct(
    version=_Version,
    internal=ctypes.c_void_p,
    new_error=ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.POINTER(_NewError)),
)
_Buffer = _struct(dtype=ctypes.c_int, data=ctypes.c_void_p)
_Buffers = _struct(
    count=ctypes.c_int64, types=ctypes.c_void_p, items=ctypes.POINTER(ctypes.POINTER(_Buffer))
)
_Frame = _struct(
    api=ctypes.POINTER(_Api), context=ctypes.c_void_p, stage=ctypes.c_int, arguments=_Buffers
)


class _Metadata(ctypes.Structure):
    _fields_ = (("size", ctypes.c_size_t), ("version", _Version), ("traits", ctypes.c_uint32))


class _Query(ctypes.Structure):
    """The extension by which XLA asks a handler for its version."""

    _fields_ = (
        ("size", ctypes.c_size_t),
        ("kind", ctypes.c_int),
        ("next", ctypes.c_void_p),
        ("metadata", ctypes.POINTER(_Metadata)),
    )


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.POINTER(_Frame))
def _handle(pointer: Any) -> int | None:
    frame = pointer.contents
    if frame.extension and (query := _Query.from_address(frame.extension)).kind == 1:
        metadata = query.metadata.contents
        metadata.version, metadata.traits = _Version(ctypes.sizeof(_Version), None, *_VERSION), 0
        return None
    message = "jaxmc: a check failed."
    try:
        name, *data = (frame.arguments.items[i].contents.data for i in range(frame.arguments.count))
        raiser, kinds = _raisers[ctypes.string_at(name, _NAME_BYTES)]
        leaves, structure = jax.tree.flatten(kinds)
        raiser(jax.tree.unflatten(structure, map(_read, data, leaves)))
    except BaseException as error:  # ctypes would swallow it, and the program would go on.
        package = "jaxmc." if type(error).__module__.startswith("jaxmc") else ""
        message = f"{package}{type(error).__name__}: {error}"
    request = _NewError(ctypes.sizeof(_NewError), None, message.encode(), _INTERNAL)
    return frame.api.contents.new_error(ctypes.byref(request))


def _read(address: int, kind: jax.ShapeDtypeStruct) -> np.ndarray:
    data = ctypes.string_at(address, kind.size * kind.dtype.itemsize) if kind.size else b""
    return np.frombuffer(data, kind.dtype).reshape(kind.shape)


@functools.cache
def _is_registered() -> bool:
    try:
        jax.devices("cpu")  # Until its back end has started, a refusal would come only later.
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(_handle), platform="cpu")
    except RuntimeError:  # There is no CPU back end, or it no longer speaks this version.
        return False
    return True
