"""Pure, differentiable samplers on JAX.

The public interface is the names listed here, with `jaxmc.random` and `jaxmc.plot`. Every other
module is private.
"""

from jaxmc.core.status import SamplingError, Status
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.beta import Beta, StudentT
from jaxmc.distributions.categorical import Categorical
from jaxmc.distributions.closed_form import Exponential, Pareto, Uniform, Weibull
from jaxmc.distributions.counts import Bernoulli, Binomial, Geometric, Poisson
from jaxmc.distributions.foreign import as_distribution
from jaxmc.distributions.gamma import ChiSquared, Gamma, GeneralizedGamma
from jaxmc.distributions.location_scale import Cauchy, Gumbel, Laplace, Logistic
from jaxmc.distributions.mixture import Mixture
from jaxmc.distributions.multivariate import Dirichlet, NormalGamma
from jaxmc.distributions.multivariate_normal import MultivariateNormal
from jaxmc.distributions.normal import HalfNormal, LogNormal, Normal
from jaxmc.distributions.transformed import Transformed
from jaxmc.distributions.truncated import Truncated
from jaxmc.transforms import box_muller, generalized_inverse, inversion
