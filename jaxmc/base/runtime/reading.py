"""Read a jaxpr into a listing, and collect its constants as they are now."""

import contextvars
import functools
import itertools
import os
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmc.base import jaxprs
from jaxmc.base.jaxprs import CUSTOM_CALLS, JAX_FOLDER, LIBRARIES, OWN_FOLDER, called, source_of
from jaxmc.base.runtime import listing as ls
from jaxmc.base.runtime.custom_rules import Custom, Recursion, derivatives
from jaxmc.base.runtime.fingerprint import (
    digest,
    fingerprint,
    has_fixed_rule,
    holds_closures,
    settings,
)
from jaxmc.base.runtime.linear_primitives import PRIMITIVES

Result = TypeVar("Result")

_DISCARDED_BRANCHES = os.path.join(OWN_FOLDER, "base", "derivatives", "discarded_branches.py")
_DEEPEST_RULE = 4  # A chain of rules that neither ends nor repeats by then is cut off.
_EXACT_INTEGERS = 2**24  # float32 holds every integer up to this.
# Calls in which JAX hides the user's functions behind its own.
_WRAPPERS = {"_piecewise", "eval_jaxpr"}
# Library functions that interval evaluation bounds as a whole, and so must still find as calls.
BOUNDED_WHOLE = (
    *("logaddexp", "log_weighted_sum", "searchsorted", "interp"),
    *("sinc", "log_ndtr", "ndtr", "betaln"),
)
_LONGEST_INLINED = 16  # Equations. JAX transforms a longer call once, however often it is made.
_tracing = contextvars.ContextVar("tracing", default=False)
# The fingerprint of each library jaxpr that has been met, or None if it is not `_is_plain`.
_library_calls: weakref.WeakKeyDictionary[Any, Hashable | None] = weakref.WeakKeyDictionary()


class Constant(np.ndarray):
    """Marks a scalar that was a literal in the user's function, or that it closed over."""


def trace(fn: Callable[..., object], *args: object) -> tuple[core.ClosedJaxpr, Any]:
    """Return the jaxpr of `fn` and the types of its results, bypassing JAX's cache of traces."""
    token = _tracing.set(True)
    try:
        return jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)
    finally:
        _tracing.reset(token)


def is_staging() -> bool:
    """Whether operations are being recorded for a `jit` or a loop, and not run."""
    return isinstance(jax.lax.stage(False), jax.core.Tracer)


def can_fold() -> bool:
    """Whether a `Constant` may be written into the program that is being traced.

    It may under the caller's own `jit` or loop, where that costs no further compilation, but not
    inside `trace`.
    """
    return not _tracing.get() and is_staging()


def copied(value: Any) -> Any:
    """A read-only copy of a NumPy array, in the dtype that JAX would give it now.

    A masked array, and anything that is not a NumPy array, is returned as it is.
    """
    if not isinstance(value, np.ndarray) or isinstance(value, np.ma.MaskedArray):
        return value
    with np.errstate(over="ignore"):
        copy = np.array(value, jax.dtypes.canonicalize_dtype(value.dtype))
    copy.flags.writeable = False
    return copy.view(Constant) if isinstance(value, Constant) else copy


def run_on_copies(fn: Callable[[], Result]) -> Result:
    """Return `fn()`, such that the enclosing trace holds only copies of the NumPy arrays it reads.

    While a jaxpr holds JAX's float32 version of a float64 array, JAX gives that same version to all
    who use the array, whatever has been written to it since.
    """
    returned: list[Any] = []

    def traced_part() -> list[jax.Array]:
        leaves, structure = jax.tree.flatten(fn())
        traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
        rest = [None if flag else copied(leaf) for leaf, flag in zip(leaves, traced, strict=True)]
        returned.extend((structure, rest))
        return list(itertools.compress(leaves, traced))

    reader = Reader()
    listing = reader.read(trace(traced_part)[0])
    results = iter(ls.as_arrays(listing.apply(ls.Environment(dict(enumerate(reader.constants))))))
    structure, rest = returned
    return structure.unflatten(next(results) if leaf is None else leaf for leaf in rest)


class Reader:
    """Converts jaxprs to listings, which share one list of `constants`.

    The user's code is inlined, at any depth, and its numbers and arrays are taken out. The numbers
    in a call into JAX or jaxmc are coefficients, and are compared by value. Such a call is inlined
    if it is short, as `jnp.where` is, or with `library_too`. What `discarded_branches` added to a
    jaxpr is left out. Every operation gets the `SAFEGUARDS` of `amending.py`.
    """

    def __init__(self, library_too: bool = False) -> None:
        self._library_too = library_too
        self.constants: list[Any] = []
        # By the id of a constant: its index, and the original, which keeps that id in use.
        self._places: dict[int, tuple[int, object]] = {}
        self._used: list[int] = []  # The index of the constant at each use so far.
        self._enclosing: list[Hashable] = []  # Fingerprints of the custom calls being read.
        self._forward: dict[Hashable, ls.Listing] = {}  # The implementations of `PRIMITIVES`.

    def read(self, closed: jaxprs.AnyJaxpr, users: bool = True) -> ls.Listing:
        """The listing of a jaxpr. `users` tells whether it is the user's code."""
        steps, numbers = [], itertools.count()

        def note(eqn: core.JaxprEqn, operands: list[ls.Operand]) -> list[ls.Operand]:
            steps.append((self._operation(eqn, users), tuple(operands)))
            return [next(numbers) for _ in eqn.outvars]

        inputs: list[ls.Operand] = [next(numbers) for _ in jaxprs.opened(closed).invars]
        outputs = jaxprs.interpret(closed, inputs, note, functools.partial(self._constant, users))
        return ls.Listing(tuple(steps), tuple(outputs))

    def _array(self, value: object) -> ls.Slot:
        """The slot of a constant, which is added to `constants` at its first use."""
        if id(value) not in self._places:
            self._places[id(value)] = len(self.constants), value
            self.constants.append(copied(value))
        self._used.append(self._places[id(value)][0])
        return ls.Slot(self._used[-1])

    def _constant(self, users: bool, value: Any, atom: Any) -> ls.Operand:
        """Take a constant or literal out into a `Slot`, or leave it in the listing as `Fixed`."""
        if _is_wide(value):  # It only keeps its 64 bits as the object that JAX made of it.
            key = (jax.typeof(value), digest(value))
            return ls.Fixed(key, value.copy() if isinstance(value, np.ndarray) else value)
        if isinstance(atom, core.Var):
            return self._array(value)
        value = np.array(value, atom.aval.dtype)
        if value.ndim:
            return self._array(value)
        # Infinities mark edges, and unsigned integers are masks and shifts: both are structure.
        if users and jnp.issubdtype(value.dtype, jnp.inexact) and np.isfinite(value):
            return self._array(value.view(Constant))
        if users and value.dtype.kind == "i" and abs(int(value)) <= _EXACT_INTEGERS:
            # As a float, since `jax.grad` would refuse a law that had an integer leaf.
            return ls.Slot(self._array(value.astype(np.float32).view(Constant)).index, value.dtype)
        return ls.Fixed((value.dtype, value.tobytes()), value)

    def _operation(self, eqn: core.JaxprEqn, users: bool) -> ls.Operation:
        name, params = eqn.primitive.name, eqn.params
        if name in jaxprs.PLAIN_CALLS:
            return self._call(eqn, called(eqn), users)
        if eqn.primitive in PRIMITIVES:
            kinds = tuple(atom.aval for atom in eqn.invars)
            if (key := (name, kinds, settings(eqn))) not in self._forward:
                forward = functools.partial(eqn.primitive.impl, **params)
                self._forward[key] = self.read(trace(forward, *kinds)[0], users=False)
            return self._forward[key]
        if name in CUSTOM_CALLS:
            return self._custom_call(eqn, users)
        if holds_closures(eqn):
            # A linear map is opened, since its transpose is that of what it does.
            is_linear = "transpose" in vars(type(params["_prim"]))
            return self.read(called(eqn), users) if is_linear else self._ahead_of_use(eqn)
        if name == "custom_linear_solve" and users:
            return self._linear_solve(params["jaxprs"], params["const_lengths"])
        if name == "cond" and params.get("branches_platforms") is None:
            return ls.Switch(tuple(self.read(branch, users) for branch in params["branches"]))
        if name == "scan":
            options = tuple((key, params[key]) for key in ("length", "reverse", "unroll"))
            return ls.Scan(self.read(params["jaxpr"], users), *jaxprs.scan_layout(eqn), options)
        if name == "while":
            test, body = (self.read(params[key], users) for key in ("cond_jaxpr", "body_jaxpr"))
            mapped = params["cond_jaxpr"].out_avals[0].ndim
            return ls.While(test, body, params["cond_nconsts"], params["body_nconsts"], mapped)
        if name == "remat2":
            policy = params["policy"]
            kind = getattr(policy, "__code__", policy)
            return ls.Checkpoint(self.read(params["jaxpr"], users), kind, policy)
        return ls.whole(eqn, settings(eqn))

    def _linear_solve(self, parts: Any, lengths: Sequence[int]) -> ls.Operation:
        transposed = parts.transpose_solve and self.read(parts.transpose_solve)
        matvec, solve = self.read(parts.matvec), self.read(parts.solve)
        symmetric = parts.vecmat is parts.matvec
        return ls.LinearSolve(matvec, solve, transposed, tuple(lengths), symmetric)

    def _call(self, eqn: core.JaxprEqn, body: jaxprs.AnyJaxpr, users: bool) -> ls.Operation:
        source, names = source_of(body), {eqn.primitive.name, eqn.params.get("name")}
        if self._library_too or names & _WRAPPERS or not source.startswith(LIBRARIES):
            return self.read(body, users)
        if body not in _library_calls:
            _library_calls[body] = _Hashed(fingerprint(body)) if _is_plain(body) else None
        if (key := _library_calls[body]) is None:
            return self.read(body, users and source.startswith(JAX_FOLDER))
        return self.read(body, users=False) if _is_short(eqn) else ls.whole(eqn, key)

    def _custom_call(self, eqn: core.JaxprEqn, users: bool) -> ls.Operation:
        rule = source_of(eqn.params[CUSTOM_CALLS[eqn.primitive.name]])
        if rule.startswith(_DISCARDED_BRANCHES):
            return self.read(eqn.params["call_jaxpr"], users)
        if not users or has_fixed_rule(eqn) or rule.startswith(OWN_FOLDER):
            return ls.whole(eqn, settings(eqn))
        return self._ahead_of_use(eqn)

    def _ahead_of_use(self, eqn: core.JaxprEqn) -> ls.Operation:
        """Read a custom call with its rules, or keep it as one step if tracing them fails."""
        if self._enclosing:
            return self._with_rules(eqn)
        known, used = len(self.constants), len(self._used)
        try:
            return self._with_rules(eqn)
        except Exception:  # A rule may fail in any way, and matters only if used.
            del self.constants[known:], self._used[used:], self._enclosing[:]
            self._places = {key: entry for key, entry in self._places.items() if entry[0] < known}
            return ls.whole(eqn, settings(eqn))

    def _with_rules(self, eqn: core.JaxprEqn) -> ls.Operation:
        """Trace a custom call's rules now: JAX would do so later, and keep what they close over."""
        body, reverse = called(eqn), eqn.primitive.name == "custom_vjp_call"
        closed_over, groups, rules = derivatives(eqn, reverse, eqn.params.get("num_consts", 0))
        key = tuple(fingerprint(part, rules=False) for part in (body, *rules))
        if key in self._enclosing:
            return Recursion(self._enclosing.index(key))
        self._enclosing.append(key)
        start, endless = len(self._used), len(self._enclosing) > _DEEPEST_RULE
        listing = self.read(body)
        listings = None if endless else tuple(zip(groups, map(self.read, rules), strict=True))
        self._enclosing.pop()
        slots = tuple(sorted(set(self._used[start:])))
        return Custom(listing, listings, reverse and not endless, closed_over, slots)


class _Hashed:
    """A large key whose hash is computed only once."""

    def __init__(self, key: Hashable) -> None:
        self._key, self._hash = key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hashed) and self._key == other._key


def _is_wide(value: object) -> bool:
    """Whether this is a 64-bit host constant from a local `enable_x64`, while x64 is off."""
    if isinstance(value, jax.Array):
        return False
    dtype = jax.typeof(value).dtype
    return bool(dtype != jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True))


def _is_short(call: core.JaxprEqn) -> bool:
    """Whether a library call is short, has no control flow, and has none of `BOUNDED_WHOLE`."""
    inside = [call, *itertools.islice(jaxprs.equations(called(call)), _LONGEST_INLINED + 1)]
    return len(inside) <= _LONGEST_INLINED + 1 and all(
        (eqn.primitive.name in jaxprs.PLAIN_CALLS or not jaxprs.bodies(eqn))
        and str(eqn.params.get("name")).lstrip("_") not in BOUNDED_WHOLE
        for eqn in inside
    )


def _is_plain(closed: jaxprs.AnyJaxpr) -> bool:
    """Whether a library's jaxpr holds no array and none of the user's code."""
    source, eqns = source_of(closed), jaxprs.opened(closed).eqns
    if len(jaxprs.constants(closed)) or not source.startswith(LIBRARIES):
        return not source and not len(jaxprs.constants(closed))
    if any(eqn.primitive in PRIMITIVES or holds_closures(eqn) for eqn in eqns):
        return False
    return all(_is_plain(body) for eqn in eqns for body in jaxprs.bodies(eqn))
