"""`fit_proposal`: a heavy-tailed proposal for a density of many numbers."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.checks import arguments
from jaxmc.checks.printing import describe
from jaxmc.checks.status import Report, enforce, unless_failed
from jaxmc.derivatives.refusal import forbid_gradient
from jaxmc.derivatives.rules import frozen
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.structured import Structured
from jaxmc.estimates.float_error import PROBES, log_integral_error
from jaxmc.formulas.noise import level_at
from jaxmc.formulas.set_up import set_up
from jaxmc.formulas.target import Target
from jaxmc.intake.targets import Setting, setting_of
from jaxmc.proposals.fitting.box import inside
from jaxmc.proposals.fitting.landscape import Landscape
from jaxmc.proposals.fitting.law import StudentMixture
from jaxmc.proposals.fitting.rounds import Fit, fit_mixture
from jaxmc.proposals.fitting.verdict import explain
from jaxmc.proposals.tuning.minimisers import by_optax, check_optimizer
from jaxmc.runtime.compiled import compiled
from jaxmc.runtime.portable import Portable
from jaxmc.streams.mapping import in_turn
from jaxmc.streams.stream import Stream

_MARGIN = 0.08  # Added to log M, for what the ascent leaves.
_NO_GRADIENT = (
    "The result of fit_proposal has no derivative. Fit to a density whose parameters are under "
    "jax.lax.stop_gradient, and differentiate the estimates made with the proposal."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FittedProposal(Portable):
    """The result of `fit_proposal`. It has no derivative.

    Attributes:
        proposal: A distribution, whose points are like `init`.
        log_m: The highest log f - log g that a search found, with a margin. It is not proven.
        acceptance_rate: What rejection with these two would accept, as estimated.
        log_normalizer: An estimate of the log of the integral of f, from 1,024 draws.
        log_normalizer_error: Its standard error, with the rounding of log f and of the result.
        status: A `Status`.
    """

    proposal: Distribution
    log_m: Array
    acceptance_rate: Array
    log_normalizer: Array
    log_normalizer_error: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self, "acceptance_rate", "log_m", "log_normalizer", "status")


def fit_proposal(
    key: Array,
    log_density: Any,
    init: Any = None,
    *,
    support: Any = None,
    components: int | None = None,
    optimizer: Any = None,
    throw: bool = True,
) -> FittedProposal:
    """Fit a mixture of multivariate Student laws to a density, so as to make M small.

    It climbs to the modes from many starts, puts components there, and then lowers the highest
    f / g by gradient. The proposal serves `rejection_sample`, `importance_sample` and
    `metropolis_hastings`. A mode that no climber reaches may be missed.

    Args:
        key: A JAX random key.
        log_density: log f, as a function of one point, or a distribution.
        init: An example point, or a list of them to start from, as in `sample`.
        support: Where f lives, as in `sample`.
        components: How many the mixture has, besides a wide one for safety. The default is 7 in
            up to 16 dimensions, and fewer in more, but at least one for each start.
        optimizer: An Optax optimiser to use in place of the built-in Adam. It is started afresh
            for 200 steps in each round, on parameters of about size 1.
        throw: Whether a failure raises `SamplingError`, or only sets `status`.

    >>> log_f = lambda x: -jnp.sum(jnp.cosh(x - 3))
    >>> fit = jaxmc.fit_proposal(key, log_f, jnp.zeros(4))
    >>> draws = jaxmc.rejection_sample(key, log_f, fit.proposal, 10_000, log_m=fit.log_m)
    >>> print(f"{draws.samples.mean():.1f}")
    3.0
    """
    key, setting = arguments.as_key(key), setting_of(log_density, init, support)
    check_optimizer(optimizer)
    target, count = setting.target, count_components(setting, components)
    land = Landscape.of(frozen(target))
    fit, report, draws = _fit(key, land, frozen(setting.starts), count, optimizer)
    shape = (setting.layout.size,) if setting.shape is None else setting.shape
    law: Distribution = StudentMixture(fit.mixture, land.bent(fit.softness).box, shape)
    law = law if setting.shape is not None else Structured(law, setting.layout)
    numbers = _numbers(land.target, fit, report, draws)
    explained = functools.partial(explain, tuple(setting.layout.names))
    law, numbers, status = enforce((law, numbers, report.status), report, explained, throw)
    log_m, rate, log_z, error = (forbid_gradient(x, target, _NO_GRADIENT) for x in numbers)
    return FittedProposal(law, log_m, rate, log_z, error, status)


def count_components(setting: Setting, components: int | None) -> int:
    """With the wide one. A trial's cost grows as their number times the square of the dimension."""
    if components is not None:
        return 1 + arguments.as_count(components, "components")
    size = setting.layout.size
    return 1 + max(7 if size <= 16 else 3 if size <= 64 else 1, len(setting.starts))


def fit_from(
    land: Landscape, starts: Array, stream: Stream, components: int, draws: Any, optimizer: Any
) -> tuple[Fit, Report]:
    """`fit_mixture`, where a start that is missing or not inside the box is put in its middle."""
    middle = inside(land.box, jnp.zeros((*land.target.shape, 1), land.target.real))[0].T
    within = (starts > land.target.low) & (starts < land.target.high)
    starts = jnp.where(within, starts, middle) if len(starts) else middle
    fit, report = fit_mixture(land, starts, stream, components, draws, optimizer)
    land = land.bent(fit.softness)
    # A typical point of each component stands for its draws.
    mixture = fit.mixture
    x = inside(land.box, (mixture.loc + jnp.sum(mixture.root, 2)).T)[0].T
    weights = jnp.where(jnp.isfinite(land.target(x)), jnp.exp(mixture.log_weight), 0)
    return fit, report.then(level_at(land.target, x, weights).report())


@functools.partial(set_up, under_vmap=in_turn)
def _fit(
    key: Array, land: Landscape, starts: Array, components: int, optimizer: Any
) -> tuple[Fit, Report, Array]:
    """The fit, its report, and a few draws at which to measure the rounding of log f."""
    minimise = optimizer and jax.tree_util.Partial(lambda *task: by_optax(optimizer, *task))
    fit, report = fit_from(land, starts, Stream.from_key(key), components, None, minimise)
    draws = fit.mixture.draw(Stream.fixed((PROBES,)))
    return fit, report, inside(land.bent(fit.softness).box, draws)[0].T


@compiled
def _numbers(target: Target, fit: Fit, report: Report, draws: Array) -> tuple[Array, ...]:
    log_m = fit.log_m + _MARGIN
    error = log_integral_error(fit.error, fit.log_normalizer, target, draws)
    numbers = log_m, jnp.exp(fit.log_normalizer - log_m), fit.log_normalizer, error
    return jax.tree.map(lambda x: unless_failed(report.ok, x), numbers)
