"""Estimate a table's u-error, decide whether it meets the tolerance, and if not, say why."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.base.checks.printing import show
from jaxmc.base.checks.status import Report, Status, first_failure
from jaxmc.base.numerics import floats
from jaxmc.base.runtime.packing import tiled
from jaxmc.draws.streams.stream import take_from
from jaxmc.evaluator.bounds.enclose import is_rigorous
from jaxmc.evaluator.noise import Level
from jaxmc.evaluator.target import Target, explain_emptiness, explain_flaw
from jaxmc.setup.inversion.building.mesh import Audit, Detail, Mesh, Whole, audit, extremes
from jaxmc.setup.inversion.building.refinement import Refined
from jaxmc.setup.inversion.building.sizes import MOST_PANELS, next_panels
from jaxmc.setup.inversion.rays import INTEGRABLE, Rays

# A panel passes with this many times the error that refinement aimed for, since that aim is
# stricter than the promise for the tails.
_TAIL_SLACK = 30.0
_FAINT = 1e-9  # A NaN is excused as overflow if it lies well outside all panels with this mass.
_PROVEN_TO = 1e-6  # Bounds tighten too slowly to be held to a smaller tolerance than this.
# Independent noise at the nodes gives a panel's mass a third of its deviation, and the error of the
# CDF stays within twice the deviation of the sum. Where log f is level, nodes err together.
_SCATTERED, _TOGETHER = 0.7, 0.25
_EXCUSED = 4.0  # Deviations of noise that may explain an error beyond the tolerance.
# The steepest exponent that is put down to cancellation, which the size of log f does not show.
_NOISY_SLOPE = 100.0


class Verdict(NamedTuple):
    """A table's stated error, whether bounds ruled out hidden mass, and its report."""

    u_error: Array
    proven: Array
    report: Report


def judge(
    target: Target,
    rays: Rays,
    refined: Refined,
    mesh: Mesh,
    tolerance: Array,
    strict: Array | np.bool_,
    bounded: bool,
    coarse: Array,
) -> Verdict:
    """Add up the errors of a refined mesh, and give it a status.

    Args:
        target: The density.
        rays: The rays that the mesh lies on.
        refined: The result of refinement.
        mesh: Its mesh, without the spare slots.
        tolerance: The u-error that was asked for.
        strict: Whether the tolerance must also cover noise and the rounding of x.
        bounded: Whether interval bounds were used to look for hidden mass.
        coarse: Whether floats lie too far apart to follow some steep slope to the tolerance. Unless
            `strict`, that is excused, and the stated error then counts the rounding of x.
    """
    slots, whole, detail = mesh.fresh.size, refined.whole, Detail.of(refined.details)
    checked = audit(mesh, whole, tolerance, slots)
    divergent, doubt, limits = _beyond_the_limits(rays, whole)
    suspected = jnp.max(tiled(jnp.where(mesh.stuck, -np.inf, mesh.suspected)))
    suspected = jnp.exp(suspected - whole.log_total)
    ruled_out = suspected <= jnp.maximum(tolerance, _PROVEN_TO)

    largest = jnp.max(tiled(checked.error))
    local = jnp.maximum(largest, jnp.fmin(suspected, tolerance / 4))
    u_error = local + _summed_error(mesh, detail, checked) + jnp.sum(doubt)
    u_error += jnp.minimum(jnp.finfo(target.real).eps, tolerance / 4)  # The table's own sums.
    noise = Level.of(*jax.tree.map(tiled, (mesh.noise, checked.mass)))
    excuse = _EXCUSED * jnp.sum(tiled(checked.mass * mesh.noise.total))
    finished = jnp.all(tiled(((checked.excess < _TAIL_SLACK) | mesh.stuck) & ~mesh.fresh))
    finished &= ruled_out | ~refined.cut_short
    rounding = jnp.where(coarse & ~strict, _heaviest_float(detail, whole), 0)
    kept = finished & (u_error <= tolerance + excuse + rounding)
    # An error that noise explains may still shrink with more panels to average over.
    too_noisy = jnp.where(strict, ~(u_error <= tolerance) & (kept | noise.distorts), noise.distorts)
    feigned = noise.distorts & _is_within_noise(rays)
    too_noisy |= jnp.any(divergent & feigned)

    flawed, flaw = _find_flaw(rays, mesh, detail, whole, checked)
    status = first_failure(
        (~(target.low < target.high) | ~(tolerance > 0), Status.INVALID_ARGUMENT),
        (jnp.any(divergent & ~feigned) & ~flawed, Status.UNBOUNDED),
        (flawed | (whole.log_total == -np.inf), Status.INVALID_DENSITY),
        (too_noisy, Status.NOISY_DENSITY),
        (~kept, Status.NOT_CONVERGED),
    )
    worst = jnp.where(
        jnp.max(doubt) > largest,
        limits.ravel()[jnp.argmax(doubt)],
        detail.x[0, jnp.argmax(checked.excess)],
    )
    worst = jnp.where(jnp.any(divergent), limits.ravel()[jnp.argmax(divergent)], worst)
    facts = {
        **noise.report().facts,
        "x": jnp.where(status == Status.INVALID_DENSITY.value, flaw, worst),
        "flawed": flawed,
        "among_floats": jnp.any(divergent[0] & (rays.anchor != 0)),
        "u_error": u_error,
        "tolerance": tolerance,
        "panels": jnp.int32(slots),
        "needed": refined.needed,
    }
    report = Report(status, facts)
    proven = report.ok & ruled_out & (is_rigorous() if bounded else False)
    return Verdict(u_error + rounding, proven, report)


def _heaviest_float(detail: Detail, whole: Whole) -> Array:
    """The largest share of the mass that lies between two neighbouring floats."""
    size = jnp.abs(detail.x)
    masses = detail.log_f + jnp.log(floats.step(size, 1) - size)
    return jnp.exp(jnp.max(jnp.where(detail.log_f > -np.inf, masses, -np.inf)) - whole.log_total)


def _summed_error(mesh: Mesh, detail: Detail, checked: Audit) -> Array:
    """What the errors of the panels' masses, from quadrature and from noise, add up to."""
    noise, mass = mesh.noise.total, checked.mass
    # The mass over which log f changes by one rounding.
    stretch = jnp.fmin(mass * 4 * noise / detail.change, 1)
    alone = mass * jnp.maximum(mesh.integral_error, _SCATTERED * noise)
    return jnp.sqrt(jnp.sum(tiled(alone**2 + mass * stretch * (_TOGETHER * noise) ** 2)))


def _beyond_the_limits(rays: Rays, whole: Whole) -> tuple[Array, Array, Array]:
    """Judge the mass that power laws put beyond the two limits of each ray.

    Returns:
        Whether it is infinite, its uncertainty as a share of the total, and an x to name in a
        message: the anchor, or the outer limit.
    """
    real = rays.anchor.dtype
    decay, level = rays.exponents * np.array([[1], [-1]], real), rays.heights - whole.log_total
    divergent = (decay < INTEGRABLE) & (level > -60)
    # A density that grows past a limit makes the total so large that it looks faint there.
    innermost = level[0] + decay[0] * (jnp.log(jnp.finfo(real).tiny) - jnp.log(rays.limits[0]))
    divergent |= jnp.stack([(decay[0] < 0) & (innermost > -60), decay[1] < -2])
    # That mass rests on a power law, which is as uncertain as its exponent.
    doubt = jnp.exp(level) / decay * jnp.minimum(rays.drift / decay**2, 1)
    places = rays.anchor + rays.direction * rays.limits * np.array([[0], [1]], real)
    return divergent, jnp.where(decay >= INTEGRABLE, doubt, 0), places


def _is_within_noise(rays: Rays) -> Array:
    """For each limit of each ray, whether a noisy formula could show its exponent by chance.

    That needs an anchor other than zero, where the exponent comes from a few neighbouring floats.
    """
    rounding = _EXCUSED * jnp.finfo(rays.anchor.dtype).eps * jnp.abs(rays.heights)
    at_anchor = np.array([[True], [False]]) & (rays.anchor != 0)
    return at_anchor & (rays.exponents > -_NOISY_SLOPE - rounding)


def _find_flaw(
    rays: Rays, mesh: Mesh, detail: Detail, whole: Whole, checked: Audit
) -> tuple[Array, Array]:
    """Whether the density is NaN or +inf near its mass, and where."""
    x, heavy = detail.x, checked.mass > _FAINT
    first, last = extremes(heavy, jnp.minimum(x[0], x[-1]), jnp.maximum(x[0], x[-1]))
    among = (x > first - (last - first) / 4) & (x < last + (last - first) / 4)
    # Formulas also break down right beside an anchor, as 0 / 0 or 0 * inf.
    typical = mesh.panels.far[jnp.argmax(checked.mass)]
    anchor = take_from(rays.anchor, mesh.panels.ray)
    clear = jnp.abs(x - anchor) > 1e-6 * jnp.minimum(whole.width, typical)
    nothing = whole.log_total == -np.inf
    flawed = jnp.isnan(detail.log_f) & (nothing | (among & clear))
    centre = jnp.where(nothing, 1, 0.5 * whole.first + 0.5 * whole.last)
    remoteness = jnp.where(flawed, jnp.fmin(jnp.abs(x - centre), jnp.finfo(x.dtype).max), np.inf)
    # One bad float, such as sin(x) / x at 0, has no mass.
    paired = (remoteness[1:] < np.inf) & (x[:-1] != x[1:])
    remoteness = jnp.where(paired, remoteness[:-1], np.inf)
    nearest = jnp.min(remoteness)
    return nearest < np.inf, jnp.max(jnp.where(remoteness == nearest, x[:-1], -np.inf))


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
        doubt = " A peak only a few floats wide looks the same: subtract an offset from x."
        return (
            f"The integral of the density is infinite, as far as {facts['x'].dtype} can evaluate "
            f"the formula: it diverges towards x = {x}. Check the formula, or pass a narrower "
            f"support=.{doubt if facts['among_floats'] else ''}"
        )
    panels, needed = int(facts["panels"]), float(facts["needed"])
    reached = (
        f"With {panels:,} panels, from_density reached a u-error of {float(facts['u_error']):.2g} "
        f"for a tolerance of {float(facts['tolerance']):.2g}"
    )
    if size := next_panels(needed, panels):
        return f"{reached}, and had not looked at all of the density's detail. Pass panels={size}."
    if needed > panels:
        return (
            f"{reached}. The density has more detail near x = {x} than the largest table, of "
            f"{MOST_PANELS:,} panels, can hold. Pass a narrower support=, or use rejection_sample."
        )
    return (
        f"{reached}. Near x = {x} the density changes faster than floats can follow. If it has "
        "poles, name them in points=; if not, enable x64."
    )
