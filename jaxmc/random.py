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
from jaxmc.distributions.family import Family, usual_way_first
from jaxmc.distributions.multivariate.from_gammas import Dirichlet
from jaxmc.distributions.multivariate.normal import MultivariateNormal
from jaxmc.distributions.weights import LOGITS, WEIGHTS, require_some_weight
from jaxmc.runtime.compiled import awaiting_key, compiled, is_eager
from jaxmc.streams.sharding import draw_sharded, with_result_sharding
from jaxmc.streams.stream import Stream
from jaxmc.variates.gamma import standard_gamma

Plan = Callable[[Array], Array]  # From a key to the draws.

_REPLACED: list[str] = []
_REMEMBERED = 64


def _replacing(planner: Callable[..., Plan]) -> Callable[..., Array]:
    """A sampler with the signature and defaults of its namesake, which vary with JAX's version.

    `planner` checks all the arguments but the key. That takes longer than a small draw, so the
    plan is kept if they are plain Python values.
    """
    signature = inspect.signature(getattr(jax.random, planner.__name__))
    wanted = inspect.signature(planner).parameters
    _REPLACED.append(planner.__name__)

    @lenient
    def plan(key: Any, /, *args: Any, **kwargs: Any) -> Plan:
        bound = signature.bind(key, *args, **kwargs)
        bound.apply_defaults()
        return planner(**{name: bound.arguments.get(name) for name in wanted})

    @functools.lru_cache(_REMEMBERED)
    def kept_plan(text: str, x64: bool, device: Any, args: Any, items: Any) -> Plan:
        return plan(None, *args, **dict(items))

    @functools.wraps(planner)
    def sampler(key: Any, *args: Any, **kwargs: Any) -> Array:
        key, items = arguments.as_key(key), tuple(kwargs.items())
        if _is_plain((*args, *kwargs.values())) and is_eager():
            settings = jax.enable_x64.value, jax.default_device.value
            return kept_plan(repr((args, items)), *settings, args, items)(key)
        return plan(key, *args, **kwargs)(key)

    sampler.__signature__ = signature  # type: ignore[attr-defined]
    return sampler


def _is_plain(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return (
        value is None
        or type(value) in (int, float, bool, str)
        or isinstance(value, type | np.dtype)
    )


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


def _draw(law: Family, shape: Any, sharding: Any, dtype: Any = None) -> Plan:
    return awaiting_key(_compiled_draw, law, _full_shape(shape, law.batch_shape), sharding, dtype)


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
def uniform(shape: Any, dtype: Any, minval: Any, maxval: Any, out_sharding: Any) -> Plan:
    """Uniform, strictly between `minval` and `maxval`."""
    return _draw(_Interval(*_floats(dtype, minval=minval, maxval=maxval)), shape, out_sharding)


@_replacing
def normal(shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Standard normal, real or complex."""
    if dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating):
        scale = _floats(jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).dtype, scale=math.sqrt(0.5))
        law = _normal.Normal(0.0, *scale)
        part = _draw(law, shape, out_sharding)
        return lambda key: lax.complex(*map(part, jax.random.split(key)))
    return _draw(_normal.Normal(0.0, *_floats(dtype)), shape, out_sharding)


@_replacing
def exponential(shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Exponential of rate 1."""
    return _draw(closed_form.Exponential(*_floats(dtype)), shape, out_sharding)


@_replacing
def cauchy(shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Standard Cauchy."""
    return _draw(location_scale.Cauchy(0.0, *_floats(dtype)), shape, out_sharding)


@_replacing
def logistic(shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Standard logistic."""
    return _draw(location_scale.Logistic(0.0, *_floats(dtype)), shape, out_sharding)


@_replacing
def laplace(shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Standard Laplace."""
    return _draw(location_scale.Laplace(0.0, *_floats(dtype)), shape, out_sharding)


@_replacing
def gumbel(shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Standard Gumbel."""
    return _draw(location_scale.Gumbel(0.0, *_floats(dtype)), shape, out_sharding)


@_replacing
def lognormal(sigma: Any, shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """exp(sigma Z)."""
    return _draw(_LogNormal(0.0, *_floats(dtype, sigma=sigma)), shape, out_sharding)


@_replacing
def pareto(b: Any, shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Pareto on [1, inf) with exponent b."""
    return _draw(closed_form.Pareto(1.0, *_floats(dtype, b=b)), shape, out_sharding)


@_replacing
def weibull_min(scale: Any, concentration: Any, shape: Any, dtype: Any) -> Plan:
    """Weibull."""
    law = closed_form.Weibull(*_floats(dtype, scale=scale, concentration=concentration))
    full = arguments.broadcast_shapes(shape=arguments.as_shape(shape), parameters=law.batch_shape)
    return _draw(law, full, None)


@_replacing
def gamma(a: Any, shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Gamma of rate 1."""
    return _draw(_gamma.Gamma(*_floats(dtype, a=a)), shape, out_sharding)


@_replacing
def loggamma(a: Any, shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """The log of a gamma variate, right also where that underflows."""
    return _draw(_LogGamma(*_floats(dtype, a=a)), shape, out_sharding)


@_replacing
def chisquare(df: Any, shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Chi-squared."""
    return _draw(_gamma.ChiSquared(*_floats(dtype, df=df)), shape, out_sharding)


@_replacing
def beta(a: Any, b: Any, shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Beta."""
    return _draw(_beta.Beta(*_floats(dtype, a=a, b=b)), shape, out_sharding)


@_replacing
def t(df: Any, shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Student's t."""
    return _draw(_beta.StudentT(*_floats(dtype, df=df)), shape, out_sharding)


@_replacing
def truncated_normal(lower: Any, upper: Any, shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Standard normal given that it lies between `lower` and `upper`, however far out."""
    law = Truncated(_normal.Normal(0.0, *_floats(dtype)), *_floats(dtype, lower=lower, upper=upper))
    return lambda key: usual_way_first(lambda law: _draw(law, shape, out_sharding)(key), law)


@_replacing
def dirichlet(alpha: Any, shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Dirichlet."""
    return _draw(Dirichlet(*_floats(dtype, alpha=alpha)), shape, out_sharding)


@_replacing
def multivariate_normal(mean: Any, cov: Any, shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Multivariate normal. The covariance may be singular."""
    dtype = arguments.common_float(mean, cov) if dtype is None else dtype
    return _draw(MultivariateNormal(*_floats(dtype, mean=mean, cov=cov)), shape, out_sharding)


@_replacing
def bernoulli(p: Any, shape: Any, out_sharding: Any) -> Plan:
    """True with probability p. A traced p that is no probability gives False."""
    return _draw(counts.Bernoulli(frozen(p)), shape, out_sharding, np.dtype(bool))


@_replacing
def geometric(p: Any, shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Geometric on 1, 2, ..."""
    return _draw(counts.Geometric(frozen(p)), shape, out_sharding, _integer(dtype))


@_replacing
def poisson(lam: Any, shape: Any, dtype: Any, out_sharding: Any) -> Plan:
    """Poisson."""
    return _draw(counts.Poisson(frozen(lam)), shape, out_sharding, _integer(dtype))


@_replacing
def binomial(n: Any, p: Any, shape: Any, dtype: Any) -> Plan:
    """Binomial, as floats. `jaxmc.Binomial` gives integers, which stay exact above 2^24."""
    law = counts.Binomial(*frozen((n, p)))
    return _draw(law, shape, None, arguments.as_float_dtype(dtype))


@_replacing
def categorical(logits: Any, axis: int, shape: Any, replace: bool, out_sharding: Any) -> Plan:
    """Indices along `axis`, with probabilities `softmax(logits)`."""
    logits = parameters.prepare({"logits": LOGITS}, {"logits": frozen(logits)})["logits"]
    logits = arguments.numpy_for(logits).moveaxis(logits, axis, -1)
    require_some_weight("logits", logits, -np.inf)
    full = _full_shape(shape, logits.shape[:-1])
    return lambda key: choose_indices(key, logits, full, bool(replace), out_sharding, in_logs=True)


@_replacing
def choice(a: Any, shape: Any, replace: bool, p: Any, axis: int) -> Plan:
    """Entries of `a` along `axis`, or numbers below `a`, with probabilities in proportion to p."""
    shape = arguments.as_shape(shape)
    if p is None or 0 in shape:  # With equal weights JAX's own is exact.
        return lambda key: jax.random.choice(key, a, shape, replace, None, axis)
    size = arguments.as_count(a, "a") if np.ndim(a) == 0 else np.shape(a)[axis]
    p = parameters.prepare({"p": WEIGHTS}, {"p": frozen(p)})["p"]
    if p.shape != (size,):
        raise ValueError(
            f"p must have shape ({size},), one for each entry, but has shape {p.shape}."
        )
    require_some_weight("p", p)

    @lenient
    def choose(key: Array) -> Array:
        index = choose_indices(key, p, shape, bool(replace), None, in_logs=False)
        if np.ndim(a) == 0:
            return index
        return jnp.take(jnp.asarray(a), jnp.where(index < 0, size, index), axis)

    return choose


__all__ = sorted({*_REPLACED, *(name for name in dir(jax.random) if not name.startswith("_"))})
