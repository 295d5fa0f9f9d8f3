"""Derivatives of expectations, and a density fitted by gradient descent through its draws."""

import jax
import jax.numpy as jnp
import optax
from _show import panels, report, save

import jaxmc

key = jax.random.key(0)


def second_moment(theta):
    draws = jaxmc.rejection_sample(key, lambda x: -theta * x**4, jaxmc.Normal(), 10**6, log_m=1.0)
    return jnp.mean(draws.samples**2)


def mean_cosine(kappa):
    law = jaxmc.from_density(lambda x: kappa * jnp.cos(x), (-jnp.pi, jnp.pi))
    return jnp.mean(jnp.cos(law.sample(key, 10**6)))


def poisson_moment(rate):
    return jaxmc.expectation(key, jnp.square, jaxmc.Poisson(rate), 10**6).value


report("exp(-θx⁴): d E[X²] / dθ", jax.jit(jax.grad(second_moment))(1.0), -0.1689946)
report("exp(κ cos x): d E[cos X] / dκ", jax.jit(jax.grad(mean_cosine))(1.0), 0.3543460)
report("Poisson: d E[X²] / d rate", jax.jit(jax.grad(poisson_moment))(3.0), 7)


def double_well(params):
    return jaxmc.from_density(lambda x: params[0] * x + params[1] * x**2 - x**4)


data = jnp.sort(double_well(jnp.array([0.5, 2.0])).sample(jax.random.key(1), 4096))
optimizer = optax.adam(optax.cosine_decay_schedule(0.15, 200))


@jax.jit
def step(params, state, key):
    def distance(params):  # The squared Wasserstein distance between the draws and the data.
        return jnp.mean((jnp.sort(double_well(params).sample(key, data.size)) - data) ** 2)

    loss, gradient = jax.value_and_grad(distance)(params)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(params, updates), state, loss


params, losses = jnp.zeros(2), []
state = optimizer.init(params)
for step_key in jax.random.split(key, 200):
    params, state, loss = step(params, state, step_key)
    losses.append(loss)
report("Fitted double well", params, "0.5 2, up to the noise in the data")

left, right = panels(1, 2)
left.semilogy(losses)
left.set(title="Gradient descent through draws", xlabel="step", ylabel="loss")
jaxmc.plot.histogram(data, double_well(params), bins=40, ax=right).set_title(
    "Data and fitted density"
)
save("gradients")
