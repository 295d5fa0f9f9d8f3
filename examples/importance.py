"""Importance sampling: an integral, a warning, a rare event, and the two estimators."""

import math

import jax
import jax.numpy as jnp
from _show import panels, report, save

import jaxmc

key, integral = jax.random.key(0), math.gamma(0.25) / 2
quartic = lambda x: -(x**4)

good = jaxmc.importance_sample(key, quartic, jaxmc.Normal(), 10_000)
report(
    "∫ exp(-x⁴) dx", good.expectation(jnp.ones_like, self_normalized=False), "1.812805 ± 0.01029"
)
print(good)

# The same integral after y = √2 x², as the mean of 2^(-5/4) √(2π / Y) for a half-normal Y.
half_normal = jaxmc.HalfNormal()
substituted = lambda y: half_normal.log_prob(y) + jnp.log(2**-1.25 * jnp.sqrt(2 * jnp.pi / y))
heavy = jaxmc.importance_sample(key, substituted, half_normal, 10**6)
report("The same, with infinite variance", jnp.exp(heavy.log_normalizer), integral)
report("Its Pareto k", heavy.pareto_k, "near 0.5")
print(jaxmc.importance_sample(key, jaxmc.Cauchy(), jaxmc.Normal(0, 0.3), 10_000))

shifted = jaxmc.importance_sample(
    key, jaxmc.Normal(), jaxmc.Normal(6), 100_000, support=(6, jnp.inf)
)
report(
    "P(Z > 6)", shifted.expectation(jnp.ones_like, self_normalized=False), "9.865876e-10 ± 0.83%"
)


def from_ten_draws(key):
    weighted = jaxmc.importance_sample(key, quartic, jaxmc.Normal(), 10)
    plain = weighted.expectation(jnp.square, self_normalized=False)
    return plain.value / integral, weighted.expectation(jnp.square).value


plain, ratio = jax.jit(jax.vmap(from_ten_draws))(jax.random.split(key, 200_000))
report("E[X²] from 10 draws, plain", jaxmc.estimate(plain), 0.3379891)
report("The same, self-normalised", jaxmc.estimate(ratio), "0.337989 + O(1/n)")

left, right = panels(1, 2)
jaxmc.plot.weights(good, ax=left).set_title("Bounded weights")
jaxmc.plot.weights(heavy, ax=right).set_title("Infinite variance")
save("importance")
