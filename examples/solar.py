"""Photon wavelengths from the measured solar spectrum, bare and behind a filter.

The spectrum is ASTM G173-03 (global tilt), published by NREL; the data file has the credit.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from _show import panels, report, save

import jaxmc

table = np.loadtxt(Path(__file__).parent / "data" / "solar_spectrum.csv", delimiter=",")
nanometres, irradiance = table.T
JOULE_NANOMETRES = 1.98644586e-16  # Planck's constant times the speed of light.
photons = irradiance * nanometres / JOULE_NANOMETRES  # A second, a square metre and a nanometre.


def transmission(x, centre, xp=jnp):
    """A band-pass filter 100 nm wide, with rounded shoulders."""
    return 1 / (1 + xp.square((x - centre) / 50) ** 3)


def behind_the_filter(centre):
    flux = lambda x: jnp.interp(x, nanometres, photons) * transmission(x, centre)
    return jaxmc.from_density(lambda x: jnp.log(flux(x)), (280, 4000))


# The known answers are sums over a fine grid, in float64.
grid = np.arange(280.005, 4000, 0.01)
power, count = np.interp(grid, nanometres, irradiance), np.interp(grid, nanometres, photons)
visible = lambda x: (x > 400) & (x < 700)
keys = jax.random.split(jax.random.key(0), 3)

by_power = jaxmc.PiecewiseLinear(nanometres, irradiance)
draws = by_power.sample(keys[0], 10**6)
report("By power: mean wavelength, nm", by_power.mean, np.average(grid, weights=power))
report("By power: the same from draws", jaxmc.estimate(draws), np.average(grid, weights=power))
share = np.average(visible(grid), weights=power)
report("By power: visible share", by_power.cdf(700) - by_power.cdf(400), share)

sunlight = jaxmc.PiecewiseLinear(nanometres, photons).sample(keys[1], 10**6)
report("Photons: mean wavelength, nm", jaxmc.estimate(sunlight), np.average(grid, weights=count))

# The filter is centred on the band that oxygen absorbs.
law, passed = behind_the_filter(760.0), count * transmission(grid, 760, np)
filtered = law.sample(keys[2], 10**6)
print(law)
report(
    "Filtered: photons a second on a square metre", jnp.exp(law.log_normalizer), passed.sum() / 100
)
report("Filtered: mean wavelength, nm", jaxmc.estimate(filtered), np.average(grid, weights=passed))
in_band = np.average((grid > 759) & (grid < 770), weights=passed)
report("Filtered: share in the oxygen band", law.cdf(770) - law.cdf(759), in_band)
mean_at = lambda centre: np.average(grid, weights=count * transmission(grid, centre, np))
slope = jax.grad(lambda centre: behind_the_filter(centre).mean)(760.0)
report("Filtered: d mean / d centre", slope, mean_at(760.5) - mean_at(759.5))

for ax, samples, density, span, title in zip(
    panels(1, 2),
    (sunlight, filtered),
    (count, passed),
    ((280, 2600), (660, 900)),
    ("Sunlight, by PiecewiseLinear", "Behind a filter, by from_density"),
    strict=True,
):
    heights, edges = np.histogram(samples, 400, span)
    ax.stairs(heights / len(samples) / np.diff(edges), edges, fill=True, label="a million photons")
    ax.plot(grid[::10], 100 * density[::10] / density.sum(), "k", linewidth=0.5, label="exact")
    ax.set(title=title, xlim=span, xlabel="wavelength, nm", ylabel="density")
    ax.legend(loc="upper right", fontsize="small")
save("solar")
