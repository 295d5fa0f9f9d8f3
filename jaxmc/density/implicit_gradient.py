"""Implicit derivatives for exact draws from a scalar density, however they were made.

A draw x moves so as to keep F(x) fixed. F is found inside the derivative rule, so nobody pays for
it who takes no derivative: for a few draws by integrating outward from each, and else, or where
that fails, from a table. If the table fails too, the derivative is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.bounds.enclose import can_enclose
from jaxmc.checks.tracers import lenient
from jaxmc.density.fitting.build import default_tolerance
from jaxmc.density.fitting.sizes import panels_for_tables
from jaxmc.density.from_density import tabulate_to_fit
from jaxmc.density.law import Tabulated
from jaxmc.density.outward import Integrals, integrate_from
from jaxmc.derivatives.rules import frozen, is_perturbed, jvp_of_perturbed
from jaxmc.formulas.evaluator import sizes
from jaxmc.formulas.target import Target
from jaxmc.runtime.compiled import compiled, compiled_if_traced
from jaxmc.runtime.kept_calls import kept
from jaxmc.runtime.meshes import gathered
from jaxmc.streams.chunks import group_size
from jaxmc.streams.fallback import where_needed
from jaxmc.streams.mapping import in_groups

_LOOSER = 30.0  # A derivative needs less accuracy than a table that is drawn from.
_FEW_DRAWS = 32
_FEW_SLOPES = 4096  # Draws times the numbers that move.
_STATE = 8  # Arrays that the outward integral keeps for each number, beyond a usual lane's.


@jax.custom_jvp
def with_density_derivative(target: Target, x: Array) -> Array:
    """x, which holds exact draws from the target."""
    return x


@jax.custom_jvp
def with_normalizer_derivative(target: Target, value: Array, x: Array) -> Array:
    """`value`, which stands for the log of the integral of f. x holds draws, or NaN."""
    return value


def log_integral(target: Target, x: Array) -> Array:
    """The log of the integral of f, with no derivative, starting from a draw."""
    start = gathered(frozen(x)).astype(target.real).ravel()[:1]
    return _integrals((), frozen(target), start).log_normalizer


@lenient
def _draws_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    target, x = primals
    exact = frozen(x).astype(target.real)
    dot = _change(target, tangents[0], exact, lambda law: law._as_draws(exact), lambda i: i.of_draw)
    return kept(with_density_derivative, *primals), dot.reshape(x.shape).astype(x.dtype)


@lenient
def _normalizer_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    target, value, x = primals
    x = frozen(x).astype(target.real)
    x = gathered(x).ravel()[:1] if x.size <= _FEW_DRAWS else x
    dot = _change(target, tangents[0], x, lambda law: law.log_normalizer, lambda i: i.of_normalizer)
    return kept(with_normalizer_derivative, *primals), dot.astype(value.dtype)


with_density_derivative.defjvp(_draws_rule, symbolic_zeros=True)
with_normalizer_derivative.defjvp(_normalizer_rule, symbolic_zeros=True)


def _change(
    target: Target,
    tangents: Any,
    x: Array,
    of_table: Callable[[Tabulated], Array],
    of_integrals: Callable[[Integrals], list[Array]],
) -> Array:
    """The change in a quantity that both ways can give."""
    structure: Any = jax.tree.structure(target)
    dots = structure.flatten_up_to(tangents)
    moving = tuple(i for i, dot in enumerate(dots) if is_perturbed(dot))
    slopes = x.size * sum(np.size(dots[i]) for i in moving)
    if x.size <= _FEW_DRAWS and 0 < slopes <= _FEW_SLOPES and can_enclose(target.function):
        found = kept(functools.partial(_integrals, moving), target, x.ravel())
        pairs = zip(of_integrals(found), moving, strict=True)
        return sum(jnp.sum(s * dots[i], tuple(range(-np.ndim(dots[i]), 0))) for s, i in pairs)  # type: ignore[return-value]
    law = _table(target)
    return jvp_of_perturbed(lambda t: of_table(law._replace(_target=t)), target, tangents)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrals(moving: tuple[int, ...], target: Target, x: Array) -> Integrals:
    return _outward_or_table(moving, *frozen((target, x)))


@lenient
def _integrals_rule(moving: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    """Higher derivatives come from a table."""
    target, x = primals
    law = _table(target)
    change = jvp_of_perturbed(lambda t: _read(moving, law, t, frozen(x)), target, tangents[0])[1]
    return _integrals(moving, *primals), change


_integrals.defjvp(_integrals_rule, symbolic_zeros=True)


@compiled_if_traced
def _outward_or_table(moving: tuple[int, ...], target: Target, x: Array) -> Integrals:
    def by_table(target: Target, x: Array) -> Integrals:
        return _read(moving, _table(target), target, x)

    def either(target: Target, x: Array) -> Integrals:
        found, trusted = _outward(moving, target, x)
        return where_needed(~trusted & jnp.any(x == x), by_table, 1, (target, x), found)

    numbers = 1 + sum(np.size(jax.tree.leaves(target)[i]) for i in moving)
    most = group_size(x.size * max(_STATE * numbers // 2, sizes(target.function).widest))
    return in_groups(either, most, target, x)


@compiled
def _outward(moving: tuple[int, ...], target: Target, x: Array) -> tuple[Integrals, Array]:
    found, trusted = jax.vmap(lambda x: integrate_from(target, x, moving))(x)
    whole = jax.tree.map(lambda each: each[0], found[:2])
    return Integrals(whole[0], whole[1], found.of_draw), jnp.all(trusted)


def _table(target: Target) -> Tabulated:
    real, panels = target.real, panels_for_tables(target)
    tolerance = jnp.asarray(_LOOSER * default_tolerance(real), real)
    return tabulate_to_fit(frozen(target), jnp.zeros(0, real), tolerance, panels, strict=False)[0]


def _read(moving: tuple[int, ...], law: Tabulated, target: Target, x: Array) -> Integrals:
    """The integrals, from a table."""
    structure: Any
    leaves, structure = jax.tree.flatten(target)

    def of_moving(values: list[Array]) -> tuple[Any, Array]:
        given = dict(zip(moving, values, strict=True))
        live = law._replace(
            _target=structure.unflatten(given.get(*each) for each in enumerate(leaves))
        )
        return (live.log_normalizer, live._as_draws(x)), live.log_normalizer

    if not moving:
        return Integrals(law.log_normalizer, [], [])
    slopes, value = jax.jacrev(of_moving, has_aux=True)([jnp.asarray(leaves[i]) for i in moving])
    return jax.tree.map(lambda part: part.astype(target.real), Integrals(value, *slopes))
