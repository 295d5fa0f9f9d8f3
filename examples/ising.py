"""The Ising model at β = 0.3: a small lattice by importance sampling, a large one by a chain."""

import jax
import jax.numpy as jnp
from _show import panels, report, save

import jaxmc

key, beta = jax.random.key(0), 0.3


def small_energy(bits):  # Free edges.
    spins = 2 * bits - 1
    return -jnp.sum(spins[1:] * spins[:-1]) - jnp.sum(spins[:, 1:] * spins[:, :-1])


coins = jaxmc.Bernoulli(jnp.full((4, 4), 0.5))
small = jaxmc.importance_sample(key, lambda bits: -beta * small_energy(bits), coins, 10**6)
report("4 by 4: log Z", small.log_normalizer, 12.227050)
report("4 by 4: mean energy", small.expectation(small_energy), -7.952223)

size = 250
colours = (jnp.arange(size)[:, None] + jnp.arange(size)) % 2


def field(spins):  # Periodic edges.
    return sum(jnp.roll(spins, step, axis) for step in (1, -1) for axis in (0, 1))


def energy(spins):
    return -jnp.sum(spins * field(spins), dtype=jnp.int32) / 2


def heat_bath(key, spins):
    """Redraw one colour of the chessboard given the other. Such a move is always accepted."""
    for_colour, for_spins = jax.random.split(key)
    up = jaxmc.random.bernoulli(for_spins, jax.nn.sigmoid(2 * beta * field(spins)))
    fresh = jnp.where(up, 1, -1).astype(spins.dtype)
    new = jnp.where(colours == jaxmc.random.bernoulli(for_colour), fresh, spins)
    return new, beta * (energy(new) - energy(spins))


start = jnp.ones((size, size), jnp.int8)
chain = jaxmc.metropolis_hastings(
    key, lambda spins: -beta * energy(spins), start, 500, proposal=heat_bath, thin=8
)
report(
    "250 by 250: energy for each site",
    chain.expectation(lambda spins: energy(spins) / size**2),
    "-0.7045 (Onsager)",
)

(ax,) = panels(1, 1)
ax.imshow(chain.samples[-1], cmap="gray", interpolation="nearest")
ax.set(title="250 by 250 spins at β = 0.3", xticks=[], yticks=[])
save("ising")
