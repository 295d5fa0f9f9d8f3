"""Structural equality of jaxprs, so that a new `lambda` for old code does not compile again."""

import os
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxmc.core.compiled import Identity, hashable

_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def fingerprint(closed: core.ClosedJaxpr) -> Hashable:
    """Equal for two jaxprs only if they compute the same values and derivatives."""
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    return (
        tuple(Identity(const) for const in getattr(closed, "consts", ())),
        tuple(map(name, (*jaxpr.constvars, *jaxpr.invars))),
        tuple(
            (eqn.primitive, _parameters(eqn), tuple(map(name, (*eqn.invars, *eqn.outvars))))
            for eqn in jaxpr.eqns
        ),
        tuple(map(name, jaxpr.outvars)),
    )


def _parameters(eqn: core.JaxprEqn) -> Hashable:
    if eqn.primitive.name in _CUSTOM_DERIVATIVES:
        # The rule is a new closure in each trace. JAX's own rules depend on nothing outside,
        # so their place in the source identifies them. A user's rule might, so it never matches.
        body = eqn.params["call_jaxpr"]
        source = body.jaxpr.debug_info.func_src_info
        if JAX_FOLDER in source:
            return source, fingerprint(body)
    return tuple((key, _parameter(value)) for key, value in sorted(eqn.params.items()))


def _parameter(value: Any) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return fingerprint(value)  # type: ignore[arg-type]
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    return hashable(value)
