"""The fitted mixture, carried onto a support that is not a box."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.checks.arguments import Shape, Support
from jaxmc.intake.bijections import Bijection
from jaxmc.proposals.fitting import rounded
from jaxmc.proposals.fitting.box import Box, inside, outside
from jaxmc.proposals.fitting.law import StudentMixture
from jaxmc.proposals.fitting.mixture import Mixture
from jaxmc.streams.stream import Stream


class ConstrainedMixture(StudentMixture):
    """Its density is in the measure that each constraint names. Its attributes are not public."""

    _static = ("_shape", "_kinds", "_shapes")

    def __init__(
        self, mixture: Mixture, box: Box | None, shape: Shape, bijection: Bijection
    ) -> None:
        super().__init__(mixture, box, shape)
        self._low, self._high = bijection.low, bijection.high
        self._kinds, self._shapes = bijection.kinds, bijection.shapes

    @property
    def support(self) -> Support:
        """The box that holds the support."""
        return self._low.reshape(self._shape), self._high.reshape(self._shape)

    @property
    def _bijection(self) -> Bijection:
        return Bijection(self._low, self._high, self._kinds, self._shapes)

    def _rows(self, stream: Stream) -> Array:
        whole = np.array(self._bijection.mask("integer"))
        if whole.any() and self._box is not None:
            y = rounded.draw(self._mixture, self._box, whole, stream)
        else:
            y = inside(self._box, self._mixture.draw(stream))[0]
        return self._bijection.forward(y.T)[0]

    def _log_prob_of_rows(self, x: Array) -> Array:
        bijection, box = self._bijection, self._box
        y, whole = bijection.inverse(x).T, np.array(bijection.mask("integer"))
        if box is not None:
            y = box.wrapped(y, bijection.mask("periodic"))
        if whole.any() and box is not None:
            log_g = rounded.log_prob(self._mixture, box, whole, y)
        else:
            z = outside(box, y)
            log_g = self._mixture.log_prob(z) - inside(box, z)[1]
        # Draws that are nearer to the boundary than floats can tell pile up on it.
        log_jacobian = bijection.forward(y.T)[1]
        is_inside = jnp.all(jnp.isfinite(y), axis=0) & jnp.isfinite(log_jacobian)
        log_g = jnp.where(is_inside, log_g - log_jacobian, np.inf)
        holds = [*bijection.holds(x), jnp.all((x >= self._low) & (x <= self._high), axis=1)]
        return jnp.where(jnp.all(jnp.stack(holds), axis=0), log_g, -np.inf)
