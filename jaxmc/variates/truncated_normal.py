"""A normal variate within an interval, by rejection from exponentials (Robert, 1995).

It is measured from the anchor, the point of the interval that is nearest to the mean, so it keeps
its digits however far out or narrow the interval is. At least 3 trials in 4 are accepted.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.cpu.polynomials import log_positive
from jaxmc.streams.attempt import Attempt
from jaxmc.streams.retry import retry
from jaxmc.streams.stream import Stream
from jaxmc.variates import standard

_MAX_TRIALS = 128
_LEAST_RATE = 2.0**-10


class _Hat(NamedTuple):
    """exp(-rate |t|), which meets the density at |t| = `contact`.

    For each side, it has the share of an uncut exponential that lies inside, and that beyond.
    """

    rate: Array
    contact: Array
    left: Array
    right: Array
    past_left: Array
    past_right: Array


def offset_from_anchor(stream: Stream, anchor: Array, left: Array, right: Array) -> Array:
    """In deviations, for an interval that reaches so far to each side of its anchor."""
    anchor = jnp.minimum(jnp.abs(anchor), 1e30)
    best = 2 / (anchor + jnp.sqrt(anchor**2 + 4))
    contact = jnp.minimum(best, jnp.maximum(0.5 * jnp.maximum(left, right), _LEAST_RATE))
    rate = anchor + contact
    falls = -rate * left, -rate * right
    hat = _Hat(rate, contact, -jnp.expm1(falls[0]), -jnp.expm1(falls[1]), *map(jnp.exp, falls))
    attempt = Attempt(_trial, lambda t: t == np.inf, np.array(np.inf, rate.dtype), _MAX_TRIALS)
    return retry(attempt, stream, hat)


def _trial(stream: Stream, hat: _Hat) -> Array:
    for_point, for_height = stream.split()
    p, q = standard.tails(for_point, hat.rate.dtype)
    signed, total = p * hat.right - q * hat.left, hat.left + hat.right
    inner = jnp.abs(signed)
    outer = jnp.where(signed < 0, hat.past_left + p * total, hat.past_right + q * total)
    depth = -standard.log_of_tail(jnp.where(inner < 0.5, 1 - inner, outer), inner) * (1 / hat.rate)
    height = log_positive(standard.uniform(for_height, depth.dtype))
    rejected = height > -0.5 * (depth - hat.contact) ** 2
    return jnp.where(rejected, np.inf, jnp.where(signed < 0, -depth, depth))
