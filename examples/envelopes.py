"""The envelope constant M of the classic one-dimensional rejection problems."""

import math

import jax
import jax.numpy as jnp
from _show import panels, report, save

import jaxmc
from jaxmc import Beta, Cauchy, Exponential, Gamma, HalfNormal, Normal, Uniform


def sine_squared(x):
    return 2 * jnp.log(jnp.sin(jnp.pi * x))


problems = {  # Target, proposal, and the known M.
    "Beta(3, 5) from uniform": (Beta(3, 5), Uniform(), 1680 / 729),
    "Beta(5, 5) from uniform": (Beta(5, 5), Uniform(), 2.4609375),
    "Beta(2, 2) from uniform": (Beta(2, 2), Uniform(), 1.5),
    "sin x from uniform": (lambda x: jnp.log(jnp.sin(x)), Uniform(0, math.pi / 2), math.pi / 2),
    "Half-normal from exponential": (HalfNormal(), Exponential(), math.sqrt(2 * math.e / math.pi)),
    "Normal from Cauchy": (Normal(), Cauchy(), math.sqrt(2 * math.pi / math.e)),
    "exp(-x²/2) from Cauchy": (lambda x: -(x**2) / 2, Cauchy(), 2 * math.pi / math.sqrt(math.e)),
    "Gamma(2.5) from Gamma(2, 0.8)": (Gamma(2.5), Gamma(2, 0.8), 1.1272146),
    "sin²(πx) from uniform": (sine_squared, Uniform(), 1),
    "sin²(πx) from Beta(2, 2)": (sine_squared, Beta(2, 2), 2 / 3),
    "Two normals from one": (
        jaxmc.Mixture([Normal(-1.5, 0.4), Normal(1, 0.5)], [0.3, 0.7]),
        Normal(),
        2.8622387,
    ),
    "Binomial from Poisson": (jaxmc.Binomial(10, 0.3), jaxmc.Poisson(3), 1.1909738),
}
for (name, (target, proposal, known)), ax in zip(problems.items(), panels(3, 4), strict=True):
    envelope = jaxmc.find_envelope(target, proposal)
    report(f"{name}: M", envelope.m, known)
    jaxmc.plot.rejection(jax.random.key(0), target, proposal, 600, log_m=envelope.log_m, ax=ax)
    ax.set_title(name)
save("envelopes")

try:
    jaxmc.find_envelope(Cauchy(), Normal(0, 3))
except jaxmc.SamplingError as error:
    print(f"Cauchy from a normal: {error}")
