"""A Gibbs sampler for a hierarchical Poisson model, with 2,000 non-conjugate conditionals a sweep.

count[i] ~ Poisson(exp(x[i])) and x[i] ~ N(mu, sigma^2), with flat priors on mu and sigma^2.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from _show import panels, report, save
from scipy import special, stats

import jaxmc

rng, groups, sweeps, burn_in = np.random.default_rng(0), 2000, 2100, 100
counts = rng.poisson(np.exp(rng.normal(1.0, 0.8, groups)))


def sweep(state, key):
    (mu, sigma), (for_x, for_mu, for_sigma) = state, jax.random.split(key, 3)

    def conditional(key, count):
        log_density = lambda x: count * x - jnp.exp(x) - ((x - mu) / sigma) ** 2 / 2
        return jaxmc.sample(key, log_density).samples

    x = jax.vmap(conditional)(jax.random.split(for_x, groups), jnp.asarray(counts, float))
    mu = jaxmc.Normal(x.mean(), sigma / groups**0.5).sample(for_mu)
    sigma = jnp.sqrt(jnp.sum((x - mu) ** 2) / jaxmc.ChiSquared(groups - 2).sample(for_sigma))
    return (mu, sigma), (mu, sigma)


keys = jax.random.split(jax.random.key(0), sweeps)
run = jax.jit(lambda keys: jax.lax.scan(sweep, (0.0, 1.0), keys)[1]).lower(keys).compile()
start = time.perf_counter()
chains = np.asarray(run(keys))[:, burn_in:]
print(f"{groups * sweeps / (time.perf_counter() - start):,.0f} conditional draws per second")

# The known answer: integrate each x out, on a grid of mu and sigma.
grids = np.linspace(0.85, 1.15, 61), np.linspace(0.65, 0.95, 61)
x, (values, repeats) = np.linspace(-5, 7, 1201), np.unique(counts, return_counts=True)
prior = stats.norm.pdf(x, grids[0][:, None, None], grids[1][:, None])
log_likelihood = np.log(prior @ stats.poisson.pmf(values, np.exp(x)[:, None])) @ repeats
posterior = special.softmax(log_likelihood + np.log(grids[1]))

marginals = posterior.sum(axis=1), posterior.sum(axis=0)
for name, chain, grid, mass, ax in zip(
    ["mu", "sigma"], chains, grids, marginals, panels(1, 2), strict=True
):
    mean = mass @ grid
    report(f"Posterior mean of {name}", jaxmc.estimate(chain.reshape(40, -1).mean(axis=1)), mean)
    report(f"Posterior deviation of {name}", chain.std(), np.sqrt(mass @ (grid - mean) ** 2))
    ax.hist(chain, 30, density=True, alpha=0.5, label="Gibbs sampler")
    ax.plot(grid, mass / (grid[1] - grid[0]), "k", label="quadrature")
    ax.set(xlabel=name, xlim=(mean - 0.08, mean + 0.08))
ax.legend()
save("gibbs")
