"""`from_density`: a full distribution from a one-dimensional log-density."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.checks import arguments
from jaxmc.checks.arguments import Support
from jaxmc.checks.status import Report, Status, enforce
from jaxmc.checks.tracers import is_traced
from jaxmc.density.fitting.build import build_table, default_tolerance
from jaxmc.density.fitting.sizes import (
    MOST_ON_HOST,
    MOST_PANELS,
    affordable_panels,
    default_panels,
    next_panels,
)
from jaxmc.density.fitting.verdict import explain
from jaxmc.density.law import Tabulated
from jaxmc.derivatives.rules import frozen
from jaxmc.formulas.evaluator import sizes
from jaxmc.formulas.set_up import set_up
from jaxmc.formulas.target import Target
from jaxmc.intake.targets import real_target
from jaxmc.streams.chunks import group_size
from jaxmc.streams.mapping import in_groups


def from_density(
    log_density: Any,
    support: Support = (-np.inf, np.inf),
    *,
    tolerance: float | None = None,
    points: ArrayLike | None = None,
    throw: bool = True,
    panels: int | None = None,
) -> Tabulated:
    """Turn a one-dimensional log-density into a distribution, by numerical inversion.

    It finds the mass by itself, and copes with separated modes, poles, gaps and heavy tails, in
    any units, and with measured tables inside the formula. The result has every method of a
    `Distribution`, and `log_normalizer`, `u_error`, `proven` and `status`. Where `proven` is false,
    because the formula cannot be bounded tightly, narrow mass may have been missed. To keep
    the table, pickle `law.detach()`.
    Draws, `quantile`, `cdf` and `log_normalizer` are differentiable in whatever the log-density
    closes over, and in `support` and `points`.

    Args:
        log_density: log f, as a function of one number, or a distribution. It need not be
            normalised.
        support: The pair (low, high) outside which f is zero.
        tolerance: The largest u-error, |u - F(quantile(u))|, beyond the rounding of x. The
            default is 1e-6 in float32 and 1e-10 in float64, plus the effect of any slight noise
            in the formula, which `u_error` states. If floats are too coarse for the default,
            `u_error` counts the rounding of x as well.
        points: Places to look closely at: narrow modes and poles.
        throw: Whether a failure raises `SamplingError`, or only sets `status`.
        panels: The size of the tables, a power of two up to 2^20. The default is 512 in
            float32 and 1,024 in float64, and more with `points`; an eager call grows it as needed.

    >>> law = jaxmc.from_density(lambda x: -x**4)
    >>> print(f"{jnp.exp(law.log_normalizer):.4f} {law.quantile(0.9):.4f}")
    1.8128 0.7763
    """
    target = real_target(log_density, support, scalar=True)
    if target.shape:
        raise ValueError(
            f"from_density takes a density of one number, but a point has shape {target.shape}. "
            "For many densities at once, use jax.vmap."
        )
    hints = arguments.as_real(() if points is None else points, "points").ravel()
    if not is_traced(hints):
        arguments.require(np.isfinite(hints), "points", "finite", hints)
    wanted = default_tolerance(target.real) if tolerance is None else tolerance
    accuracy = arguments.as_real(wanted, "tolerance").reshape(())
    if not is_traced(accuracy):
        arguments.require(0 < np.asarray(accuracy) < 1, "tolerance", "between 0 and 1", accuracy)
    hints, accuracy = arguments.cast(hints, target.real), arguments.cast(accuracy, target.real)
    inputs, strict = frozen((target, hints, accuracy)), tolerance is not None
    if panels is None:
        law, report = tabulate_to_fit(*inputs, default_panels(target.real, hints.size), strict)
    else:
        panels = arguments.as_count(panels, "panels", minimum=128)
        allowed = panels & (panels - 1) == 0 and panels <= MOST_PANELS
        arguments.require(allowed, "panels", f"a power of two up to {MOST_PANELS}", panels)
        law, report = _tabulate(*inputs, panels, np.bool_(strict))
    # The originals carry the derivatives, and a concrete support stays readable under `jit`.
    law = enforce(law, report, explain, throw)
    return law._replace(_target=target, _points=hints)


def tabulate_to_fit(
    target: Target, points: Array, tolerance: Any, panels: int, strict: bool
) -> tuple[Tabulated, Report]:
    """Tabulate, and if all is concrete again with more panels for as long as that may help."""
    law, report = _tabulate(target, points, tolerance, panels, np.bool_(strict))
    if not is_traced(report) and int(report.status) == Status.NOT_CONVERGED:
        more = next_panels(float(report.facts["needed"]), panels)
        if more and more <= affordable_panels(target):
            return tabulate_to_fit(target, points, tolerance, more, strict)
    return law, report


def _tabulate(
    target: Target, points: Array, tolerance: Array, panels: int, strict: Any
) -> tuple[Tabulated, Report]:
    build = _build if panels <= MOST_ON_HOST else _build.by_xla  # type: ignore[attr-defined]
    law, report = build(target, points, tolerance, panels, strict)
    return law._replace(_target=target, _points=points), report


def _in_groups(build: Callable[..., Any], target: Target, *rest: Any) -> Any:
    return in_groups(build, group_size(rest[2] * sizes(target.function).widest), target, *rest)


@functools.partial(set_up, under_vmap=_in_groups)
def _build(
    target: Target, points: Array, tolerance: Array, panels: int, strict: Any
) -> tuple[Tabulated, Report]:
    table, verdict = build_table(target, points, tolerance, panels, strict)
    return Tabulated(None, None, table, verdict), verdict.report  # type: ignore[arg-type]
