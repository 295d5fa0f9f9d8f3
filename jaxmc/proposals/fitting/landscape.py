"""A target as the fit sees it: in free coordinates, with points as columns."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.checks.tracers import is_traced
from jaxmc.cpu.kernels import apart
from jaxmc.formulas.slopes import with_gradient
from jaxmc.formulas.target import Target
from jaxmc.proposals.fitting.box import Box, inside
from jaxmc.proposals.fitting.mixture import Mixture, total_of

_REMOTE = float(np.log(0.9))  # The safety component's share of the density, far from all others.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Landscape:
    """`box` is None if no coordinate has an end."""

    target: Target
    box: Box | None

    @staticmethod
    def of(target: Target) -> "Landscape":
        """With the curved map onto its support."""
        low, high = target.low[:, None], target.high[:, None]
        bounded = is_traced((low, high)) or np.isfinite((low, high)).any()
        softness: Any = np.zeros(low.shape, target.real)
        return Landscape(target, Box(low, high, softness) if bounded else None)

    def points(self, z: Array) -> tuple[Array, Array]:
        """The user's points, as columns, and the log-density of z."""
        x, log_volume = apart(inside(self.box, z))
        values = jax.vmap(self.target.unconfined, 1)(x)
        return x, values + log_volume

    def log_f(self, z: Array) -> Array:
        """For each column."""
        return self.points(z)[1]

    def with_gradient(self, z: Array) -> tuple[Array, Array]:
        """`log_f`, and its gradient, in which the formula's part is zero if autodiff has none."""
        x, log_slopes, stretch, pull = z, jnp.zeros_like(z), 1, 0
        if self.box is not None:  # Its map takes each coordinate by itself.
            (x, log_slopes), (stretch, pull) = jax.jvp(self.box.inside, (z,), (jnp.ones_like(z),))
        of_point = functools.partial(with_gradient, self.target.unconfined)
        values, slopes = jax.vmap(of_point, 1, (0, 1))(apart(x))
        return values + jnp.sum(log_slopes, axis=0), slopes * stretch + pull

    def bent(self, softness: Array) -> "Landscape":
        """With another map onto the same box."""
        return self if self.box is None else replace(self, box=self.box._replace(softness=softness))

    def weigh(self, mixture: Mixture, z: Array) -> tuple[Array, Array, Array]:
        """The user's points, log f and log g. Far from all mass, a NaN is put down to overflow."""
        (x, log_f), terms = self.points(z), mixture.terms(mixture.whiten(z))
        log_g = total_of(terms)
        remote = terms[-1] - log_g > _REMOTE
        return x, jnp.where(jnp.isnan(log_f) & remote, -np.inf, log_f), log_g
