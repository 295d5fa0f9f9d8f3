"""A million exact draws from the posterior for Darwin's maize data, without working out M."""

import time

import jax
import jax.numpy as jnp
from _show import panels, report, save

import jaxmc

# Darwin (1876): heights of crossed less self-fertilised plants, in eighths of an inch.
heights = jnp.array([49, -67, 8, 16, 6, 23, 28, 41, 14, 29, 56, 24, 75, 60, -48])


def log_posterior(theta):  # A flat prior, and Student's t with 3 degrees of freedom.
    return -2 * jnp.sum(jnp.log1p(((heights - theta) / 25) ** 2 / 3))


n, proposal = 1_000_000, jaxmc.Cauchy(25, 10)
envelope = jaxmc.find_envelope(log_posterior, proposal)
sample = jax.jit(
    lambda key: jaxmc.rejection_sample(key, log_posterior, proposal, n, log_m=envelope.log_m)
)
jax.block_until_ready(sample(jax.random.key(0)))  # Compile.
start = time.perf_counter()
draws = jax.block_until_ready(sample(jax.random.key(1)))
elapsed = time.perf_counter() - start

report("M", envelope.m, jnp.exp(-7.662129))
report("Acceptance rate", draws.acceptance_rate, 0.52194)
report("Posterior mean", draws.expectation(lambda theta: theta), 26.8092)
report("Posterior standard deviation", draws.samples.std(), 7.8431)
report("Log normaliser", draws.log_normalizer, -8.312336)
print(f"{n / elapsed:,.0f} draws per second")

left, right = panels(1, 2)
jaxmc.plot.rejection(
    jax.random.key(2), log_posterior, proposal, 1500, log_m=envelope.log_m, ax=left
)
jaxmc.plot.histogram(draws.samples, log_posterior, ax=right)
left.set(title="Target and envelope", xlabel="θ", xlim=(-25, 75))
right.set(title="A million draws", xlabel="θ")
save("maize")
