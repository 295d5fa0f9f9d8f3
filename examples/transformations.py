"""Inversion, Box-Muller, and laws built from other laws."""

import math

import jax
import jax.numpy as jnp
from _show import panels, report, save

import jaxmc

n, keys = 200_000, iter(jax.random.split(jax.random.key(0), 20))

inversions = {  # The quantile function, and the upper quartile.
    "Exponential(2)": (lambda u: -jnp.log1p(-u) / 2, math.log(4) / 2),
    "Weibull, F = 1 - exp(-3 x^2)": (
        lambda u: jnp.sqrt(-jnp.log1p(-u) / 3),
        (math.log(4) / 3) ** 0.5,
    ),
    "Cauchy": (lambda u: jnp.tan(jnp.pi * (u - 0.5)), 1),
    "Logistic": (lambda u: jnp.log(u / (1 - u)), math.log(3)),
}
for name, (quantile, quartile) in inversions.items():
    report(
        f"{name}: upper quartile",
        jnp.quantile(jaxmc.inversion(next(keys), quantile, n), 0.75),
        quartile,
    )

die = jaxmc.Categorical([0.2, 0.5, 0.3], values=[-1.0, 0.5, 4.0])
report("Geometric(0.25): mean", jaxmc.estimate(jaxmc.Geometric(0.25).sample(next(keys), n)), 4)
report("A finite law: mean", jaxmc.estimate(die.sample(next(keys), n)), 1.25)


def ragged_cdf(x):  # Jumps from 1/4 to 1/2 at 1, and is flat from there to 2.
    return jnp.where(x < 1, jnp.clip(x, 0, 1) / 4, 0.5 + jnp.clip(x - 2, 0, 1) / 2)


inverse = jaxmc.generalized_inverse(ragged_cdf, jnp.array([0.125, 0.4, 0.5, 0.75]))
report("Generalised inverse", inverse, [0.5, 1, 1, 2.5])

pairs = jaxmc.box_muller(next(keys), (n, 2))
report("Box-Muller: covariance", jnp.cov(pairs.T).round(2), [1, 0, 0, 1])

total = jaxmc.Exponential(2.0).sample(next(keys), (n, 5)).sum(axis=1)
report("Five exponentials of rate 2: mean, variance", [total.mean(), total.var()], [2.5, 1.25])

stretched = jaxmc.GeneralizedGamma(concentration=3, rate=2, power=1.5).sample(next(keys), n)
report("z^2 exp(-(2z)^1.5): mean", jaxmc.estimate(stretched), math.gamma(4 / 1.5) / 2)

for name, covariance in {"Regular": [[2, 0.6], [0.6, 1]], "Singular": [[1, 2], [2, 4]]}.items():
    x = jaxmc.MultivariateNormal([1, -1], covariance).sample(next(keys), n)
    report(f"{name} normal: covariance", jnp.cov(x.T).round(2), covariance)

axes = panels(2, 2)
jaxmc.plot.inversion(jaxmc.Exponential(2.0), ax=axes[0]).set_title("Inverting an exponential")
jaxmc.plot.inversion(die, ax=axes[1]).set_title("Inverting a finite law")
axes[2].plot(*pairs[:3000].T, ".", markersize=2)
axes[2].set(title="Box-Muller pairs", aspect="equal")
jaxmc.plot.histogram(total, jaxmc.Gamma(5, 2), ax=axes[3]).set_title(
    "A sum of exponentials is gamma"
)
save("transformations")
