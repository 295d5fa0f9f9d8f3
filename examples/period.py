"""The period of a planet from 30 velocities of its star, among hundreds of false periods."""

import jax
import jax.numpy as jnp
import numpy as np
from _show import panels, report, save
from jax.scipy.stats import norm
from scipy import special

import jaxmc
from jaxmc import constraints

# Simulated nights. Observing at about the same hour makes a period hard to tell from its alias.
rng = np.random.default_rng(4)
days = np.sort(rng.choice(300, 30, replace=False)) + rng.normal(0, 0.02, 30)
speeds = 4 + 9 * np.sin(2 * np.pi * days / 2.7 + 6.2) + rng.normal(0, 3, 30)


def log_posterior(p):
    prior = -jnp.log(p["period"] * np.log(100 / 1.5) * 2 * np.pi) + norm.logpdf(p["offset"], 0, 10)
    prior += jnp.log(p["amplitude"] / 100) - p["amplitude"] ** 2 / 200
    wave = p["amplitude"] * jnp.sin(2 * np.pi * days / p["period"] + p["phase"])
    return prior + jnp.sum(norm.logpdf(speeds, p["offset"] + wave, 3))


draws = jaxmc.sample(
    jax.random.key(0),
    log_posterior,
    100_000,
    init={"period": 10.0, "amplitude": 10.0, "phase": 1.0, "offset": 0.0},
    support={
        "period": (1.5, 100),
        "amplitude": constraints.positive,
        "phase": constraints.periodic(0, 2 * np.pi),
    },
)
print(draws.summary())

# Given the period, the model is linear and normal. So a fine grid of frequencies is exact.
frequencies, step = np.linspace(1 / 100, 1 / 1.5, 100_000, retstep=True)
angles = 2 * np.pi * frequencies[:, None] * days
design = np.stack([np.sin(angles), np.cos(angles), np.ones_like(angles)], axis=1) * 10 / 3
precision, pull = design @ design.mT + np.eye(3), design @ speeds / 3
gain = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], axis=1)
exact = (gain - speeds @ speeds / 9 - np.linalg.slogdet(precision)[1] - 30 * np.log(18 * np.pi)) / 2
exact += np.log(step / (frequencies * np.log(100 / 1.5)))
shares = special.softmax(exact)

report("Log evidence", draws.log_normalizer, special.logsumexp(exact))
periods = np.asarray(draws.modes.points["period"])
for period, mass in zip(periods[:2], draws.modes.mass, strict=False):
    near = abs(frequencies - 1 / period) < 0.002
    report(f"Mass of the mode at {period:.4f} days", mass, shares[near].sum())

whole, *zooms = panels(1, 3)
whole.semilogx(1 / frequencies, exact - exact.max(), color="black", linewidth=0.5, label="exact")
whole.plot(periods, np.interp(1 / periods, frequencies, exact) - exact.max(), "o", label="modes")
whole.set(xlabel="period, days", ylabel="log posterior")
whole.legend()
for ax, period in zip(zooms, periods, strict=False):
    edges = period + period**2 * np.linspace(-0.0008, 0.0008, 61)
    counts = np.histogram(draws.samples["period"], edges)[0]
    ax.stairs(counts / np.diff(edges) / 100_000, edges, fill=True, alpha=0.5, label="draws")
    ax.plot(1 / frequencies, shares / step * frequencies**2, color="black", label="exact")
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.2 * counts.max() / np.diff(edges)[0] / 100_000))
    ax.set(xlabel="period, days", ylabel="density")
    ax.locator_params(nbins=4)
    ax.legend()
save("period")
