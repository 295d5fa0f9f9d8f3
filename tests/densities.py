"""SciPy's continuous distributions, each rewritten as a bare JAX log-density."""

import jax.numpy as jnp
from jax.numpy import abs, cos, exp, expm1, log, log1p, logaddexp, sqrt
from scipy import stats


def log_cosh(x):
    return logaddexp(x, -x)


SCIPY = {
    "norm": (stats.norm(), lambda x: -(x**2) / 2),
    "cauchy": (stats.cauchy(), lambda x: -log1p(x**2)),
    "expon": (stats.expon(), lambda x: -x),
    "uniform": (stats.uniform(2, 3), lambda x: 0 * x),
    "gamma 0.5": (stats.gamma(0.5), lambda x: -0.5 * log(x) - x),
    "gamma 0.05": (stats.gamma(0.0625), lambda x: -0.9375 * log(x) - x),
    "gamma 7": (stats.gamma(7), lambda x: 6 * log(x) - x),
    "beta": (stats.beta(3, 5), lambda x: 2 * log(x) + 4 * log1p(-x)),
    "beta, two poles": (stats.beta(0.25, 0.75), lambda x: -0.75 * log(x) - 0.25 * log1p(-x)),
    "arcsine": (stats.arcsine(), lambda x: -0.5 * log(x * (1 - x))),
    "rdist": (stats.rdist(1.5), lambda x: -0.25 * log(1 - x**2)),
    "t 3": (stats.t(3), lambda x: -2 * log1p(x**2 / 3)),
    "t 0.5": (stats.t(0.5), lambda x: -0.75 * log1p(2 * x**2)),
    "laplace": (stats.laplace(0.75), lambda x: -abs(x - 0.75)),
    "logistic": (stats.logistic(), lambda x: -2 * log_cosh(x / 2)),
    "hypsecant": (stats.hypsecant(), lambda x: -log_cosh(x)),
    "gumbel_r": (stats.gumbel_r(), lambda x: -x - exp(-x)),
    "moyal": (stats.moyal(), lambda x: -(x + exp(-x)) / 2),
    "lognorm": (stats.lognorm(2), lambda x: -log(x) - log(x) ** 2 / 8),
    "weibull_min": (stats.weibull_min(0.5), lambda x: -0.5 * log(x) - sqrt(x)),
    "weibull_max": (stats.weibull_max(3), lambda x: 2 * log(-x) + x**3),
    "invweibull": (stats.invweibull(2), lambda x: -3 * log(x) - x**-2),
    "pareto": (stats.pareto(1.5), lambda x: -2.5 * log(x)),
    "lomax": (stats.lomax(0.75), lambda x: -1.75 * log1p(x)),
    "levy": (stats.levy(), lambda x: -1.5 * log(x) - 0.5 / x),
    "invgamma": (stats.invgamma(4), lambda x: -5 * log(x) - 1 / x),
    "invgauss": (stats.invgauss(0.5), lambda x: -1.5 * log(x) - 2 * (x - 0.5) ** 2 / x),
    "rayleigh": (stats.rayleigh(), lambda x: log(x) - x**2 / 2),
    "maxwell": (stats.maxwell(), lambda x: 2 * log(x) - x**2 / 2),
    "f": (stats.f(5, 8), lambda x: 1.5 * log(x) - 6.5 * log1p(0.625 * x)),
    "betaprime": (stats.betaprime(0.5, 2), lambda x: -0.5 * log(x) - 2.5 * log1p(x)),
    "fisk": (stats.fisk(3), lambda x: 2 * log(x) - 2 * log1p(x**3)),
    "burr12": (stats.burr12(2, 3), lambda x: log(x) - 4 * log1p(x**2)),
    "gompertz": (stats.gompertz(1), lambda x: x - expm1(x)),
    "gennorm": (stats.gennorm(0.5), lambda x: -sqrt(abs(x))),
    "gennorm 8": (stats.gennorm(8), lambda x: -(x**8)),
    "dgamma": (stats.dgamma(0.5), lambda x: -0.5 * log(abs(x)) - abs(x)),
    "dgamma, shifted": (
        stats.dgamma(0.5, 1.25),
        lambda x: -0.5 * log(abs(x - 1.25)) - abs(x - 1.25),
    ),
    "dweibull": (stats.dweibull(3), lambda x: 2 * log(abs(x)) - abs(x) ** 3),
    "triang": (stats.triang(0.25), lambda x: log(jnp.minimum(3 * x, 1 - x))),
    "trapezoid": (
        stats.trapezoid(0.25, 0.5),
        lambda x: log(jnp.minimum(jnp.minimum(4 * x, 1), 2 - 2 * x)),
    ),
    "semicircular": (stats.semicircular(), lambda x: 0.5 * log((1 - x) * (1 + x))),
    "wrapcauchy": (stats.wrapcauchy(0.5), lambda x: -log(1.25 - cos(x))),
    "loguniform": (stats.loguniform(2.0**-20, 2.0**20), lambda x: -log(x)),
    "loglaplace": (stats.loglaplace(3), lambda x: -log(x) - 3 * abs(log(x))),
    "loggamma": (stats.loggamma(0.5), lambda x: 0.5 * x - exp(x)),
    "powerlaw": (stats.powerlaw(1.5), lambda x: 0.5 * log(x)),
    "bradford": (stats.bradford(3), lambda x: -log1p(3 * x)),
    "johnsonsu": (
        stats.johnsonsu(1, 2),
        lambda x: -0.5 * log1p(x**2) - (1 + 2 * jnp.arcsinh(x)) ** 2 / 2,
    ),
    "truncnorm": (stats.truncnorm(3, 5), lambda x: -(x**2) / 2),
    "norm, far": (stats.norm(1000), lambda x: -((x - 1000) ** 2) / 2),
    "norm, narrow": (stats.norm(0, 2.0**-20), lambda x: -((x * 2.0**20) ** 2) / 2),
    "norm, very far": (stats.norm(1e6, 1024), lambda x: -(((x - 1e6) / 1024) ** 2) / 2),
}
