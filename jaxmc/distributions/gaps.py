"""Laws whose mass does not fill their support: it has gaps, or lies on a subspace."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxmc.derivatives.rules import nan_gradient_if
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.family import Family

Tree = TypeVar("Tree")


def hollow(law: Distribution, low: Any, high: Any) -> Any:
    """Which elements are known to have a stretch with no mass between `low` and `high`."""
    return law._hollow(low, high) if isinstance(law, Family) and not law._discrete else False


def on_subspace(law: Distribution) -> Any:
    """Which elements are known to have fewer dimensions than coordinates."""
    return law._on_subspace() if isinstance(law, Family) else False


def with_nan_gradients(condition: Any, tree: Tree) -> Tree:
    """`tree`, with a NaN derivative in every float if `condition` holds anywhere."""

    def guard(leaf: Any) -> Any:
        moving = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return nan_gradient_if(jnp.any(condition), leaf) if moving else leaf

    return tree if condition is False else jax.tree.map(guard, tree)
