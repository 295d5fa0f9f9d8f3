"""A weighted choice among laws, which may be of different families."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.checks import arguments
from jaxmc.checks.arguments import Shape, Support
from jaxmc.checks.tracers import is_traced
from jaxmc.derivatives.late_refusal import nan_if_moved, with_nan_derivatives
from jaxmc.derivatives.refusal import forbid_gradient
from jaxmc.derivatives.rules import frozen, nan_gradient_if
from jaxmc.distributions.base import Distribution, confined_log_prob, real_dtype
from jaxmc.distributions.family import Family
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.distributions.gaps import (
    hollow,
    nan_if_biased,
    on_subspace,
    rough,
    with_nan_gradients,
)
from jaxmc.distributions.interval_mass import Mass, mass_between
from jaxmc.distributions.parameters import Rule, with_rank
from jaxmc.distributions.quantiles import search_quantile, solve_quantile, with_implicit_derivative
from jaxmc.distributions.weights import WEIGHTS, normalized, require_some_weight
from jaxmc.numerics.series import log_weighted_sum
from jaxmc.runtime import loops
from jaxmc.streams.stream import Stream
from jaxmc.variates import standard

_WEIGHT_GRADIENT = (
    "A draw from this mixture has no derivative in the weights: that needs scalar components "
    "with a cdf and no gap between their supports. Use jaxmc.expectation with "
    'gradient="score", or apply jax.lax.stop_gradient to the weights.'
)


class Mixture(Family):
    """The law that draws from `components[i]` with probability proportional to `weights[..., i]`.

    The components share an event shape, and are all continuous or all discrete. A scalar
    continuous draw has implicit derivatives, in the weights too. Across a gap between the
    supports no such derivative exists: asking for it is an error (NaN if the ends are traced).

    >>> jaxmc.Mixture([jaxmc.Normal(-2.0), jaxmc.Exponential(0.5)], [1, 3]).mean
    Array(1., dtype=float32)
    """

    _rules: ClassVar[dict[str, Rule]] = {"weights": WEIGHTS}
    _static = ("_implicit",)
    components: tuple[Distribution, ...]
    weights: Array

    def __init__(self, components: Sequence[Any], weights: ArrayLike) -> None:
        if not isinstance(components, Sequence) or not components:
            raise TypeError(f"components must be a non-empty list of laws, not {components!r}.")
        parts = self.components = tuple(map(as_distribution, components))
        if len({part.event_shape for part in parts}) > 1:
            shapes = [part.event_shape for part in parts]
            raise ValueError(f"components must share an event shape, but theirs are {shapes}.")
        if len({part._discrete for part in parts}) > 1:
            raise ValueError("components must be all discrete or all continuous, but are mixed.")
        dtype = arguments.common_float(weights, [np.zeros((), real_dtype(part)) for part in parts])
        array = arguments.cast(arguments.as_real(weights, "weights"), dtype)
        if array.shape[-1:] != (len(parts),):
            raise ValueError(
                f"weights must end in an axis of length {len(parts)}, one for each component, "
                f"but has shape {array.shape}."
            )
        shapes_of = {f"component {i}": part.batch_shape for i, part in enumerate(parts)}
        batch = arguments.broadcast_shapes(weights=array.shape[:-1], **shapes_of)
        self._set(weights=with_rank(array, len(batch) + 1))
        require_some_weight("weights", self.weights)
        self._implicit = not (self.event_shape or self._discrete) and all(
            part._has_cdf for part in parts
        )
        if self._implicit and not is_traced([part.support for part in parts]):
            self._implicit = not np.any(self._has_gap())

    @property
    def support(self) -> Support:
        """The least interval or box that holds the supports of all components."""
        lows, highs = zip(*(part.support for part in self.components), strict=True)
        xp = arguments.numpy_for(lows, highs)
        return (
            functools.reduce(xp.minimum, (xp.asarray(end).astype(self._real) for end in lows)),
            functools.reduce(xp.maximum, (xp.asarray(end).astype(self._real) for end in highs)),
        )

    @property
    def batch_shape(self) -> Shape:
        """The common batch shape of the weights and the components."""
        return np.broadcast_shapes(super().batch_shape, *(c.batch_shape for c in self.components))

    @property
    def event_shape(self) -> Shape:
        """The event shape of the components."""
        return self.components[0].event_shape

    @property
    def dtype(self) -> np.dtype:
        """The dtype of a draw."""
        integers = all(not jnp.issubdtype(c.dtype, jnp.floating) for c in self.components)
        return np.result_type(*(c.dtype for c in self.components)) if integers else self._real

    @property
    def _discrete(self) -> bool:
        return self.components[0]._discrete

    @property
    def _has_cdf(self) -> bool:
        return all(part._has_cdf for part in self.components)

    def _atoms(self) -> Array | None:
        atoms: list[Any] = [part._atoms() for part in self.components]
        return None if any(listed is None for listed in atoms) else jnp.concatenate(atoms)

    def _has_gap(self) -> Any:
        """Whether some component starts where no other has got to, and is not the first."""
        supports = [part.support for part in self.components]
        xp, gap = arguments.numpy_for(supports), False
        for start, _ in supports:
            earlier = [xp.less(low, start) for low, _ in supports]
            reaching = [
                e & xp.greater_equal(s[1], start) for e, s in zip(earlier, supports, strict=True)
            ]
            any_of = functools.partial(functools.reduce, xp.logical_or)
            gap = gap | (any_of(earlier) & ~any_of(reaching))
        return gap

    @property
    def _rarest(self) -> Any:  # type: ignore[override]
        floors: list[Any] = [part._rarest for part in self.components]
        known = all(isinstance(floor, float) for floor in floors)
        return max(floors) if known else functools.reduce(jnp.maximum, floors)

    def _hollow(self, low: Any, high: Any) -> Any:
        return self._unfilled(low, high, self._has_gap())

    def _unfilled(self, low: Any, high: Any, gap: Any = False) -> Any:
        """Whether there is a `gap`, or one in a component, and no component fills the interval."""
        hollows = [hollow(part, low, high) for part in self.components]
        if gap is False and all(own is False for own in hollows):
            return False
        low, high = jnp.maximum(low, self.support[0]), jnp.minimum(high, self.support[1])
        filled = jnp.bool_(False)
        for i, (part, own) in enumerate(zip(self.components, hollows, strict=True)):
            covers = (part.support[0] <= low) & (part.support[1] >= high)
            filled |= covers & jnp.logical_not(own) & (self.weights[..., i] > 0)
        return functools.reduce(jnp.logical_or, hollows, gap) & ~filled

    def _for_draws(self) -> Self:
        unfilled = self._unfilled(-np.inf, np.inf) if self._implicit else False
        return with_nan_gradients(unfilled, self)

    def _rough(self, order: int) -> Any:
        found = [own for part in self.components if (own := rough(part, order)) is not False]
        for part in self.components:
            for end, outer in zip(part.support, self.support, strict=True):
                if is_traced((end, outer)) or np.any(np.asarray(end) != np.asarray(outer)):
                    end = jnp.asarray(end, self._real)
                    found.append((end != outer) & ((order > 0) | (part.log_prob(end) > -np.inf)))
        return bool(found) and functools.reduce(jnp.logical_or, map(jnp.any, found))

    def _unless_biased(self, x: Array) -> Array:
        if not self._implicit:
            return x
        return with_nan_derivatives(nan_if_biased(self, x, self), _moved_zeros, self.weights)

    def _on_subspace(self) -> Any:
        flats = [on_subspace(part) for part in self.components]
        return any(flat is not False for flat in flats) and functools.reduce(jnp.logical_or, flats)

    def _mass_between(self, a: Array, b: Array) -> Mass:
        # Between two modes the mixture's own tails are level, but those of its parts are not.
        law, valid = self._ready(a)
        masses = {id(part): mass_between(part, a, b, law._discrete) for part in law.components}
        log_mass = jnp.where(valid, law._log_average(lambda part: masses[id(part)].log), np.nan)
        return Mass(log_mass, lambda: law._log_average(lambda part: masses[id(part)].log_error()))

    def _consistent(self) -> Array:
        valid = (part._valid() for part in self.components)
        return functools.reduce(jnp.logical_and, valid, jnp.max(self.weights, axis=-1) > 0)

    def _each(self, fn: Callable[[Distribution], Array], event: Shape = ()) -> tuple[Array, Array]:
        """fn of each component, and its probability, along a new first axis."""
        shares = jnp.moveaxis(normalized(self.weights), -1, 0)
        shares = shares.reshape(shares.shape + (1,) * len(event))
        values = jnp.stack(jnp.broadcast_arrays(*map(fn, self.components), shares[0])[:-1])
        return values, jnp.expand_dims(shares, range(1, 1 + values.ndim - shares.ndim))

    def _log_average(self, fn: Callable[[Distribution], Array]) -> Array:
        return log_weighted_sum(*self._each(fn))

    def _differentiable(self, x: Array, p: Array | None = None) -> Array:
        weights = nan_gradient_if(jnp.asarray(self._has_gap())[..., None], self.weights)
        return with_implicit_derivative(self._replace(weights=weights), x, p)

    def _sample(self, stream: Stream) -> Array:
        for_choice, *streams = stream.split(len(self.components) + 1)
        law = frozen(self) if self._implicit else self
        weights = frozen(self.weights)
        p, q = standard.tails(for_choice, weights.dtype)
        x = law.components[0]._draw(streams[0]).astype(self.dtype)
        for i in range(1, len(streams)):
            before, after = (
                normalized(weights)[..., part].sum(-1) for part in (np.s_[:i], np.s_[i:])
            )
            passed = jnp.where(before < after, p > before, q < after)
            x = loops.choose_rows(passed, law.components[i]._draw(streams[i]).astype(x.dtype), x)
        if self._implicit:
            return self._differentiable(x)
        return x if self._discrete else forbid_gradient(x, self.weights, _WEIGHT_GRADIENT)

    def _log_prob(self, x: Array) -> Array:
        log_density = self._log_average(lambda part: confined_log_prob(part, x))
        if self._on_subspace() is False:
            return log_density
        # A density on a subspace and one on the whole space cannot be added.
        flat, shares = self._each(lambda part: jnp.asarray(on_subspace(part)))
        mixed = jnp.any(flat & (shares > 0), 0) & jnp.any(~flat & (shares > 0), 0)
        return log_density + jnp.where(mixed, np.nan, 0)

    def _log_cdf_sf(self, x: Array) -> tuple[Array, Array]:
        return (
            self._log_average(lambda part: part._log_tails(x)[0]),
            self._log_average(lambda part: part._log_tails(x)[1]),
        )

    def _quantile(self, p: Array, q: Array) -> Array:
        law = frozen(self)
        if self._discrete:
            return search_quantile(law, p, q, *law.support)
        own, shares = law._each(lambda part: part._invert(*frozen((p, q))))
        guess = jnp.sum(jnp.where(shares > 0, shares * own, 0), axis=0)
        return self._differentiable(solve_quantile(law, *frozen((p, q)), guess), p)

    def _mean(self) -> Any:
        means, shares = self._each(lambda part: part.mean, self.event_shape)
        return _average(means, shares)

    def _variance(self) -> Any:
        mean = self._mean()
        terms, shares = self._each(lambda c: c.variance + (c.mean - mean) ** 2, self.event_shape)
        return jnp.where(jnp.isinf(mean), np.inf, _average(terms, shares))


def _moved_zeros(fixed: Array, live: Array, order: int) -> Array:
    """No draw shows where a component of no weight has its mass."""
    return nan_if_moved([live], fixed == 0, live.dtype)


def _average(values: Array, shares: Array) -> Array:
    return jnp.sum(shares * jnp.where((shares == 0) & ~jnp.isfinite(values), 0, values), axis=0)
