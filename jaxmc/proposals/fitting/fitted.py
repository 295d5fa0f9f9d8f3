"""From a setting to a fitted mixture: the steps that `sample` and `fit_proposal` share."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc.checks import arguments
from jaxmc.checks.status import Report, enforce
from jaxmc.checks.tracers import is_traced
from jaxmc.derivatives.rules import frozen
from jaxmc.formulas.noise import level_at
from jaxmc.formulas.set_up import set_up
from jaxmc.intake.bijections import Bijection
from jaxmc.intake.settings import Setting
from jaxmc.proposals.fitting import verdicts
from jaxmc.proposals.fitting.box import inside
from jaxmc.proposals.fitting.flaws import MOST_UNSEEN
from jaxmc.proposals.fitting.rounds import Fit, fit_mixture
from jaxmc.proposals.fitting.search.searches import Found, find_modes
from jaxmc.proposals.fitting.unconstrained import Unconstrained
from jaxmc.proposals.fitting.verdicts import Cause, Wording
from jaxmc.proposals.tuning.minimisers import by_optax
from jaxmc.streams.mapping import in_turn
from jaxmc.streams.stream import Stream

Result = TypeVar("Result")

_TRACED_MODES = 32  # How many the result keeps, where their number cannot be read.


class Fitted(NamedTuple):
    """A fit, in the coordinates of `density`, and all that it rests on."""

    density: Unconstrained
    bijection: Bijection
    found: Found
    fit: Fit


def as_effort(effort: Any) -> Any:
    """A positive scalar."""
    value = frozen(arguments.as_real(effort, "effort"))
    if value.ndim:
        raise ValueError(f"effort must be a scalar, but it has shape {value.shape}.")
    if not is_traced(value):
        arguments.require((value > 0) & (value <= 10_000), "effort", "in (0, 10000]", value)
    return arguments.cast(value, np.float32)


def fit_to(
    setting: Setting,
    key: Array | None,
    effort: Any,
    components: int | None,
    draws: float | None,
    optimizer: Any = None,
) -> tuple[Fitted, Report]:
    """Search and fit, for so many `draws` or for keeps. With no key, `effort` is the seed."""
    if components is not None:
        components = arguments.as_count(components, "components")
    bijection = setting.bijection
    density = Unconstrained.of(setting.in_a_box(), bijection.mask("periodic"))
    found, report = _search(key, density, bijection, frozen(setting.starts), effort)
    size, rows = density.target.shape[0], _TRACED_MODES
    # A trial's cost grows as the number of components times the square of the dimension.
    default = max(7 if size <= 16 else 3 if size <= 64 else 1, len(setting.starts))
    if not is_traced(found):  # Only a few sizes are used, so that their programs can be shared.
        count = int(np.sum(np.asarray(found.modes.height) > -np.inf))
        rows = default = default if count <= default else 2 ** count.bit_length() - 1
    components = components or default
    modes = jax.tree.map(lambda x: x[: max(rows, components)], found.modes)
    fit, report = _fit(key, density, found, report, 1 + components, draws, optimizer)
    return Fitted(density.on(fit.box), bijection, found._replace(modes=modes), fit), report


def enforced(result: Result, report: Report, setting: Setting, throw: bool) -> Result:
    """`enforce`, for a report whose point is in the box of the setting's bijection."""
    if throw is False or (throw is True and not is_traced(report.status) and report.ok):
        return result
    bijection = setting.bijection
    x = bijection.forward(report.facts["x"])[0]
    wording = Wording(tuple(setting.layout.names), bijection.axes(setting.layout))
    if not is_traced(report) and int(report.facts["cause"]) == Cause.FLAW and x.dtype != float:
        wording = wording._replace(in_float64=setting.is_finite_in_float64(np.asarray(x)))
    report = replace(report, facts=report.facts | {"x": x})
    return enforce(result, report, functools.partial(verdicts.explain, wording), throw)


def _stream(key: Array | None) -> Stream:
    return Stream.fixed() if key is None else Stream.from_key(key)


@functools.partial(set_up, under_vmap=in_turn)
def _search(
    key: Array | None, density: Unconstrained, bijection: Bijection, starts: Array, effort: Array
) -> tuple[Found, Report]:
    """A start that is missing or not inside the support is put in its middle."""
    target = density.target
    middle = inside(density.box, jnp.zeros((*target.shape, 1), target.real))[0].T
    starts = bijection.inverse(starts) if len(starts) else middle
    within = (starts > target.low) & (starts < target.high) | np.array(density.periodic)
    stream = _stream(key).split(3)[0].fold(jax.lax.bitcast_convert_type(effort, jnp.int32))
    is_valid = jnp.all(target.low < target.high) & (effort > 0) & (effort < np.inf)
    starts, effort = jnp.where(within, starts, middle), jnp.where(is_valid, effort, 0)
    found, report = find_modes(density, starts, effort.astype(target.real), stream)
    return found, verdicts.first_of((~is_valid, Cause.EMPTY_SUPPORT), x=middle[0]).then(report)


@functools.partial(set_up, under_vmap=in_turn)
def _fit(
    key: Array | None,
    density: Unconstrained,
    found: Found,
    searched: Report,
    components: int,
    draws: Any,
    optimizer: Any,
) -> tuple[Fit, Report]:
    unseen, (below, above) = jnp.sum(found.unseen), found.unseen.reshape(2, -1)
    beyond = (unseen > MOST_UNSEEN, Cause.BEYOND_FLOATS)
    report = verdicts.first_of(beyond, x=searched.facts["x"], way=above - below, amount=unseen)
    report = searched.then(report)
    minimise = optimizer and Partial(lambda *task: by_optax(optimizer, *task))
    stream = _stream(key).split(3)[2]
    fit, report = fit_mixture(density, found, report, stream, components, draws, minimise)
    # A typical point of each component stands for its draws.
    mixture = fit.mixture
    x = inside(fit.box, (mixture.loc + jnp.sum(mixture.root, 2)).T)[0].T
    weights = jnp.where(jnp.isfinite(density.target.unconfined(x)), jnp.exp(mixture.log_weight), 0)
    return fit, report.then(level_at(density.target, x, weights).report())
