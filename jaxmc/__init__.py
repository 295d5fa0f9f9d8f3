"""Pure, differentiable samplers on JAX.

The public interface is the names listed here, with `jaxmc.random` and `jaxmc.plot`. Every other
module is private.
"""

import importlib
from typing import Any

from jaxmc import random
from jaxmc.core.estimate import Estimate, estimate
from jaxmc.core.status import SamplingError, Status
from jaxmc.density.law import from_density
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.beta import Beta, StudentT
from jaxmc.distributions.categorical import Categorical
from jaxmc.distributions.closed_form import Exponential, Pareto, Uniform, Weibull
from jaxmc.distributions.counts import Bernoulli, Binomial, Geometric, Poisson
from jaxmc.distributions.foreign import as_distribution
from jaxmc.distributions.gamma import ChiSquared, Gamma, GeneralizedGamma
from jaxmc.distributions.histogram import Histogram
from jaxmc.distributions.location_scale import Cauchy, Gumbel, Laplace, Logistic
from jaxmc.distributions.mixture import Mixture
from jaxmc.distributions.multivariate import Dirichlet, NormalGamma
from jaxmc.distributions.multivariate_normal import MultivariateNormal
from jaxmc.distributions.normal import HalfNormal, LogNormal, Normal
from jaxmc.distributions.piecewise_linear import PiecewiseLinear
from jaxmc.distributions.transformed import Transformed
from jaxmc.distributions.truncated import Truncated
from jaxmc.montecarlo.expectation import expectation
from jaxmc.montecarlo.importance import Weighted, importance_sample
from jaxmc.montecarlo.metropolis import Chain, metropolis_hastings
from jaxmc.rejection.builder import BuiltEnvelope, build_envelope
from jaxmc.rejection.envelope import Envelope, find_envelope
from jaxmc.rejection.sampler import Draws, rejection_sample
from jaxmc.rejection.tuning import Tuning, tune_proposal
from jaxmc.transforms import box_muller, generalized_inverse, inversion

__version__ = "0.1.0"

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "BuiltEnvelope",
    "Categorical",
    "Cauchy",
    "Chain",
    "ChiSquared",
    "Dirichlet",
    "Distribution",
    "Draws",
    "Envelope",
    "Estimate",
    "Exponential",
    "Gamma",
    "GeneralizedGamma",
    "Geometric",
    "Gumbel",
    "HalfNormal",
    "Histogram",
    "Laplace",
    "LogNormal",
    "Logistic",
    "Mixture",
    "MultivariateNormal",
    "Normal",
    "NormalGamma",
    "Pareto",
    "PiecewiseLinear",
    "Poisson",
    "SamplingError",
    "Status",
    "StudentT",
    "Transformed",
    "Truncated",
    "Tuning",
    "Uniform",
    "Weibull",
    "Weighted",
    "as_distribution",
    "box_muller",
    "build_envelope",
    "estimate",
    "expectation",
    "find_envelope",
    "from_density",
    "generalized_inverse",
    "importance_sample",
    "inversion",
    "metropolis_hastings",
    "random",
    "rejection_sample",
    "tune_proposal",
]


def __getattr__(name: str) -> Any:
    if name == "plot":  # Loaded on first use, since Matplotlib is optional.
        return importlib.import_module("jaxmc.plot")
    raise AttributeError(f"module 'jaxmc' has no attribute {name!r}")
