"""Whether a table keeps the promise, and if not, why."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.printing import show
from jaxmc.core.status import Report, Status, first_failure
from jaxmc.core.target import Target, explain_emptiness, explain_flaw
from jaxmc.density.mesh import Audit, Mesh
from jaxmc.density.panels import UNUSED, Sampled, rays_of
from jaxmc.density.rays import INTEGRABLE, Rays

_TAIL_SLACK = 30.0  # The mesh aims this much beyond the promise in the tails.
_FAINT = 1e-9  # A NaN is excused as overflow if it lies well outside all panels with this mass.


def judge(
    target: Target, rays: Rays, mesh: Mesh, sampled: Sampled, checked: Audit, tolerance: Array
) -> tuple[Array, Report]:
    """The u-error, and the report."""
    # The mass past the limits rests on a power law, which is as uncertain as its exponent.
    exists = jnp.stack([rays.length > 0, rays.length == np.inf])
    decay = rays.exponents * np.array([[1], [-1]], target.real)
    level = jnp.where(exists, rays.heights - checked.log_total, -np.inf)
    divergent = (decay < INTEGRABLE) & (level > -60)
    # A density that grows at the far limit makes the total so large that it looks faint there.
    divergent = divergent.at[1].max(exists[1] & (decay[1] < -2))
    doubt = jnp.exp(level) / decay * jnp.minimum(rays.drift / decay**2, 1)
    doubt = jnp.where(decay >= INTEGRABLE, doubt, 0)
    limits = rays.anchor + rays.direction * rays.limits * np.array([[0], [1]], target.real)

    integrals = checked.mass * mesh.integral_error
    u_error = jnp.max(checked.error) + jnp.linalg.norm(integrals) + jnp.sum(doubt)
    kept = u_error <= tolerance + jnp.sum(checked.mass * mesh.noise)
    kept &= jnp.all((checked.excess < _TAIL_SLACK) | mesh.stuck) & ~jnp.any(mesh.fresh)

    x, heavy = sampled.x, checked.mass > _FAINT
    first, last = jnp.min(x, where=heavy, initial=np.inf), jnp.max(x, where=heavy, initial=-np.inf)
    among = (x > first - (last - first) / 4) & (x < last + (last - first) / 4)
    # Formulas also break down right beside an anchor, as 0 / 0 or 0 * inf.
    clear = jnp.abs(x - rays_of(rays, mesh.panels).anchor) > 1e-6 * jnp.minimum(checked.width, 1)
    nothing = checked.log_total == -np.inf
    flawed = sampled.flawed & (mesh.panels.ray != UNUSED) & (nothing | (among & clear))
    # One bad float, such as sin(x) / x at 0, has no mass.
    flawed = flawed[:-1] & flawed[1:] & (x[:-1] != x[1:])
    status = first_failure(
        (~(target.low < target.high) | ~(tolerance > 0), Status.INVALID_ARGUMENT),
        (jnp.any(flawed) | nothing, Status.INVALID_DENSITY),
        (jnp.any(divergent), Status.UNBOUNDED),
        (~kept, Status.NOT_CONVERGED),
    )
    centre = jnp.where(nothing, 1, 0.5 * checked.bulk[0] + 0.5 * checked.bulk[1])
    flaw = x[:-1].ravel()[jnp.argmin(jnp.where(flawed, jnp.abs(x[:-1] - centre), np.inf))]
    worst = jnp.where(
        jnp.max(doubt) > jnp.max(checked.error),
        limits.ravel()[jnp.argmax(doubt)],
        x[0, jnp.argmax(checked.excess)],
    )
    worst = jnp.where(jnp.any(divergent), limits.ravel()[jnp.argmax(divergent)], worst)
    facts = {
        "x": jnp.where(status == Status.INVALID_DENSITY.value, flaw, worst),
        "flawed": jnp.any(flawed),
        "u_error": u_error,
        "tolerance": tolerance,
    }
    return u_error, Report(status, facts)


def explain(status: Status, facts: dict[str, Any]) -> str:
    """The message for a table that failed."""
    x = show(facts["x"])
    if status == Status.INVALID_ARGUMENT:
        return "A traced argument is invalid: the support is empty, or tolerance is not positive."
    if status == Status.INVALID_DENSITY and facts["flawed"]:
        return explain_flaw(facts["x"], "NaN or +inf")
    if status == Status.INVALID_DENSITY:
        return explain_emptiness(facts["x"], "name a point of it in points=")
    if status == Status.UNBOUNDED:
        return (
            f"The integral of the density is infinite: it diverges towards x = {x}. Check the "
            "formula, or pass a narrower support=."
        )
    return (
        f"from_density reached a u-error of {float(facts['u_error']):.2g} for a tolerance of "
        f"{float(facts['tolerance']):.2g}, and is least accurate near x = {x}. Name poles and "
        "jumps in points=, allow more panels=, loosen tolerance=, or enable x64 if the formula "
        "is noisy in float32."
    )
