"""A peak too narrow for any scan, and three ways not to miss it."""

import jax
import jax.numpy as jnp
from _show import panels, report, save
from jax.scipy.stats import norm

import jaxmc


def log_density(x):
    return jnp.logaddexp(jnp.log(0.99) + norm.logpdf(x), jnp.log(0.01) + norm.logpdf(x, 3.7, 1e-4))


def share_in_needle(samples):
    return jaxmc.estimate(abs(samples - 3.7) < 1e-3)


key = jax.random.key(0)
report("M by search alone (wrong)", jaxmc.find_envelope(log_density, jaxmc.Cauchy()).m, 1841.14)
report("M with prove=True", jaxmc.find_envelope(log_density, jaxmc.Cauchy(), prove=True).m, 1841.14)

built = jaxmc.build_envelope(log_density, (-jnp.inf, jnp.inf))
draws = jaxmc.rejection_sample(key, log_density, built.proposal, 10**6, log_m=built.log_m)
report("build_envelope: acceptance rate", draws.acceptance_rate, "above 0.9")
report("build_envelope: mass in the needle", share_in_needle(draws.samples), 0.01)
report(
    "from_density: mass in the needle",
    share_in_needle(jaxmc.from_density(log_density).sample(key, 10**6)),
    0.01,
)

left, right = panels(1, 2)
left.hist(draws.samples, 200, density=True)
left.set(title="A million exact draws", xlabel="x")
jaxmc.plot.histogram(draws.samples[abs(draws.samples - 3.7) < 1e-3], log_density, bins=40, ax=right)
right.set_title("Those in the needle")
right.locator_params(axis="x", nbins=4)
save("needle")
