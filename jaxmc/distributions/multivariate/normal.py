"""The multivariate normal law, singular covariances included."""

import math
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.checks.arguments import Shape, Support
from jaxmc.checks.tracers import is_traced, lenient
from jaxmc.derivatives.rules import frozen, nan_gradient_if
from jaxmc.distributions.family import Family
from jaxmc.distributions.parameters import REAL, Rule
from jaxmc.numerics.gaussian import normal_quantile
from jaxmc.numerics.stirling import HALF_LOG_2PI
from jaxmc.runtime import loops
from jaxmc.streams.stream import Stream
from jaxmc.variates import standard

_LARGEST_NORMAL = 9.4  # The Box-Muller radius of the smallest uniform, 2^-63.
_EXACT = lax.Precision.HIGHEST  # Accelerators otherwise multiply matrices in half precision.


class MultivariateNormal(Family):
    """The normal law with mean vector `loc` and a positive semi-definite `covariance`.

    Draws use the Cholesky factor, or eigenvectors when the covariance is singular. In that case
    `log_prob` is the density on the subspace that holds the mass. The derivative of a draw is
    then right for changes that keep the rank, and that of `log_prob` in the parameters is NaN.

    >>> x = jaxmc.MultivariateNormal(jnp.zeros(2), jnp.ones((2, 2))).sample(key)
    >>> bool(jnp.allclose(x[0], x[1]))
    True
    """

    _rules: ClassVar[dict[str, Rule]] = {
        "loc": replace(REAL, event_ndim=1),
        "covariance": replace(REAL, event_ndim=2),
    }
    loc: Array
    covariance: Array

    def __init__(self, loc: ArrayLike = 0.0, covariance: ArrayLike | None = None) -> None:
        self._set(loc=loc if np.ndim(loc) else [loc], covariance=covariance)
        *_, rows, columns = self.covariance.shape
        if rows != columns or self.loc.shape[-1] not in (1, rows):
            raise ValueError(
                "covariance must be square and match loc, but their shapes are "
                f"{np.shape(covariance)} and {np.shape(loc)}."  # type: ignore[arg-type]
            )
        if not is_traced(self.covariance):
            _check_covariance(np.asarray(self.covariance))

    @property
    def event_shape(self) -> Shape:
        """The dimension."""
        return np.shape(self.covariance)[-1:]

    def _reach(self) -> Support:
        radius = _LARGEST_NORMAL * jnp.sqrt(self.event_shape[0] * self._variance())
        return self.loc - radius, self.loc + radius

    def _consistent(self) -> Array:
        return _factor(frozen(self.covariance)).valid

    def _on_subspace(self) -> Any:
        return ~_factor(frozen(self._ready()[0].covariance)).regular

    def _sample(self, stream: Stream) -> Array:
        return self._colour(standard.normal(stream.expand(self.event_shape), self._real))

    def _invert(self, p: Array, q: Array) -> Array:
        """No quantile, but a map from uniforms, which is what stratified draws need."""
        ready, valid = self._ready()
        return self._unless_invalid(valid, ready._colour(normal_quantile(p, q)))

    def _colour(self, z: Array) -> Array:
        factor = _factor(self.covariance)
        return self.loc + factor.spread * _apply(factor.root, z)

    def _log_prob(self, x: Array) -> Array:
        factor = _factor(self.covariance)
        z = (x - self.loc) / factor.spread
        identity = jnp.eye(z.shape[-1], dtype=z.dtype)
        triangle = jnp.where(factor.regular[..., None, None], factor.root, identity)
        inverse = jax.scipy.linalg.solve_triangular(
            triangle, jnp.broadcast_to(identity, triangle.shape), lower=True
        )
        diagonal = jnp.diagonal(triangle, axis1=-2, axis2=-1) * factor.spread
        terms = 0.5 * _apply(inverse, z) ** 2 + jnp.log(diagonal) + HALF_LOG_2PI
        singular = loops.if_any(~factor.regular, lambda: self._singular_log_prob(x))
        return jnp.where(factor.regular, -jnp.sum(terms, axis=-1), singular)

    def _singular_log_prob(self, x: Array) -> Array:
        factor = _factor(frozen(self.covariance))
        values, vectors = _eigen(_correlation(frozen(self.covariance))[0])
        kept, spread = values > 0, factor.spread
        z = _apply(vectors.mT, (x - self.loc) / spread)
        # The subspace is spanned by the kept columns of `basis`; this is their Gram determinant.
        basis = spread[..., None] * vectors
        gram = jnp.matmul(basis.mT, basis, precision=_EXACT)
        gram = jnp.where(
            kept[..., None] & kept[..., None, :], gram, jnp.eye(z.shape[-1], dtype=z.dtype)
        )
        variances = jnp.where(kept, values, 1)
        terms = jnp.where(kept, z**2 / variances + jnp.log(variances) + 2 * HALF_LOG_2PI, 0)
        log_density = -0.5 * (jnp.sum(terms, axis=-1) + jnp.linalg.slogdet(gram)[1])
        rounding = jnp.finfo(z.dtype).eps * jnp.max(jnp.abs(x) / spread, axis=-1, keepdims=True)
        slack = 8 * (jnp.sqrt(_noise_level(values)) + rounding)
        on_subspace = jnp.all(kept | (jnp.abs(z) <= slack), axis=-1)
        # The subspace may move with the parameters. The NaN says so in just the cases that are
        # singular, where a `where` would have every score-function gradient refused.
        moved = jnp.sum(self.covariance, axis=(-2, -1)) + jnp.sum(self.loc, axis=-1)
        log_density += 0 * nan_gradient_if(~factor.regular, moved)
        return log_density + jnp.log(on_subspace.astype(z.dtype))

    def _mean(self) -> Any:
        return self.loc

    def _variance(self) -> Any:
        return jnp.diagonal(self.covariance, axis1=-2, axis2=-1)


class _Factor(NamedTuple):
    """covariance = D root root^T D, where D is the diagonal matrix of `spread`."""

    spread: Array
    root: Array
    regular: Array
    valid: Array


def _apply(matrix: Array, vectors: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", matrix, vectors, precision=_EXACT)


def _correlation(covariance: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """The matrix rescaled to a unit diagonal, so that no test depends on units, and the scales."""
    variances = xp.diagonal(covariance, axis1=-2, axis2=-1)
    spread = xp.sqrt(xp.where(variances == 0, 1, xp.abs(variances)))
    return covariance / spread[..., None] / spread[..., None, :], spread


def _tolerance(dtype: Any) -> float:
    """The asymmetry, or relative negative eigenvalue, that rounding cannot explain."""
    return max(math.sqrt(jnp.finfo(dtype).eps), 1e-6)


def _check_covariance(covariance: np.ndarray) -> None:
    tolerance = _tolerance(covariance.dtype)
    correlation = _correlation(covariance.astype(np.float64), np)[0]
    asymmetry = np.max(np.abs(correlation - correlation.swapaxes(-1, -2)), initial=0)
    if asymmetry > tolerance:
        raise ValueError(f"covariance must be symmetric, but it is not:\n{covariance}")
    values = np.linalg.eigvalsh(correlation)
    if np.any(values[..., 0] < -tolerance * np.abs(values[..., -1])):
        lowest = np.linalg.eigvalsh(covariance.astype(np.float64)).min()
        raise ValueError(
            f"covariance must be positive semi-definite, but has the eigenvalue {lowest:.6g}."
        )


def _factor(covariance: Array) -> _Factor:
    raw, spread = _correlation(covariance)
    correlation, info = 0.5 * (raw + raw.mT), jnp.finfo(raw.dtype)
    identity = jnp.eye(raw.shape[-1], dtype=raw.dtype)
    pivots = jnp.diagonal(jnp.linalg.cholesky(frozen(correlation)), axis1=-2, axis2=-1)
    regular = jnp.all(pivots**2 > 4 * math.sqrt(raw.shape[-1]) * info.eps, axis=-1)
    chosen = regular[..., None, None]
    triangle = jnp.linalg.cholesky(jnp.where(chosen, correlation, identity))

    def by_eigenvectors() -> tuple[Array, Array]:
        values = jnp.linalg.eigvalsh(frozen(correlation))
        return _square_root(correlation), values[..., 0] >= -_tolerance(raw.dtype) * values[..., -1]

    root, semidefinite = loops.if_any(~regular, by_eigenvectors)
    symmetric = jnp.all(jnp.abs(raw - raw.mT) <= _tolerance(raw.dtype), axis=(-2, -1))
    valid = symmetric & (regular | semidefinite)
    return _Factor(spread, jnp.where(chosen, triangle, root), regular, valid)


def _noise_level(values: Array) -> Array:
    """The size of an eigenvalue that rounding alone could have made."""
    return max(4.0, math.sqrt(values.shape[-1])) * jnp.finfo(values.dtype).eps * values[..., -1:]


def _eigen(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.where(values > _noise_level(values), values, 0), vectors


def _rotate_back(vectors: Array, matrix: Array) -> Array:
    return jnp.matmul(jnp.matmul(vectors, matrix, precision=_EXACT), vectors.mT, precision=_EXACT)


@jax.custom_jvp
def _square_root(matrix: Array) -> Array:
    values, vectors = _eigen(matrix)
    return jnp.matmul(vectors * jnp.sqrt(values)[..., None, :], vectors.mT, precision=_EXACT)


@_square_root.defjvp
@lenient
def _square_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # S dS + dS S = dC, solved in the eigenbasis. Unlike the derivative of `eigh`, this is finite
    # at repeated eigenvalues.
    values, vectors = _eigen(primals[0])
    sums = jnp.sqrt(values)[..., None] + jnp.sqrt(values)[..., None, :]
    weights = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    dot = _rotate_back(vectors, weights * _rotate_back(vectors.mT, tangents[0]))
    return _square_root(primals[0]), dot
