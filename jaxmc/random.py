"""`jax.random`, with jaxmc's samplers in place of those that it has a counterpart for.

`from jaxmc import random` is the only change that a program needs. The functions defined here
take the arguments of their namesakes in the installed JAX, and every other name is JAX's own.
The `mode` and `method` arguments choose among JAX's algorithms, and are ignored. As in JAX,
discrete draws count as constants under differentiation.

>>> from jaxmc import random
>>> random.gamma(random.key(0), 2.5, (3,)).shape
(3,)
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.checks import arguments
from jaxmc.checks.status import missing
from jaxmc.checks.tracers import is_traced, lenient
from jaxmc.derivatives.rules import frozen
from jaxmc.distributions import parameters
from jaxmc.distributions.base import draw_in_chunks
from jaxmc.distributions.combinators.truncated import Truncated
from jaxmc.distributions.continuous import beta as _beta
from jaxmc.distributions.continuous import closed_form, location_scale
from jaxmc.distributions.continuous import gamma as _gamma
from jaxmc.distributions.continuous import normal as _normal
from jaxmc.distributions.discrete import counts
from jaxmc.distributions.discrete.choice import choose_indices
from jaxmc.distributions.family import Family
from jaxmc.distributions.multivariate.from_gammas import Dirichlet
from jaxmc.distributions.multivariate.normal import MultivariateNormal
from jaxmc.distributions.weights import LOGITS, WEIGHTS, require_some_weight
from jaxmc.runtime.compiled import compiled
from jaxmc.streams.sharding import draw_sharded, with_result_sharding
from jaxmc.streams.stream import Stream
from jaxmc.variates.gamma import standard_gamma

_REPLACED: list[str] = []


def _replacing(sampler: Callable[..., Array]) -> Callable[..., Array]:
    """Give a sampler the signature and defaults of its namesake, which vary with JAX's version."""
    signature = inspect.signature(getattr(jax.random, sampler.__name__))
    wanted = inspect.signature(sampler).parameters
    _REPLACED.append(sampler.__name__)

    @functools.wraps(sampler)
    @lenient
    def wrapped(*args: Any, **kwargs: Any) -> Array:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        given = {**bound.arguments, "key": arguments.as_key(bound.arguments["key"])}
        return sampler(**{name: given.get(name) for name in wanted})

    wrapped.__signature__ = signature  # type: ignore[attr-defined]
    return wrapped


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(f"module 'jaxmc.random' has no attribute {name!r}")
    return getattr(jax.random, name)


def __dir__() -> list[str]:
    return __all__


def _floats(dtype: Any, **given: Any) -> list[Any]:
    """The parameters in the dtype of the result; with none, a 1 that carries that dtype."""
    dtype, given = arguments.as_float_dtype(dtype), given or {"scale": 1.0}
    return [arguments.cast(arguments.as_real(value, name), dtype) for name, value in given.items()]


def _full_shape(shape: Any, batch: tuple[int, ...]) -> tuple[int, ...]:
    """Here `shape` is that of the whole result, and the parameters must broadcast to it."""
    full = batch if shape is None else arguments.as_shape(shape)
    if arguments.broadcast_shapes(shape=full, parameters=batch) != full:
        raise ValueError(f"The parameters have shape {batch}, which does not fit in shape {full}.")
    return full


def _draw(key: Array, law: Family, shape: Any, sharding: Any, dtype: Any = None) -> Array:
    return _compiled_draw(key, law, _full_shape(shape, law.batch_shape), sharding, dtype)


@compiled
def _compiled_draw(key: Array, law: Family, shape: Any, sharding: Any, dtype: Any) -> Array:
    stream = Stream.from_key(key, shape)
    if law.event_shape:
        return with_result_sharding(lambda law: law._draw(stream), law, sharding)
    x = draw_sharded(draw_in_chunks, law, stream, sharding)
    if dtype is None or dtype == x.dtype:
        return x
    if dtype == np.bool_:
        return x == 1
    if jnp.issubdtype(dtype, jnp.integer):  # Saturate, and do not wrap.
        return jnp.minimum(x, min(np.iinfo(dtype).max, np.iinfo(x.dtype).max)).astype(dtype)
    return jnp.where(x < 0, missing(dtype), x.astype(dtype))


def _integer(dtype: Any) -> np.dtype:
    result = np.dtype(jax.dtypes.canonicalize_dtype(int if dtype is None else dtype))
    if not jnp.issubdtype(result, jnp.integer):
        raise ValueError(f"dtype must be an integer type, but it is {result}.")
    return result


class _Interval(closed_form.Uniform):
    """JAX allows an interval of no width."""

    def __init__(self, low: Any, high: Any) -> None:
        self._set(low=low, high=high)
        if not is_traced(self):
            ordered = np.asarray(self.low) <= np.asarray(self.high)
            arguments.require(ordered, "minval", f"at most maxval ({high})", self.low)

    def _consistent(self) -> Array:
        return self.low <= self.high


class _LogNormal(_normal.LogNormal):
    """JAX allows any sigma."""

    _rules = {"loc": parameters.REAL, "scale": parameters.REAL}  # noqa: RUF012


class _LogGamma(_gamma.Gamma):
    """Only its draws are used."""

    support = (-np.inf, np.inf)

    def _sample(self, stream: Stream) -> Array:
        return standard_gamma(stream, self.concentration)[1]


@_replacing
def uniform(
    key: Array, shape: Any, dtype: Any, minval: Any, maxval: Any, out_sharding: Any
) -> Array:
    """Uniform, strictly between `minval` and `maxval`."""
    return _draw(key, _Interval(*_floats(dtype, minval=minval, maxval=maxval)), shape, out_sharding)


@_replacing
def normal(key: Array, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Standard normal, real or complex."""
    if dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating):
        scale = _floats(jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).dtype, scale=math.sqrt(0.5))
        law = _normal.Normal(0.0, *scale)
        return lax.complex(*(_draw(k, law, shape, out_sharding) for k in jax.random.split(key)))
    return _draw(key, _normal.Normal(0.0, *_floats(dtype)), shape, out_sharding)


@_replacing
def exponential(key: Array, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Exponential of rate 1."""
    return _draw(key, closed_form.Exponential(*_floats(dtype)), shape, out_sharding)


@_replacing
def cauchy(key: Array, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Standard Cauchy."""
    return _draw(key, location_scale.Cauchy(0.0, *_floats(dtype)), shape, out_sharding)


@_replacing
def logistic(key: Array, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Standard logistic."""
    return _draw(key, location_scale.Logistic(0.0, *_floats(dtype)), shape, out_sharding)


@_replacing
def laplace(key: Array, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Standard Laplace."""
    return _draw(key, location_scale.Laplace(0.0, *_floats(dtype)), shape, out_sharding)


@_replacing
def gumbel(key: Array, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Standard Gumbel."""
    return _draw(key, location_scale.Gumbel(0.0, *_floats(dtype)), shape, out_sharding)


@_replacing
def lognormal(key: Array, sigma: Any, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """exp(sigma Z)."""
    return _draw(key, _LogNormal(0.0, *_floats(dtype, sigma=sigma)), shape, out_sharding)


@_replacing
def pareto(key: Array, b: Any, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Pareto on [1, inf) with exponent b."""
    return _draw(key, closed_form.Pareto(1.0, *_floats(dtype, b=b)), shape, out_sharding)


@_replacing
def weibull_min(key: Array, scale: Any, concentration: Any, shape: Any, dtype: Any) -> Array:
    """Weibull."""
    law = closed_form.Weibull(*_floats(dtype, scale=scale, concentration=concentration))
    full = arguments.broadcast_shapes(shape=arguments.as_shape(shape), parameters=law.batch_shape)
    return _draw(key, law, full, None)


@_replacing
def gamma(key: Array, a: Any, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Gamma of rate 1."""
    return _draw(key, _gamma.Gamma(*_floats(dtype, a=a)), shape, out_sharding)


@_replacing
def loggamma(key: Array, a: Any, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """The log of a gamma variate, right also where that underflows."""
    return _draw(key, _LogGamma(*_floats(dtype, a=a)), shape, out_sharding)


@_replacing
def chisquare(key: Array, df: Any, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Chi-squared."""
    return _draw(key, _gamma.ChiSquared(*_floats(dtype, df=df)), shape, out_sharding)


@_replacing
def beta(key: Array, a: Any, b: Any, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Beta."""
    return _draw(key, _beta.Beta(*_floats(dtype, a=a, b=b)), shape, out_sharding)


@_replacing
def t(key: Array, df: Any, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Student's t."""
    return _draw(key, _beta.StudentT(*_floats(dtype, df=df)), shape, out_sharding)


@_replacing
def truncated_normal(
    key: Array, lower: Any, upper: Any, shape: Any, dtype: Any, out_sharding: Any
) -> Array:
    """Standard normal given that it lies between `lower` and `upper`, however far out."""
    base = _normal.Normal(0.0, *_floats(dtype))
    return _draw(
        key, Truncated(base, *_floats(dtype, lower=lower, upper=upper)), shape, out_sharding
    )


@_replacing
def dirichlet(key: Array, alpha: Any, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Dirichlet."""
    return _draw(key, Dirichlet(*_floats(dtype, alpha=alpha)), shape, out_sharding)


@_replacing
def multivariate_normal(
    key: Array, mean: Any, cov: Any, shape: Any, dtype: Any, out_sharding: Any
) -> Array:
    """Multivariate normal. The covariance may be singular."""
    dtype = arguments.common_float(mean, cov) if dtype is None else dtype
    return _draw(key, MultivariateNormal(*_floats(dtype, mean=mean, cov=cov)), shape, out_sharding)


@_replacing
def bernoulli(key: Array, p: Any, shape: Any, out_sharding: Any) -> Array:
    """True with probability p. A traced p that is no probability gives False."""
    return _draw(key, counts.Bernoulli(frozen(p)), shape, out_sharding, np.dtype(bool))


@_replacing
def geometric(key: Array, p: Any, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Geometric on 1, 2, ..."""
    return _draw(key, counts.Geometric(frozen(p)), shape, out_sharding, _integer(dtype))


@_replacing
def poisson(key: Array, lam: Any, shape: Any, dtype: Any, out_sharding: Any) -> Array:
    """Poisson."""
    return _draw(key, counts.Poisson(frozen(lam)), shape, out_sharding, _integer(dtype))


@_replacing
def binomial(key: Array, n: Any, p: Any, shape: Any, dtype: Any) -> Array:
    """Binomial, as floats. `jaxmc.Binomial` gives integers, which stay exact above 2^24."""
    law = counts.Binomial(*frozen((n, p)))
    return _draw(key, law, shape, None, arguments.as_float_dtype(dtype))


@_replacing
def categorical(
    key: Array, logits: Any, axis: int, shape: Any, replace: bool, out_sharding: Any
) -> Array:
    """Indices along `axis`, with probabilities `softmax(logits)`."""
    logits = parameters.prepare({"logits": LOGITS}, {"logits": frozen(logits)})["logits"]
    logits = arguments.numpy_for(logits).moveaxis(logits, axis, -1)
    require_some_weight("logits", logits, -np.inf)
    full = _full_shape(shape, logits.shape[:-1])
    return choose_indices(key, logits, full, bool(replace), out_sharding, in_logs=True)


@_replacing
def choice(key: Array, a: Any, shape: Any, replace: bool, p: Any, axis: int) -> Array:
    """Entries of `a` along `axis`, or numbers below `a`, with probabilities in proportion to p."""
    shape = arguments.as_shape(shape)
    if p is None or 0 in shape:  # With equal weights JAX's own is exact.
        return jax.random.choice(key, a, shape, replace, None, axis)
    size = arguments.as_count(a, "a") if np.ndim(a) == 0 else np.shape(a)[axis]
    p = parameters.prepare({"p": WEIGHTS}, {"p": frozen(p)})["p"]
    if p.shape != (size,):
        raise ValueError(
            f"p must have shape ({size},), one for each entry, but has shape {p.shape}."
        )
    require_some_weight("p", p)
    index = choose_indices(key, p, shape, bool(replace), None, in_logs=False)
    if np.ndim(a) == 0:
        return index
    return jnp.take(jnp.asarray(a), jnp.where(index < 0, size, index), axis)


__all__ = sorted({*_REPLACED, *(name for name in dir(jax.random) if not name.startswith("_"))})
