"""Whether a density of many numbers can be drawn from at all, and if not, why."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.checks.printing import show
from jaxmc.checks.status import Report, Status, first_failure
from jaxmc.formulas.target import explain_flaw
from jaxmc.numerics import floats
from jaxmc.proposals.fitting.box import inside, outside
from jaxmc.proposals.fitting.landscape import Landscape
from jaxmc.proposals.fitting.mixture import EXACT, Mixture

_RAYS = 64
_NEAR, _FAR = 1e3, 1e5  # In deviations, along a ray.
_FAINT = 25.0  # A cone with exp(-this) of the mass does not count.
_THINNEST = 64  # Floats across a ridge.
_WIDEST = 11.0  # The deviation of the log of the distance from an end.
_AT_THE_END = 1e-3  # The most mass that may lie within a few floats of an end.


def judge(
    land: Landscape, mixture: Mixture, z: Array, x: Array, log_f: Array, weights: Array, init: Array
) -> Report:
    """From draws z of the mixture, the user's points x, and their weights."""
    flawed, centre, root = ~(log_f < np.inf), mixture.loc[0, :, None], mixture.root[0]
    # The integral is infinite if f times the volume of a cone does not fall along it.
    climbed = centre - outside(land.box, init[:, None])
    length = jnp.max(jnp.abs(jnp.matmul(mixture.inverse[0], climbed, precision=EXACT)))
    ways = jnp.hstack(
        [z[:, :_RAYS] - centre, jnp.where(length > 0, climbed / jnp.minimum(length, 1), 0)]
    )
    points = centre + jnp.hstack([_NEAR * ways, _FAR * ways, 0 * centre])
    places, heights = land.points(points)
    stopped = jnp.any(_at_an_end(land, places) | ~jnp.isfinite(points), axis=0)
    near, far = jnp.where(stopped, -np.inf, heights - heights[-1])[:-1].reshape(2, -1)
    near, far = near + len(z) * np.log(_NEAR).item(), far + len(z) * np.log(_FAR).item()
    growth = jnp.where(
        (far > near - 0.1) & (far > -_FAINT) & jnp.any(ways != 0, axis=0), far, -np.inf
    )
    way = ways[:, jnp.argmax(growth)]

    # So it is if the climbers' frame grew along a ridge until floats ran out.
    spread = jnp.max(jnp.abs(root), axis=1)
    thin = jnp.any(jnp.diagonal(root) < _THINNEST * floats.spacing(spread))
    huge = spread > floats.square_safe(z.dtype) ** 1.5
    longest = root[:, jnp.argmax(jnp.sum(jnp.abs(root) / spread[:, None], axis=0))]
    endless = huge
    if (
        land.box is not None
    ):  # Or if the mass reaches an end, or infinity, as the log of the distance.
        mean = jnp.sum(weights * z.clip(-200, 200), axis=1, keepdims=True)
        wide = jnp.sum(weights * (z.clip(-200, 200) - mean) ** 2, axis=1) > _WIDEST**2
        lost = jnp.sum(weights * _at_an_end(land, x), axis=1) > _AT_THE_END
        curved = (land.box.is_bounded & (land.box.softness == 0))[:, 0]
        endless |= curved & (wide | lost)
    found = jnp.any(growth > -np.inf)
    way = jnp.where(jnp.any(endless), endless, jnp.where(thin, longest, way))
    status = first_failure(
        (~jnp.all(land.target.low < land.target.high), Status.INVALID_ARGUMENT),
        (found | thin | jnp.any(endless), Status.UNBOUNDED),
        (jnp.any(flawed) | ~jnp.any(log_f > -np.inf), Status.INVALID_DENSITY),
    )
    i = jnp.argmax(flawed)
    shown = jnp.where(flawed[i], x[:, i], inside(land.box, centre)[0][:, 0])
    return Report(status, {"x": shown, "log_f": log_f[i], "way": way / jnp.max(jnp.abs(way))})


def _at_an_end(land: Landscape, x: Array) -> Array:
    low, high = land.target.low[:, None], land.target.high[:, None]
    return (
        (x - low <= 16 * floats.spacing(x))
        | (high - x <= 16 * floats.spacing(x))
        | (jnp.abs(x) > jnp.finfo(x.dtype).max / 16)
    )


def explain(names: tuple[str, ...], status: Status, facts: dict[str, Any]) -> str:
    """The message for a failed fit or draw. `names` are those of the coordinates."""
    if status == Status.INVALID_ARGUMENT:
        return "A traced argument is invalid: the support is empty."
    if status == Status.UNBOUNDED:
        way = np.nan_to_num(facts["way"])
        leading = [i for i in sorted(np.argsort(-np.abs(way))[:6]) if abs(way[i]) > 1e-3]
        direction = ", ".join(f"{names[i]}: {way[i]:.2g}" for i in leading)
        return (
            f"The integral of the density is infinite, as far as {way.dtype} can tell: it does not "
            f"fall off in the direction ({direction}). Give those parameters a proper prior."
        )
    if status == Status.INVALID_DENSITY and facts["log_f"] == -np.inf:
        return (
            f"The log-density is -inf at every point tried, such as x = {show(facts['x'])}. Pass "
            "a point at which it is finite as init=."
        )
    if status == Status.INVALID_DENSITY:
        return explain_flaw(facts["x"], facts["log_f"])
    accepted, trials = int(facts["accepted"]), float(facts["trials"])
    return (
        f"Rejection is hopeless here: {accepted:,} of {trials:,.0f} trials from the fitted "
        f"proposal were accepted, an acceptance rate of {accepted / max(trials, 1):.2g}. Use "
        "fit_proposal's proposal in importance_sample, or a Markov chain from BlackJAX."
    )
