"""Any scalar law, restricted to an interval."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.core import arguments, floats, loops, variates
from jaxmc.core.arguments import Shape, Support
from jaxmc.core.compiled import is_traced
from jaxmc.core.gradients import frozen
from jaxmc.core.stream import Stream
from jaxmc.distributions.base import Distribution, real_dtype
from jaxmc.distributions.family import Family
from jaxmc.distributions.foreign import as_distribution
from jaxmc.distributions.inverting import search_quantile, solve_quantile, with_implicit_derivative
from jaxmc.distributions.moments import mean_and_variance
from jaxmc.distributions.parameters import Rule, with_rank
from jaxmc.special.series import by_precision, log1m_exp, log_sum_exp

_END = Rule("a number", lambda x: x >= -np.inf, 0.0)
_NARROW = 0.25  # An interval with less than this share of its tail loses digits to cancellation.
_RAREST_DRAW = 2.0**-66
_NOISE = 32  # In units of rounding: what a log tail probability may be off by.
_LEVEL_WITHIN = 0.4  # Over eps^0.4 of a tail's mass, a smooth density's slope costs under a float.


class Truncated(Family):
    """The law of `base` given that it lies in [low, high], however far out that is.

    Drawn by inversion. Where the base's own quantile would underflow or cancel, it solves for
    the draw in log space, which is slower. Derivatives are implicit, also in the two ends.

    >>> round(float(jaxmc.Truncated(jaxmc.Normal(), 40, 41).mean), 3)
    40.025
    """

    _rules: ClassVar[dict[str, Rule]] = {"low": _END, "high": _END}
    base: Distribution
    low: Array
    high: Array

    def __init__(self, base: Any, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> None:
        self.base = as_distribution(base)
        if self.base.event_shape:
            raise ValueError(
                f"base must have scalar events, but they have shape {self.base.event_shape}. "
                "Use jaxmc.rejection_sample with support= to restrict a vector law."
            )
        dtype = arguments.common_float(low, high, np.zeros((), real_dtype(self.base)))
        ends = {"low": arguments.as_real(low, "low"), "high": arguments.as_real(high, "high")}
        shapes = {name: end.shape for name, end in ends.items()}
        rank = len(arguments.broadcast_shapes(base=self.base.batch_shape, **shapes))
        self._set(**{n: with_rank(arguments.cast(end, dtype), rank) for n, end in ends.items()})
        ordered = np.less_equal if self._discrete else np.less
        if not is_traced((self.low, self.high)):
            holds = ordered(np.asarray(self.low), np.asarray(self.high))
            arguments.require(holds, "low", f"below high ({high}) in {dtype}", self.low)
        if not is_traced(self.support) and not np.all(ordered(*self.support)):
            raise ValueError(f"{self.base} has no mass between low={low} and high={high}.")

    @property
    def support(self) -> Support:
        """The part of the base's support that lies in the interval."""
        xp = arguments.numpy_for(self.low, self.high, self.base.support)
        low, high = xp.asarray(self.low), xp.asarray(self.high)
        if self._counts:
            low, high = xp.ceil(low), xp.floor(high)
        first, last = (xp.asarray(end).astype(low.dtype) for end in self.base.support)
        return xp.where(low >= first, low, first), xp.where(high <= last, high, last)

    @property
    def batch_shape(self) -> Shape:
        """The common shape of the base's batch and the ends."""
        return np.broadcast_shapes(super().batch_shape, self.base.batch_shape)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of a draw."""
        return self.base.dtype if self._discrete else self._real

    @property
    def _discrete(self) -> bool:
        return self.base._discrete

    def _atoms(self) -> Array | None:
        return self.base._atoms()

    def _ends(self) -> tuple[Array, Array]:
        """The pair (a, b) such that the law is the base's on a < X <= b."""
        low, high = self.support
        if self._counts:
            return floats.saturated(low, self.dtype) - 1, floats.saturated(high, self.dtype)
        return (floats.step(low, -1) if self._discrete else low), high

    def _log_mass(self, a: Array, b: Array) -> Array:
        """log P(a < X <= b) under the base, up to the constant that `_near` chooses."""
        base = self.base._near(self.low, self.high)
        (below_a, above_a), (below_b, above_b) = base._log_tails(a), base._log_tails(b)
        right = above_a < below_b
        whole, removed = jnp.where(right, above_a, below_b), jnp.where(right, above_b, below_a)
        whole_or_zero = jnp.where(whole == -np.inf, 0, whole)
        log_share = log1m_exp(removed - whole_or_zero)
        if self._discrete:
            return whole + log_share
        narrow = (log_share < math.log(_NARROW)) & jnp.isfinite(b - a) & (b > a)
        direct = loops.if_any(narrow, lambda: _log_integral(base, a, b, narrow))
        # Quadrature could miss a kink or a spike, so trust it only as far as the tails agree.
        slack = _NOISE * jnp.finfo(whole.dtype).eps * (1 + jnp.abs(whole))
        agrees = jnp.abs(jnp.exp(direct - whole) - jnp.exp(log_share)) <= slack
        return jnp.where(narrow & agrees, direct, whole + log_share)

    def _consistent(self) -> Array:
        law = frozen(self)
        least = math.log(self.base._rarest) if self.base._rarest else -np.inf
        return (law.low <= law.high) & (law._log_mass(*law._ends()) > least)

    def _log_prob(self, x: Array) -> Array:
        return self.base._near(self.low, self.high).log_prob(x) - self._log_mass(*self._ends())

    def _log_cdf_sf(self, x: Array) -> tuple[Array, Array]:
        a, b = self._ends()
        a, b, x = jnp.broadcast_arrays(a, b, x)
        lower, upper = self._log_mass(jnp.stack([a, x]), jnp.stack([x, b]))
        total = log_sum_exp(jnp.stack([lower, upper]))
        return lower - total, upper - total

    def _through_base(self, p: Array, q: Array) -> tuple[Array, Array]:
        """The base's quantile at the matching probability, and whether that is accurate."""
        (below_a, above_a), (below_b, above_b) = map(self.base._tails, self._ends())
        mass = jnp.where(above_a < below_b, above_a - above_b, below_b - below_a)
        wide = mass >= _NARROW * jnp.minimum(above_a, below_b)
        accurate = wide & (mass * _RAREST_DRAW > jnp.finfo(mass.dtype).tiny)
        x = self.base._invert(below_a + p * mass, above_b + q * mass)
        tails = jnp.minimum(below_a, above_a), jnp.minimum(below_b, above_b)
        x = self._beside_ends(x, (p * mass, q * mass), tails)
        low, high = self.support
        fallback = jnp.where(jnp.isfinite(high - low), low + p * (high - low), x)
        return jnp.clip(jnp.where(accurate, x, fallback), low, high), accurate

    def _beside_ends(self, x: Array, masses: tuple[Array, ...], tails: tuple[Array, ...]) -> Array:
        """Measure x from an end where the mass in between is lost in rounding the base's tail.

        So near, the density is level. If the result disagrees with x, it was not.
        """
        eps = jnp.finfo(x.dtype).eps
        ends = jnp.stack([jnp.broadcast_to(end, self.batch_shape) for end in self.support])
        widths = jnp.exp(-self.base.log_prob(ends))
        for sign, end, width, mass, tail in zip((1, -1), ends, widths, masses, tails, strict=True):
            direct = end + sign * mass * width
            noise = _NOISE * (floats.spacing(end) + eps * tail * width)
            usable = (mass < eps**_LEVEL_WITHIN * tail) & (jnp.abs(direct - x) < noise)
            x = jnp.where(usable, direct, x)
        return x

    def _sample(self, stream: Stream) -> Array:
        law, (p, q) = frozen(self), variates.tails(stream, self._real)
        if self._discrete:
            rare = jnp.asarray([_RAREST_DRAW, 1], p.dtype).reshape(
                (2,) + (1,) * len(law.batch_shape)
            )
            return search_quantile(law, p, q, *law._quantile(rare, rare[::-1]))
        x, accurate = law._through_base(p, q)
        solved = loops.if_any(~accurate, lambda: solve_quantile(law, p, q, x))
        ends = floats.interior(*(jnp.asarray(end) for end in law.support))
        return with_implicit_derivative(self, jnp.clip(jnp.where(accurate, x, solved), *ends))

    def _quantile(self, p: Array, q: Array) -> Array:
        if self._discrete:
            return search_quantile(self, p, q, *self.support)
        return solve_quantile(self, p, q, frozen(self)._through_base(*frozen((p, q)))[0])

    def _mean(self) -> Any:
        return mean_and_variance(self, self._real)[0]

    def _variance(self) -> Any:
        return mean_and_variance(self, self._real)[1]


def _log_integral(base: Any, a: Array, b: Array, needed: Array) -> Array:
    """The log of the base's density integrated over a short interval, by Gauss-Legendre."""
    a, b = jnp.where(needed, a, 0), jnp.where(needed, b, 1)
    rule = np.polynomial.legendre.leggauss(by_precision(a, 4, 8))
    nodes, weights = (x.astype(a.dtype).reshape((-1,) + (1,) * a.ndim) for x in rule)
    terms = base.log_prob(a + (b - a) * (0.5 + 0.5 * nodes)) + jnp.log(0.5 * weights)
    return log_sum_exp(terms) + jnp.log(b - a)
