"""`sample`: draws from a log-density, by a method chosen for it."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc.automatic.scalars import sample_scalars
from jaxmc.checks import arguments
from jaxmc.checks.arguments import ShapeLike
from jaxmc.problem import target_alone
from jaxmc.rejection.draws import Draws


def sample(
    key: Array,
    log_density: Any,
    shape: ShapeLike = (),
    *,
    support: Any = None,
    init: Any = None,
    throw: bool = True,
    mesh: jax.sharding.Mesh | None = None,
) -> Draws:
    """Temporary."""
    key, shape = arguments.as_key(key), arguments.as_shape(shape)
    target = target_alone(log_density, (-np.inf, np.inf) if support is None else support)
    hints = arguments.cast(
        arguments.as_real(() if init is None else init, "init").ravel(), target.real
    )
    return sample_scalars(key, target, shape, hints, throw, mesh)
