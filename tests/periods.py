"""The period of a planet from its star's velocities: a posterior with hundreds of modes."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special

import jaxmc

SHORTEST, LONGEST, NOISE = 1.5, 100.0, 3.0
SETTING = {
    "init": {"period": 10.0, "amplitude": 10.0, "phase": 1.0, "offset": 0.0},
    "support": {
        "period": (SHORTEST, LONGEST),
        "amplitude": jaxmc.constraints.positive,
        "phase": jaxmc.constraints.periodic(0, 2 * np.pi),
    },
}
_LOG_RANGE = float(np.log(LONGEST / SHORTEST))


def observations(seed, days):
    """Times and velocities, for a period drawn from its prior."""
    rng = np.random.default_rng(seed)
    times, period = np.sort(rng.uniform(0, days, 30)), SHORTEST * np.exp(rng.uniform(0, _LOG_RANGE))
    wave = 15 * np.sin(2 * np.pi * times / period + rng.uniform(0, 2 * np.pi))
    return np.float32(times), np.float32(rng.normal(0, 10) + wave + rng.normal(0, NOISE, 30))


def log_posterior(times, velocities, p):
    prior = -jnp.log(p["period"] * _LOG_RANGE * 2 * np.pi) + norm.logpdf(p["offset"], 0, 10)
    prior += jnp.log(p["amplitude"] / 100) - p["amplitude"] ** 2 / 200
    wave = p["amplitude"] * jnp.sin(2 * np.pi * times / p["period"] + p["phase"])
    return prior + jnp.sum(norm.logpdf(velocities, p["offset"] + wave, NOISE))


def exact_log_evidence(times, velocities):
    """Given the period the model is linear and normal, which leaves a sum over frequencies."""
    t, v = times.astype(float), velocities.astype(float) / NOISE
    frequencies, step = np.linspace(1 / LONGEST, 1 / SHORTEST, int(200 * t.max()), retstep=True)
    angles = 2 * np.pi * frequencies[:, None] * t
    design = np.stack([np.sin(angles), np.cos(angles), np.ones_like(angles)], 1) * 10 / NOISE
    precision, pull = design @ design.mT + np.eye(3), design @ v
    gain = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], axis=1)
    given = (gain - v @ v - np.linalg.slogdet(precision)[1] - 30 * np.log(2 * np.pi * NOISE**2)) / 2
    return special.logsumexp(given + np.log(step / (frequencies * _LOG_RANGE)))
