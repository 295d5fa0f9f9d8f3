"""Compton scattering of a million photons, each with its own energy and so its own density."""

import jax
import jax.numpy as jnp
import numpy as np
from _show import panels, report, save

import jaxmc

ELECTRON = 511.0  # Its rest energy, in keV.


def cross_section(energy, cosine):
    """Klein and Nishina (1929), up to a constant."""
    kept = 1 / (1 + energy / ELECTRON * (1 - cosine))
    return kept**2 * (kept + 1 / kept - 1 + cosine**2)


def angle(key, energy):
    log_density = lambda cosine: jnp.log(cross_section(energy, cosine))
    cosine = jaxmc.sample(key, log_density, support=(-1, 1)).samples
    return jnp.degrees(jnp.arccos(cosine))


n, (for_energies, for_angles) = 10**6, jax.random.split(jax.random.key(0))
energies = 10 ** jaxmc.Uniform(1, 4).sample(for_energies, n)  # From 10 keV to 10 MeV.
scatter = jax.jit(jax.vmap(jax.value_and_grad(angle, argnums=1)))
angles, slopes = scatter(jax.random.split(for_angles, n), energies)


def mean_angle(energy):
    """The known answer, by quadrature."""
    theta = np.linspace(0, np.pi, 4001)
    weights = cross_section(energy[:, None], np.cos(theta)) * np.sin(theta)
    return np.degrees(weights @ theta / weights.sum(axis=1))


grid = 10 ** (1 + 3 * (np.arange(300) + 0.5) / 300)
known_slopes = (mean_angle(1.001 * grid) - mean_angle(0.999 * grid)) / 0.002
report("Mean angle, in degrees", jaxmc.estimate(angles), mean_angle(grid).mean())
report("Its derivative in log(energy)", jaxmc.estimate(slopes * energies), known_slopes.mean())

bins = np.minimum(10 * (np.log10(energies) - 1), 29).astype(int)
pairs = (angles, mean_angle(grid)), (slopes * energies, known_slopes)
titles = "Mean angle, in degrees", "Its derivative in log(energy)"
for (values, known), title, ax in zip(pairs, titles, panels(1, 2), strict=True):
    ax.semilogx(grid, known, "k", label="quadrature")
    ax.plot(
        10 ** (1.05 + np.arange(30) / 10),
        np.bincount(bins, values) / np.bincount(bins),
        "o",
        label="photons",
    )
    ax.set(title=title, xlabel="energy, keV")
ax.legend()
save("compton")
