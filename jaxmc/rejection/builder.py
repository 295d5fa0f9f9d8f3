"""`build_envelope`: a proposal and its M, from interval bounds on the density alone."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.bounds.interval import Interval
from jaxmc.core import floats
from jaxmc.core.arguments import Support
from jaxmc.core.compiled import compiled
from jaxmc.core.gradients import frozen
from jaxmc.core.printing import describe, show
from jaxmc.core.status import Report, Status, enforce, first_failure, unless_failed
from jaxmc.core.target import Target
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.problem import rounding, target_alone
from jaxmc.rejection import messages
from jaxmc.rejection.piecewise import Piecewise
from jaxmc.rejection.proof import require_few_dimensions
from jaxmc.rejection.search import margin
from jaxmc.rejection.subdivision import Cells, subdivide

_LOST_BEYOND_REACH = 1e-7  # The most mass that may seem to lie beyond the boxes,
_LOST_AT_POLE = 1e-3  # or between a pole at an end and the nearest float.
_PROBES = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BuiltEnvelope:
    """The result of `build_envelope`. It has no derivative, and draws through it need none.

    Attributes:
        proposal: A law that is uniform on each of many boxes.
        log_m: A bound on `log_density(x) - proposal.log_prob(x)`.
        proven: Whether the bound is proven, which it is unless `status` tells of a failure.
        status: A `Status`.
    """

    proposal: Distribution
    log_m: Array
    proven: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self, "log_m", "proven", "status")


def build_envelope(log_density: Any, support: Support, *, throw: bool = True) -> BuiltEnvelope:
    """Build a proposal and a proven `log_m` for `rejection_sample`, in 1 to 3 dimensions.

    The support is cut into boxes, and interval arithmetic bounds the density on each. The density
    need not be concave or have one mode. An infinite side is covered out to 1e18 in float32 and
    1e150 in float64. The bound is proven there; that no mass lies further out is only checked
    from the density at that edge.

    Args:
        log_density: log f, as a function of one point, or a distribution.
        support: The pair (low, high). Its shape is that of one point.
        throw: Whether a failure raises `SamplingError`, or only sets `status`.

    >>> log_f = lambda x: -x**4
    >>> built = jaxmc.build_envelope(log_f, (-jnp.inf, jnp.inf))
    >>> draws = jaxmc.rejection_sample(key, log_f, built.proposal, 10_000, log_m=built.log_m)
    >>> bool(built.proven & (draws.acceptance_rate > 0.9))
    True
    """
    target = target_alone(log_density, support)
    require_few_dimensions(target.low.size, "build_envelope")
    return enforce(*_build(frozen(target)), _explain, throw)


@compiled
def _build(target: Target) -> tuple[BuiltEnvelope, Report]:
    real, (low, high) = target.real, floats.interior(target.low, target.high)
    reach = floats.square_safe(real)
    domain = Interval(
        jnp.where(jnp.isinf(target.low), jnp.minimum(-reach, 2 * high), low),
        jnp.where(jnp.isinf(target.high), jnp.maximum(reach, 2 * low), high),
    )
    cells = subdivide(target, domain)
    # Relative to the highest mass, so that a large constant in log f costs no precision.
    log_volume = cells.parts.log_volume
    heaviest = jnp.argmax(cells.upper + log_volume)
    top = cells.upper[heaviest]
    relative = jnp.where(cells.upper == -np.inf, -np.inf, cells.upper - top)
    log_total = jax.nn.logsumexp(relative + log_volume)
    log_heights = relative - log_total
    report = _inspect(target, domain, cells, log_heights + log_volume, heaviest)
    log_m = top + log_total + rounding(top, log_total) + margin(real)
    support = (target.low, target.high)
    proposal = Piecewise(
        cells.parts, unless_failed(report.ok, log_heights), log_heights + log_volume, support
    )
    log_m = unless_failed(report.ok, log_m)
    return BuiltEnvelope(proposal, log_m, report.ok, report.status), report


def _inspect(
    target: Target, domain: Interval, cells: Cells, log_masses: Array, heaviest: Array
) -> Report:
    """Look for what bounds cannot show: NaN near the mass, and mass beyond the boxes."""
    low, high, top = cells.parts.low, cells.parts.high, cells.upper[heaviest]
    centres, first, last = 0.5 * low + 0.5 * high, domain.low.ravel(), domain.high.ravel()
    bulk = (log_masses > np.log(1e-5))[:, None]
    start = jnp.min(low, 0, where=bulk, initial=np.inf)
    stop = jnp.max(high, 0, where=bulk, initial=-np.inf)
    along = start + (stop - start) * np.linspace(-0.25, 1.25, _PROBES, dtype=low.dtype)[:, None]
    lines = jnp.where(jnp.eye(first.size, dtype=bool)[:, None], along, centres[heaviest])
    probes = jnp.concatenate([centres[heaviest][None], lines.reshape(-1, first.size)])
    probes = jnp.where((probes > first) & (probes < last), probes, centres[heaviest])
    values = target(probes.reshape(-1, *target.shape))
    flawed, lost = jnp.isnan(values), _log_lost(target, domain, cells, log_masses)
    status = first_failure(
        (~jnp.all(target.low < target.high), Status.INVALID_ARGUMENT),
        (jnp.any(flawed) | (top == -np.inf), Status.INVALID_DENSITY),
        (~jnp.isfinite(top) | (jnp.max(cells.middle) == -np.inf), Status.NOT_CONVERGED),
        (jnp.max(lost) > 0, Status.UNBOUNDED),
    )
    unbounded, flaw = status == Status.UNBOUNDED.value, jnp.argmax(flawed)
    x = jnp.where(unbounded, centres[jnp.argmax(lost)], probes[flaw])
    return Report(status, {"x": x.reshape(target.shape), "log_f": values[flaw], "log_g": 0 * x[0]})


def _log_lost(target: Target, domain: Interval, cells: Cells, log_masses: Array) -> Array:
    """For each box at an edge, the mass that seems to lie beyond it, over the most allowed."""
    low, high = cells.parts.low, cells.parts.high
    first, last = domain.low.ravel(), domain.high.ravel()
    margins = jnp.maximum(
        jnp.where(low == first, first - target.low.ravel(), 0),
        jnp.where(high == last, target.high.ravel() - last, 0),
    )
    # Beyond an infinite side, allow as much again as the middle of the box shows.
    beyond = log_masses + (cells.middle - cells.upper) - np.log(_LOST_BEYOND_REACH)
    # Between a finite end and the first float, mass matters only if the density is steep there.
    # At zero the sliver is as narrow as floats get, so any mass in it shows a pole.
    tiny, heaviest = jnp.finfo(low.dtype).tiny, jnp.argmax(log_masses)
    widths = jnp.log(jnp.maximum(high - low, tiny))
    masses = cells.upper + jnp.sum(widths, axis=-1)
    masses += log_masses[heaviest] - masses[heaviest]
    counts = (cells.upper - cells.lower > 0.1)[:, None] | (margins <= tiny)
    sliver = masses + jnp.max(jnp.where(counts, jnp.log(margins) - widths, -np.inf), axis=-1)
    sliver -= np.log(_LOST_AT_POLE)
    lost = jnp.where(jnp.any(margins == np.inf, axis=-1), beyond, sliver)
    return jnp.where(jnp.isnan(lost), -np.inf, lost)


def _explain(status: Status, facts: dict[str, Any]) -> str:
    x = show(facts["x"])
    if status == Status.UNBOUNDED:
        return (
            f"No envelope covers the mass: it does not die out by x = {x}, so the integral is "
            "infinite or beyond the reach of floats. Pass a narrower support or change variables."
        )
    if status == Status.NOT_CONVERGED:
        return (
            f"The density has no finite bound near x = {x}: it has a pole there, or its formula "
            "overflows or cancels. Pass a narrower support, or use from_density."
        )
    return messages.explain(status, facts)
