"""An adapter for the distributions of Distrax, NumPyro and TFP. It imports none of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import arguments
from jaxmc.core.arguments import Shape, Support
from jaxmc.core.compiled import lenient
from jaxmc.core.refusal import forbid_gradient
from jaxmc.core.status import missing
from jaxmc.core.stream import Stream
from jaxmc.distributions.base import Distribution, draw_by_keys
from jaxmc.distributions.family import Family
from jaxmc.distributions.foreign_support import find_support, is_discrete, library_of
from jaxmc.distributions.inverting import search_quantile, solve_quantile

_NO_GRADIENT = (
    "The library that made this distribution does not reparameterise its draws. Use "
    'jaxmc.expectation with gradient="score", or apply jax.lax.stop_gradient to it.'
)


@lenient
def as_distribution(other: Any, support: Support | None = None) -> Distribution:
    """Wrap a Distrax, NumPyro or TFP distribution. A jaxmc distribution is returned as it is.

    Every jaxmc function that takes a distribution applies this itself. Call it to give the
    support where it cannot be read from the object: outside the support, those libraries'
    `log_prob` may be NaN or even finite.

    Args:
        other: The distribution.
        support: The pair (low, high) between which all its draws lie.

    >>> law = jaxmc.Normal()
    >>> jaxmc.as_distribution(law) is law
    True
    """
    if isinstance(other, Distribution):
        if support is not None:
            raise ValueError(
                f"A jaxmc {type(other).__name__} knows its support, so support={support} cannot "
                "apply. Use jaxmc.Truncated to restrict it."
            )
        return other
    if not is_distribution(other):
        raise TypeError(
            f"Expected a distribution of jaxmc, Distrax, NumPyro or TFP, but got {other!r}."
        )
    ends = find_support(other) if support is None else support
    if ends is None:
        raise ValueError(
            f"The support of this {type(other).__name__} is not known. Give it with "
            "jaxmc.as_distribution(distribution, support=(low, high))."
        )
    return Foreign(other, arguments.as_support(ends, allow_point=True))


def is_distribution(value: Any) -> bool:
    """Whether `as_distribution` can take this."""
    known = isinstance(value, Distribution) or library_of(value) is not None
    return known and hasattr(value, "log_prob") and hasattr(value, "sample")


class Foreign(Family):
    """Another library's distribution behind jaxmc's interface."""

    _static = ("_library", "_dtypes")

    def __init__(self, other: Any, support: Support) -> None:
        self.other, self._library = other, library_of(other)
        copy = jax.tree.map(lambda leaf: leaf, other)  # Tracing may cache tracers on the object.
        native = jax.eval_shape(lambda: self._sample_from(copy, jax.random.key(0))).dtype
        floating = jnp.issubdtype(native, jnp.floating)
        real = np.dtype(native) if floating else arguments.common_float(other)
        integer = np.dtype(jax.dtypes.canonicalize_dtype(int))
        self._dtypes = (real, integer if is_discrete(other) or not floating else real, native)
        self._ends = tuple(arguments.cast(end, real) for end in support)

    @property
    def support(self) -> Support:
        """The support that was found or given."""
        return self._ends  # type: ignore[return-value]

    @property
    def batch_shape(self) -> Shape:
        """The wrapped distribution's."""
        return tuple(self.other.batch_shape)

    @property
    def event_shape(self) -> Shape:
        """The wrapped distribution's."""
        return tuple(self.other.event_shape)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of a draw. Counts are integers, also where TFP makes them floats."""
        return self._dtypes[1]

    @property
    def _real(self) -> np.dtype:
        return self._dtypes[0]

    @property
    def _has_cdf(self) -> bool:
        try:
            jax.eval_shape(self.other.cdf, jax.ShapeDtypeStruct((), self._real))
        except (NotImplementedError, ValueError, TypeError):
            return False
        return not self.event_shape

    def _sample_from(self, other: Any, key: Array) -> Array:
        return jnp.asarray(
            other.sample(key) if self._library == "numpyro" else other.sample(seed=key)
        )

    def _draw(self, stream: Stream) -> Array:
        x = draw_by_keys(self, lambda key: self._sample_from(self.other, key), stream, fast=False)
        low, high = self.support
        # A draw outside the support shows that the support is wrong. Clipping would hide that.
        x = jnp.where((x < low) | (x > high), missing(self.dtype), x.astype(self.dtype))
        exact = (
            getattr(self.other, "has_rsample", True)
            and "NOT_" not in str(getattr(self.other, "reparameterization_type", ""))
            and "Mixture" not in type(self.other).__name__
        )
        if exact and not self._discrete:
            return x
        return forbid_gradient(x, self.other, _NO_GRADIENT)

    def _reach(self) -> Support:
        return self.support

    def _log_prob(self, x: Array) -> Array:
        x = x if self._dtypes[2] == np.bool_ else x.astype(self._dtypes[2])
        log_density = self.other.log_prob(x)
        if self._library == "numpyro":
            log_density = jnp.where(self.other.support.check(x), log_density, -np.inf)
        return log_density

    def _cdf_sf(self, x: Array) -> tuple[Array, Array]:
        lower = self.other.cdf(x.astype(self._real))
        upper = getattr(self.other, "survival_function", None)
        return lower, 1 - lower if upper is None else upper(x.astype(self._real))

    def _quantile(self, p: Array, q: Array) -> Array:
        if self._discrete:
            return search_quantile(self, p, q, *self.support)
        return solve_quantile(self, p, q, jnp.zeros_like(p))

    def _moment(self, name: str) -> Any:
        value = getattr(self.other, name)
        return value() if callable(value) else value

    def _mean(self) -> Any:
        return self._moment("mean")

    def _variance(self) -> Any:
        return self._moment("variance")
