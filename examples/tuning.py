"""The best proposal of a family, by `tune_proposal` and by an Optax loop on log M."""

import math

import jax
import jax.numpy as jnp
import optax
from _show import panels, report, save

import jaxmc


def tune_gamma(alpha, beta):
    family = lambda b: jaxmc.Gamma(jnp.floor(alpha), b)
    return jaxmc.tune_proposal(jaxmc.Gamma(alpha, beta), family, init=beta / 2)


gammas = jax.vmap(tune_gamma)(jnp.array([2.5, 5.7, 30.9]), jnp.array([1.0, 2, 4]))
report("Gamma targets: best rates", gammas.params, [0.8, 1.7543860, 3.8834951])
report("Their M", jnp.exp(gammas.log_m), [1.1272146, 1.0698878, 1.0149713])

cauchy = jaxmc.tune_proposal(jaxmc.Normal(), lambda p: jaxmc.Cauchy(*p), init=(1.0, 3.0))
report("Normal from Cauchy: loc, scale", cauchy.params, [0, 1])

shifted = lambda rate: jaxmc.Transformed(jaxmc.Exponential(rate), lambda x: x + 3, lambda y: y - 3)
tail = jaxmc.tune_proposal(jaxmc.Normal(), shifted, init=1.0, support=(3, jnp.inf))
report("Normal beyond 3: rate", tail.params, (3 + math.sqrt(13)) / 2)

sine_squared = lambda x: 2 * jnp.log(jnp.sin(jnp.pi * x))
edge = jaxmc.tune_proposal(sine_squared, lambda a: jaxmc.Beta(a, a), init=5.0)  # No M at the start.
report(
    "sin²(πx) from Beta(a, a): a, acceptance",
    [edge.params, 0.5 / jnp.exp(edge.log_m)],
    [3, 15 / 16],
)


@jax.jit
@jax.value_and_grad
def log_m(b):
    return jaxmc.find_envelope(jaxmc.Gamma(2.5), jaxmc.Gamma(2, b)).log_m


b, optimizer, path = jnp.float32(0.5), optax.sgd(0.025), []
state = optimizer.init(b)
report("d log M / db at b = 0.5", log_m(b)[1], -3)
for _ in range(40):
    value, gradient = log_m(b)
    path.append((b, jnp.exp(value)))
    updates, state = optimizer.update(gradient, state)
    b = optax.apply_updates(b, updates)
report("After 40 steps of Optax: b", b, 0.8)

(ax,) = panels(1, 1)
rates = jnp.linspace(0.45, 0.98, 100)
ax.plot(rates, [jnp.exp(log_m(rate)[0]) for rate in rates], color="black", label="M")
ax.plot(*zip(*path, strict=True), "o", markersize=4, label="Optax steps")
ax.plot(gammas.params[0], jnp.exp(gammas.log_m[0]), "*", markersize=14, label="tune_proposal")
ax.set(title="Gamma(2.5, 1) from Gamma(2, b)", xlabel="b", ylabel="M")
ax.legend()
save("tuning")
