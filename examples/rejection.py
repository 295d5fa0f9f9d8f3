"""Exact draws by rejection: a given box, a posterior, vectors, and the Mandelbrot set."""

import math

import jax
import jax.numpy as jnp
from _show import panels, report, save

import jaxmc

keys = iter(jax.random.split(jax.random.key(0), 6))

boxed = jaxmc.rejection_sample(
    next(keys), jaxmc.Beta(3, 5), jaxmc.Uniform(), 200_000, log_m=math.log(2.4)
)
report("Beta(3, 5) in a box: acceptance rate", boxed.acceptance_rate, 1 / 2.4)
report("Trials for each draw: mean", jaxmc.estimate(boxed.trials), 2.4)

size = jaxmc.rejection_sample(next(keys), jaxmc.HalfNormal(), jaxmc.Exponential(), 200_000).samples
signed = size * jax.random.rademacher(next(keys), size.shape)
report("A signed half-normal: variance", jaxmc.estimate(signed**2), 1)

observed, prior = jnp.array([1.2, 2.9, 2.1, 1.7, 2.6]), jaxmc.Cauchy()
log_posterior = lambda theta: prior.log_prob(theta) - jnp.sum((observed - theta) ** 2) / 2
posterior = jaxmc.rejection_sample(next(keys), log_posterior, prior, 200_000)
report("Posterior from its prior: log M", posterior.log_m, -0.93)
report("Acceptance rate", posterior.acceptance_rate, 0.07194)
report("Posterior mean", posterior.expectation(lambda theta: theta), 1.936796)

wide = jaxmc.Normal(jnp.zeros(10), 1.2)
report("Ten normals from wider ones: M", jaxmc.find_envelope(jaxmc.Normal(), wide).m, 1.2**10)


def in_mandelbrot(point):
    c = jax.lax.complex(*point)
    z = jax.lax.fori_loop(0, 200, lambda _, z: jnp.where(abs(z) > 2, z, z * z + c), 0 * c)
    return jnp.where(abs(z) <= 2, 0.0, -jnp.inf)


box = jaxmc.Uniform([-2, -1.25], [0.5, 1.25])
fractal = jaxmc.rejection_sample(next(keys), in_mandelbrot, box, 100_000, log_m=math.log(6.25))
report("Area of the Mandelbrot set", 6.25 * fractal.acceptance_rate, "1.526 ± 0.002")

axes = panels(1, 3)
jaxmc.plot.histogram(boxed.trials, jaxmc.Geometric(1 / 2.4), ax=axes[0]).set_title(
    "Trials are geometric"
)
jaxmc.plot.histogram(posterior.samples, log_posterior, ax=axes[1]).set_title("Posterior")
axes[2].plot(*fractal.samples.T, ",")
axes[2].set(title="Uniform on the Mandelbrot set", aspect="equal")
save("rejection")
