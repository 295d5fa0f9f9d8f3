"""SciPy's frozen distributions, as the built-in laws that they are."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxmc.distributions.base import Distribution
from jaxmc.distributions.combinators.transformed import Transformed
from jaxmc.distributions.combinators.truncated import Truncated
from jaxmc.distributions.continuous.beta import Beta, StudentT
from jaxmc.distributions.continuous.closed_form import Exponential, Pareto, Uniform, Weibull
from jaxmc.distributions.continuous.gamma import Gamma, GeneralizedGamma
from jaxmc.distributions.continuous.location_scale import Cauchy, Gumbel, Laplace, Logistic
from jaxmc.distributions.continuous.normal import HalfNormal, LogNormal, Normal
from jaxmc.distributions.discrete.categorical import Categorical
from jaxmc.distributions.discrete.counts import Bernoulli, Binomial, Geometric, Poisson
from jaxmc.distributions.multivariate.from_gammas import Dirichlet
from jaxmc.distributions.multivariate.normal import MultivariateNormal
from jaxmc.distributions.multivariate.student import MultivariateStudentT

# The parameters have SciPy's names. A law that takes no `loc` or `scale` is mapped by them.
_LAWS: dict[str, Callable[..., Distribution]] = {
    "bernoulli": lambda p: Bernoulli(p),
    "beta": lambda a, b: Beta(a, b),
    "binom": lambda n, p: Binomial(n, p),
    "cauchy": lambda loc, scale: Cauchy(loc, scale),
    "chi": lambda df, scale: GeneralizedGamma(df, 0.5**0.5 / scale, 2),
    "chi2": lambda df, scale: Gamma(df / 2, 0.5 / scale),
    "erlang": lambda a, scale: Gamma(a, 1 / scale),
    "expon": lambda scale: Exponential(1 / scale),
    "gamma": lambda a, scale: Gamma(a, 1 / scale),
    "gengamma": lambda a, c, scale: GeneralizedGamma(a * c, 1 / scale, c),
    "geom": lambda p: Geometric(p),
    "gumbel_r": lambda loc, scale: Gumbel(loc, scale),
    "halfcauchy": lambda loc, scale: Truncated(Cauchy(loc, scale), loc),
    "halfnorm": lambda scale: HalfNormal(scale),
    "laplace": lambda loc, scale: Laplace(loc, scale),
    "logistic": lambda loc, scale: Logistic(loc, scale),
    "lognorm": lambda s, scale: LogNormal(np.log(scale), s),
    "maxwell": lambda scale: GeneralizedGamma(3, 0.5**0.5 / scale, 2),
    "norm": lambda loc, scale: Normal(loc, scale),
    "pareto": lambda b, scale: Pareto(scale, b),
    "poisson": lambda mu: Poisson(mu),
    "rayleigh": lambda scale: Weibull(2**0.5 * scale, 2),
    "t": lambda df, loc, scale: StudentT(df, loc, scale),
    "truncexpon": lambda b, scale: Truncated(Exponential(1 / scale), 0, b * scale),
    "truncnorm": lambda a, b, loc, scale: Truncated(
        Normal(loc, scale), loc + a * scale, loc + b * scale
    ),
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
    "weibull_min": lambda c, scale: Weibull(scale, c),
}
_BY_CLASS: dict[str, Callable[[Any], Distribution]] = {
    "Binomial": lambda law: Binomial(law.n, law.p),
    "Normal": lambda law: Normal(law.mu, law.sigma),
    "StandardNormal": lambda law: Normal(),
    "Uniform": lambda law: Uniform(law.a, law.b),
    "dirichlet_frozen": lambda law: Dirichlet(law.alpha),
    "multivariate_normal_frozen": lambda law: MultivariateNormal(law.mean, law.cov),
    "multivariate_t_frozen": lambda law: MultivariateStudentT(law.df, law.loc, law.shape),
    "rv_sample": lambda law: Categorical(law.pk, values=law.xk),
}


def from_scipy(frozen: Any) -> Distribution:
    """The same law, or an error that says what to do instead."""
    family: Any
    kind, family = type(frozen).__name__, getattr(frozen, "dist", None)
    if kind in _BY_CLASS:
        return _BY_CLASS[kind](frozen)
    if family is None and hasattr(frozen, "freeze"):
        raise TypeError(f"Freeze SciPy's {frozen.name} first, by calling it with its parameters.")
    name = getattr(family, "name", kind)
    if name not in _LAWS or type(family).__name__ != f"{name}_gen":
        raise TypeError(
            f"jaxmc has no counterpart of SciPy's {name}. Write its log-density with jax.numpy, "
            f"and pass that to from_density or from_mass. It has {', '.join(_LAWS)}, and the "
            "multivariate normal, t and Dirichlet laws."
        )
    names = [*(family.shapes.split(", ") if family.shapes else ()), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    given = {key: np.asarray(value) for key, value in given.items()}
    law = _LAWS[name](**{key: given.pop(key) for key in inspect.signature(_LAWS[name]).parameters})
    loc, scale = given.get("loc", np.zeros(())), given.get("scale", np.ones(()))
    if not np.any(loc) and np.all(scale == 1):
        return law
    if law._discrete or loc.ndim or scale.ndim or not scale > 0:
        raise ValueError(
            f"SciPy's {name} can be moved here only if it is continuous, and by one loc and one "
            f"positive scale, but they are {loc} and {scale}."
        )
    by = float(loc), float(scale)
    return Transformed(law, Partial(_moved, *by), Partial(_moved_back, *by))


def _moved(loc: float, scale: float, x: Any) -> Any:
    return loc + scale * x


def _moved_back(loc: float, scale: float, y: Any) -> Any:
    return (y - loc) / scale
