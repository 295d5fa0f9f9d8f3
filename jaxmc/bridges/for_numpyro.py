"""A law behind NumPyro's interface."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution as NumPyroDistribution
from numpyro.distributions import constraints, transforms

from jaxmc.checks.arguments import Shape
from jaxmc.checks.tracers import is_traced
from jaxmc.distributions.base import Distribution, confined_log_prob
from jaxmc.distributions.family import Family
from jaxmc.distributions.multivariate.from_gammas import Dirichlet
from jaxmc.proposals.fitting.box import Box


class JaxmcDistribution(NumPyroDistribution):
    """What `to_numpyro` returns."""

    pytree_data_fields = ("_jaxmc_law", "_support")

    def __init__(self, law: Distribution) -> None:
        self._jaxmc_law, self._support = law, _constraint(law)
        super().__init__(law.batch_shape, law.event_shape)

    @constraints.dependent_property
    def support(self) -> Any:
        """The law's own, as a constraint."""
        return self._support

    @property
    def has_rsample(self) -> bool:
        """Whether draws are differentiable."""
        return not self._jaxmc_law._discrete

    @property
    def has_enumerate_support(self) -> bool:
        """Whether the values can be listed, so that NumPyro can sum over them."""
        law = self._jaxmc_law
        ends = law.support
        return law._discrete and not is_traced(ends) and all(np.isfinite(e).all() for e in ends)

    def enumerate_support(self, expand: bool = True) -> Array:
        """Every value, along the first axis."""
        law = self._jaxmc_law
        low, high = law.support
        values = np.arange(np.min(low), np.max(high) + 1) if law._atoms() is None else law._atoms()
        values = jnp.asarray(values, law.dtype).reshape(-1, *[1] * len(self.batch_shape))
        return jnp.broadcast_to(values, (len(values), *self.batch_shape)) if expand else values

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Independent draws."""
        return self._jaxmc_law.sample(key, sample_shape)

    def log_prob(self, value: Any) -> Array:
        """-inf outside the support."""
        law = self._jaxmc_law
        return law.log_prob(value) if isinstance(law, Family) else confined_log_prob(law, value)

    def cdf(self, value: Any) -> Array:
        """P(X <= value)."""
        return self._jaxmc_law.cdf(value)

    def icdf(self, q: Any) -> Array:
        """The quantile."""
        return self._jaxmc_law.quantile(q)

    @property
    def mean(self) -> Array:
        """The law's own."""
        return self._jaxmc_law.mean

    @property
    def variance(self) -> Array:
        """The law's own."""
        return self._jaxmc_law.variance


def _constraint(law: Distribution) -> Any:
    if isinstance(law, Dirichlet):
        return constraints.simplex
    low, high = law.support
    if law._discrete:
        each = (
            constraints.integer_interval(low, high) if law._atoms() is None else _Atoms(low, high)
        )
    elif is_traced((low, high)):
        each = _Between(low, high)
    elif np.isfinite(low).all() and np.isfinite(high).all():
        each = constraints.interval(low, high)
    elif np.isinf(high).all() and np.isfinite(low).all():
        each = constraints.greater_than(low)
    else:
        each = (
            constraints.real
            if np.isinf(low).all() and np.isinf(high).all()
            else _Between(low, high)
        )
    return constraints.independent(each, len(law.event_shape)) if law.event_shape else each


class _Between(constraints.Constraint):
    """An interval, of which it is not known until run time whether its ends are finite."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    def __call__(self, x: Any) -> Array:
        return (x >= self.low) & (x <= self.high)

    def feasible_like(self, prototype: Any) -> Array:
        return _Into(self)(jnp.zeros_like(prototype, float))

    def tree_flatten(self) -> Any:
        return (self.low, self.high), (("low", "high"), {})


class _Atoms(_Between):
    """Values in an interval, which need not be whole."""

    _is_discrete = is_discrete = True


@transforms.biject_to.register(_Between)
class _Into(transforms.Transform):
    """From the whole line."""

    def __init__(self, codomain: _Between) -> None:
        self._ends = codomain

    @property
    def codomain(self) -> _Between:
        return self._ends

    def _box(self, x: Array) -> tuple[Box, Array]:
        real = jnp.result_type(x, float)
        low, high, x = (
            a[None].astype(real) for a in jnp.broadcast_arrays(self._ends.low, self._ends.high, x)
        )
        return Box(low, high, jnp.zeros_like(x)), x

    def __call__(self, x: Array) -> Array:
        return Box.inside(*self._box(x))[0][0]

    def _inverse(self, y: Array) -> Array:
        return Box.outside(*self._box(y))[0]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return Box.inside(*self._box(x))[1]

    def tree_flatten(self) -> Any:
        return (self._ends,), (("_ends",), {})
