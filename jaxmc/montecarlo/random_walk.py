"""A Gaussian random walk that learns its size and shape during warm-up."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import variates
from jaxmc.core.stream import Stream

_DENSE_UP_TO = 64  # In more dimensions only the variances are learnt.
_PRIOR_MOVES = 5  # For each dimension: the weight of the diagonal in the covariance.
# Each window of warm-up estimates the covariance afresh. After the last, only the size adapts.
_WINDOW_ENDS = (0.05, 0.1, 0.15, 0.25, 0.45, 0.8)


class Walk(NamedTuple):
    """The step is exp(log_size) * root * Z. The other fields gather the current window."""

    root: Array
    log_size: Array
    steps: Array
    moves: Array
    mean: Array
    squares: Array

    @staticmethod
    def start(root: Array) -> "Walk":
        """The size that is best when `root` is right (Roberts, Gelman and Gilks, 1997)."""
        size, zero = len(root), jnp.zeros((), root.dtype)
        log_size = zero + math.log(2.38 / math.sqrt(size))
        return Walk(root, log_size, zero, zero, jnp.zeros(size, root.dtype), jnp.zeros_like(root))

    @staticmethod
    def untuned(x: Array) -> "Walk":
        """A walk that knows nothing yet."""
        dense = x.size <= _DENSE_UP_TO
        return Walk.start(jnp.eye(x.size, dtype=x.dtype) if dense else jnp.ones(x.size, x.dtype))

    def propose(self, stream: Stream, x: Array) -> Array:
        """A step from x."""
        z = variates.normal(stream.expand((x.size,)), x.dtype)
        step = jnp.dot(self.root, z, precision="highest") if self.root.ndim == 2 else self.root * z
        return x + jnp.exp(self.log_size) * step.reshape(x.shape)

    def learn(self, x: Array, chance: Array) -> "Walk":
        """Note a state, and steer the acceptance rate towards its optimum."""
        optimum = 0.234 + 0.206 / x.size
        count, before = self.steps + 1, x.ravel() - self.mean
        mean = self.mean + before / count
        after = x.ravel() - mean
        return self._replace(
            log_size=self.log_size + (chance - optimum) * (1 + count / 20) ** -0.7,
            steps=count,
            moves=self.moves + chance,
            mean=mean,
            squares=self.squares
            + (jnp.outer(before, after) if self.root.ndim == 2 else before * after),
        )

    def reshaped(self) -> "Walk":
        """Adopt the window's covariance, unless it saw too few moves to have one."""
        covariance, size = self.squares / self.steps, len(self.root)
        variances = jnp.diag(covariance) if self.root.ndim == 2 else covariance
        if self.root.ndim == 2:
            trust = self.moves / (self.moves + _PRIOR_MOVES * math.sqrt(size))
            root = jnp.linalg.cholesky(trust * covariance + (1 - trust) * jnp.diag(variances))
        else:
            root = jnp.sqrt(covariance)
        usable = (
            (self.moves >= _PRIOR_MOVES) & jnp.all(jnp.isfinite(root)) & (jnp.min(variances) > 0)
        )
        fresh = Walk.start(jnp.where(usable, root, self.root))
        return fresh._replace(log_size=jnp.where(usable, fresh.log_size, self.log_size))


def window_ends(warmup: int) -> np.ndarray:
    """For each step of warm-up, whether a window ends there."""
    return np.isin(np.arange(warmup), [int(share * warmup) for share in _WINDOW_ENDS])
