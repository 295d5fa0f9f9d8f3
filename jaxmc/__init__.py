"""Pure, differentiable samplers on JAX.

The public interface is the names listed here, with `jaxmc.constraints`, `jaxmc.random` and
`jaxmc.plot`. Every other module is private.
"""

import importlib
from typing import Any

from jaxmc import constraints, random
from jaxmc import pickles as _pickles
from jaxmc.base.checks.status import SamplingError, Status
from jaxmc.bridges import to_numpyro
from jaxmc.bridges.for_arviz import to_arviz
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.combinators.mixture import Mixture
from jaxmc.distributions.combinators.transformed import Transformed
from jaxmc.distributions.combinators.truncated import Truncated
from jaxmc.distributions.continuous.beta import Beta, StudentT
from jaxmc.distributions.continuous.closed_form import Exponential, Pareto, Uniform, Weibull
from jaxmc.distributions.continuous.gamma import ChiSquared, Gamma, GeneralizedGamma
from jaxmc.distributions.continuous.generalized_inverse_gaussian import GeneralizedInverseGaussian
from jaxmc.distributions.continuous.inverse_gamma import InverseGamma
from jaxmc.distributions.continuous.location_scale import Cauchy, Gumbel, Laplace, Logistic
from jaxmc.distributions.continuous.normal import HalfNormal, LogNormal, Normal
from jaxmc.distributions.continuous.polya_gamma import PolyaGamma
from jaxmc.distributions.continuous.von_mises import VonMises
from jaxmc.distributions.discrete.categorical import Categorical
from jaxmc.distributions.discrete.counts import Bernoulli, Binomial, Geometric, Poisson
from jaxmc.distributions.discrete.multinomial import Multinomial
from jaxmc.distributions.discrete.negative_binomial import NegativeBinomial
from jaxmc.distributions.divergence import kl_divergence
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.distributions.from_scipy import translate as _translate  # noqa: F401  Registers itself.
from jaxmc.distributions.multivariate.from_gammas import Dirichlet, NormalGamma
from jaxmc.distributions.multivariate.lkj import LKJCholesky
from jaxmc.distributions.multivariate.normal import MultivariateNormal
from jaxmc.distributions.multivariate.student import MultivariateStudentT
from jaxmc.distributions.multivariate.von_mises_fisher import VonMisesFisher
from jaxmc.distributions.multivariate.wishart import Wishart
from jaxmc.distributions.tables.histogram import Histogram
from jaxmc.distributions.tables.piecewise_linear import PiecewiseLinear
from jaxmc.distributions.tables.power_law import PiecewisePowerLaw
from jaxmc.draws.variates.transforms import box_muller, generalized_inverse, inversion
from jaxmc.estimates.estimate import Estimate, estimate
from jaxmc.methods.automatic.sampler import sample
from jaxmc.methods.integration.integrate import integrate
from jaxmc.methods.montecarlo.expectation import expectation
from jaxmc.methods.montecarlo.importance import Weighted, importance_sample
from jaxmc.methods.montecarlo.metropolis import Chain, metropolis_hastings
from jaxmc.methods.rejection.detached import DetachedDraws
from jaxmc.methods.rejection.draws import Draws
from jaxmc.methods.rejection.modes import Modes
from jaxmc.methods.rejection.sampler import rejection_sample
from jaxmc.setup.boxes.build import BuiltEnvelope, build_envelope
from jaxmc.setup.envelope.find import Envelope, find_envelope
from jaxmc.setup.fitting.fit import FittedProposal, fit_proposal
from jaxmc.setup.inversion.from_density import from_density
from jaxmc.setup.inversion.integers.from_mass import from_mass
from jaxmc.setup.tuning.loss import envelope_loss
from jaxmc.setup.tuning.tune import Tuning, tune_proposal

__version__ = "0.2.0"

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "BuiltEnvelope",
    "Categorical",
    "Cauchy",
    "Chain",
    "ChiSquared",
    "DetachedDraws",
    "Dirichlet",
    "Distribution",
    "Draws",
    "Envelope",
    "Estimate",
    "Exponential",
    "FittedProposal",
    "Gamma",
    "GeneralizedGamma",
    "GeneralizedInverseGaussian",
    "Geometric",
    "Gumbel",
    "HalfNormal",
    "Histogram",
    "InverseGamma",
    "LKJCholesky",
    "Laplace",
    "LogNormal",
    "Logistic",
    "Mixture",
    "Modes",
    "Multinomial",
    "MultivariateNormal",
    "MultivariateStudentT",
    "NegativeBinomial",
    "Normal",
    "NormalGamma",
    "Pareto",
    "PiecewiseLinear",
    "PiecewisePowerLaw",
    "Poisson",
    "PolyaGamma",
    "SamplingError",
    "Status",
    "StudentT",
    "Transformed",
    "Truncated",
    "Tuning",
    "Uniform",
    "VonMises",
    "VonMisesFisher",
    "Weibull",
    "Weighted",
    "Wishart",
    "as_distribution",
    "box_muller",
    "build_envelope",
    "constraints",
    "envelope_loss",
    "estimate",
    "expectation",
    "find_envelope",
    "fit_proposal",
    "from_density",
    "from_mass",
    "generalized_inverse",
    "importance_sample",
    "integrate",
    "inversion",
    "kl_divergence",
    "metropolis_hastings",
    "random",
    "rejection_sample",
    "sample",
    "to_arviz",
    "to_numpyro",
    "tune_proposal",
]

_pickles.publish({name: globals()[name] for name in __all__})


def __getattr__(name: str) -> Any:
    if name == "plot":  # Loaded on first use, since Matplotlib is optional.
        return importlib.import_module("jaxmc.plot")
    raise AttributeError(f"module 'jaxmc' has no attribute {name!r}")
