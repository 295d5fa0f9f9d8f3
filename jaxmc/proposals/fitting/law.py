"""The fitted mixture as a `Distribution`."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.checks import arguments
from jaxmc.checks.arguments import Shape, ShapeLike, Support
from jaxmc.derivatives.refusal import forbid_gradient
from jaxmc.derivatives.rules import frozen
from jaxmc.distributions.base import Distribution
from jaxmc.proposals.fitting.box import Box, inside, outside
from jaxmc.proposals.fitting.mixture import Mixture
from jaxmc.runtime.compiled import compiled
from jaxmc.streams.stream import Stream

_NO_GRADIENT = "A fitted proposal's draws have no derivative. Apply jax.lax.stop_gradient to it."


class StudentMixture(Distribution):
    """A mixture of multivariate Student laws, mapped onto a box. Its attributes are not public."""

    _static: ClassVar[tuple[str, ...]] = ("_shape",)

    def __init__(self, mixture: Mixture, box: Box | None, shape: Shape) -> None:
        self._mixture, self._box, self._shape = mixture, box, shape

    def sample(self, key: Array, shape: ShapeLike = ()) -> Array:
        """Independent draws, of shape `shape + event_shape`."""
        return _sample(self, arguments.as_key(key), arguments.as_shape(shape, self._shape))

    def log_prob(self, x: Any) -> Array:
        """The log of the density at x; -inf outside the box."""
        x = arguments.cast(arguments.as_real(x, "x"), self.dtype)
        if x.shape[x.ndim - len(self._shape) :] != self._shape:
            raise ValueError(f"x must end in axes {self._shape}, but has shape {x.shape}.")
        return _log_prob(self, x)

    @property
    def support(self) -> Support:
        """The box."""
        if self._box is None:
            return -np.inf, np.inf
        return self._box.low.reshape(self._shape), self._box.high.reshape(self._shape)

    @property
    def batch_shape(self) -> Shape:
        """Empty. One that came out of `jax.vmap` is for use under `jax.vmap`."""
        if self._mixture.df.ndim > 1:
            raise ValueError("These proposals came out of jax.vmap, so use them under jax.vmap.")
        return ()

    @property
    def event_shape(self) -> Shape:
        """The shape of a point."""
        return self._shape

    @property
    def dtype(self) -> np.dtype:
        """The dtype of a draw."""
        return self._mixture.loc.dtype

    def _draw(self, stream: Stream) -> Array:
        shape = stream.shape + self.batch_shape + self._shape
        x = frozen(self)._rows(stream.reshape((stream.size,)))
        return forbid_gradient(x.reshape(shape), self, _NO_GRADIENT)

    def _rows(self, stream: Stream) -> Array:
        """A flat point for each element of a one-dimensional stream."""
        return inside(self._box, self._mixture.draw(stream))[0].T

    def _log_prob_of_rows(self, x: Array) -> Array:
        z = outside(self._box, x.T)
        log_g = self._mixture.log_prob(z) - inside(self._box, z)[1]
        if self._box is None:
            return log_g
        return jnp.where(jnp.any((self._box.low > x.T) | (self._box.high < x.T), 0), -np.inf, log_g)

    def __setstate__(self, state: dict[str, Any]) -> None:
        box = state["_box"] and Box(*state["_box"])
        super().__setstate__(state | {"_mixture": Mixture(*state["_mixture"]), "_box": box})

    def __repr__(self) -> str:
        count = self._mixture.df.shape[-1]
        return f"{type(self).__name__}({count} components, event_shape={self._shape})"


@compiled
def _sample(law: StudentMixture, key: Array, shape: Shape) -> Array:
    return law._draw(Stream.from_key(key, shape))


@compiled
def _log_prob(law: StudentMixture, x: Array) -> Array:
    shape = x.shape[: x.ndim - len(law._shape)] + law.batch_shape
    return law._log_prob_of_rows(x.reshape(-1, math.prod(law._shape))).reshape(shape)
