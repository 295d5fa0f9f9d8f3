"""Implicit derivatives for exact draws from a scalar density, however they were made.

A draw x moves so as to keep F(x) fixed. F comes from a table, which is built inside the
derivative rule: nobody pays for it who takes no derivative. If the table fails, the derivative
is NaN.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.checks.tracers import lenient
from jaxmc.density.fitting.build import default_tolerance
from jaxmc.density.fitting.sizes import panels_for_tables
from jaxmc.density.from_density import tabulate_to_fit
from jaxmc.density.law import Tabulated
from jaxmc.derivatives.rules import frozen, jvp_of_perturbed
from jaxmc.formulas.target import Target

_LOOSER = 30.0  # A derivative needs less accuracy than a table that is drawn from.


def _attach(derive: Callable[[Tabulated, Array], Array]) -> Callable[[Target, Array], Array]:
    """A function (target, value) -> value, with the derivative of `derive(law, value)`."""

    @jax.custom_jvp
    def attached(target: Target, value: Array) -> Array:
        return value

    @lenient
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        target, value = primals
        real = target.real
        tolerance = jnp.asarray(_LOOSER * default_tolerance(real), real)
        hints, panels = jnp.zeros(0, real), panels_for_tables(target)
        law = tabulate_to_fit(frozen(target), hints, tolerance, panels, strict=False)[0]
        exact = frozen(value).astype(real)
        _, dot = jvp_of_perturbed(
            lambda t: derive(law._replace(_target=t), exact), target, tangents[0]
        )
        return attached(*primals), dot.astype(value.dtype)

    attached.defjvp(rule, symbolic_zeros=True)
    return attached


with_density_derivative = _attach(Tabulated._as_draws)
with_normalizer_derivative = _attach(lambda law, _: law.log_normalizer)
