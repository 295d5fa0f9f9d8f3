"""Where the distributions of other libraries live, as far as they can be made to tell."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.arguments import Support

_LIBRARIES = ("distrax", "numpyro", "tensorflow_probability")
_EVERYWHERE, _POSITIVE, _UNIT = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)

# Distrax states no support, and TFP none for discrete laws. Both use these class names.
_BY_NAME: dict[str, Callable[[Any], Support]] = {
    "Normal": lambda _: _EVERYWHERE,
    "Laplace": lambda _: _EVERYWHERE,
    "Logistic": lambda _: _EVERYWHERE,
    "Gumbel": lambda _: _EVERYWHERE,
    "MultivariateNormalFromBijector": lambda _: _EVERYWHERE,
    "Gamma": lambda _: _POSITIVE,
    "Poisson": lambda _: _POSITIVE,
    "Geometric": lambda _: _POSITIVE,
    "NegativeBinomial": lambda _: _POSITIVE,
    "Beta": lambda _: _UNIT,
    "Dirichlet": lambda _: _UNIT,
    "Bernoulli": lambda _: _UNIT,
    "VonMises": lambda _: (-np.pi, np.pi),
    "Uniform": lambda law: (law.low, law.high),
    "Binomial": lambda law: (0, law.total_count),
    "Categorical": lambda law: (0, np.shape(_weights(law))[-1] - 1),
}


def library_of(value: Any) -> str | None:
    """The library whose class this is an instance of."""
    homes = (parent.__module__.split(".")[0] for parent in type(value).__mro__)
    return next((home for home in homes if home in _LIBRARIES), None)


def is_discrete(law: Any) -> bool:
    """Whether a law is on the integers, whatever the dtype of its draws."""
    if library_of(law) == "numpyro":
        return bool(law.support.is_discrete)
    if type(law).__name__ == "Independent":
        return is_discrete(law.distribution)
    return bool({"DiscreteDistributionMixin", "Geometric"} & set(_class_names(law)))


def find_support(law: Any) -> Support | None:
    """The least box around the support, or None if it cannot be told."""
    library = library_of(law)
    if library == "numpyro":
        return _of_constraint(law.support)
    for name in _class_names(law):
        if name == "Independent":
            return find_support(law.distribution)
        if name in _BY_NAME:
            return _BY_NAME[name](law)
    return _of_bijector(law) if library == "tensorflow_probability" else None


def _class_names(value: Any) -> list[str]:
    """The names of its classes from the three libraries; a user's own may mean anything."""
    parents = type(value).__mro__
    return [cls.__name__ for cls in parents if cls.__module__.split(".")[0] in _LIBRARIES]


def _weights(categorical: Any) -> Any:
    return categorical.probs if categorical.logits is None else categorical.logits


def _of_constraint(constraint: Any) -> Support | None:
    if hasattr(constraint, "base_constraint"):
        return _of_constraint(constraint.base_constraint)
    name = type(constraint).__name__.lstrip("_")
    if name in ("Simplex", "Boolean"):
        return _UNIT
    if name == "Real" or hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound"):
        low = 0 if name == "Multinomial" else getattr(constraint, "lower_bound", -np.inf)
        return low, getattr(constraint, "upper_bound", np.inf)
    return None


def _of_bijector(law: Any) -> Support | None:
    """TFP maps all numbers onto the support. For a box, the infinities map to its corners."""
    try:
        with jax.ensure_compile_time_eval():
            bijector = law.experimental_default_event_space_bijector()
            if bijector is None or (law.event_shape and type(bijector).__name__ != "Identity"):
                return None
            ends = [jnp.full(tuple(law.event_shape), end, law.dtype) for end in _EVERYWHERE]
            first, last = map(bijector.forward, ends)
            low, high = jnp.minimum(first, last), jnp.maximum(first, last)
            concrete = not isinstance(low, jax.core.Tracer)
            return None if concrete and np.any(np.isnan(low)) else (low, high)
    except NotImplementedError:
        return None
