"""Boundary terms for `expectation`, whose draws come from a distribution or a simulator."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmc.checks import arguments
from jaxmc.checks.arguments import Shape
from jaxmc.derivatives.by_order import compiled_surrogate, parameters_in
from jaxmc.derivatives.late_refusal import Extent
from jaxmc.distributions.borders import pathwise_setting, through
from jaxmc.distributions.combinators.transformed import unwrapped
from jaxmc.distributions.continuous.beta import Beta
from jaxmc.distributions.continuous.gamma import Gamma
from jaxmc.distributions.multivariate.from_gammas import Dirichlet, NormalGamma
from jaxmc.distributions.multivariate.normal import MultivariateNormal
from jaxmc.formulas import steps
from jaxmc.formulas.borders import plainly
from jaxmc.formulas.staging import Staged
from jaxmc.jumps import refusals
from jaxmc.jumps.boundary_terms import Terms, total
from jaxmc.jumps.moving_function import Moving, nudge
from jaxmc.jumps.over_draws import density_of, undrawn_mass
from jaxmc.jumps.setting import STATISTIC, flat
from jaxmc.jumps.terms import terms_of
from jaxmc.jumps.vector_search import LINES
from jaxmc.montecarlo.integrand import Integrand
from jaxmc.problem import point_shape
from jaxmc.streams.stream import Stream

# Their formulas switch between series that agree, so a search would only cost compile time.
_SEAMLESS = (Beta, Dirichlet, Gamma, MultivariateNormal, NormalGamma)


class Run(NamedTuple):
    """A call of `expectation`. `pair` is its simulator, if it has one, staged for two draws."""

    integrand: Integrand
    slopes: Any
    stream: Stream
    pair: Staged | None


@compiled_surrogate
def run_terms(still: Run, live: Run, order: int) -> Terms | None:
    """The terms that a derivative of this order lacks."""
    if still.pair is not None:
        return _of_simulator(still, live, order)
    law, live_law = still.integrand.source, live.integrand.source
    target, live_target = still.integrand.target, live.integrand.target
    maps, live_maps, parts = list[Staged](), list[Staged](), list[Terms | None]()
    if target is None or live_target is None:
        (law, maps), (live_law, live_maps) = unwrapped(law), unwrapped(live_law)
    else:
        others = parameters_in(_parts(still), _parts(live))
        for found in undrawn_mass(target, live_target, law._discrete, others, order):
            # The ends of a law's support are copies of its parameters.
            parts.append(found._replace(extent=jnp.int32(Extent.ALL.value)))
    if law._discrete:
        return total(parts)
    of_point, plan = functools.partial(_of_point, point_shape(law)), still.integrand.plan
    statistic = Partial(of_point, _parts(still), maps), Partial(of_point, _parts(live), live_maps)
    moving = Moving(law, live_law if target is None else law)
    setting = pathwise_setting(
        Moving(*statistic, STATISTIC), moving, still.stream, plan.rows * plan.columns
    )
    if target is not None and live_target is not None:
        density, seamless = density_of(target, live_target), type(law) in _SEAMLESS
        setting = setting._replace(density=density, by_score=True, seamless=seamless)
    return total([terms_of(setting, order), *parts])


def _of_simulator(still: Run, live: Run, order: int) -> Terms | None:
    real = arguments.common_float((still.pair, still.integrand.fn))
    whole = Moving((still.pair, _parts(still)), (live.pair, _parts(live)))
    if not any(whole.perturbed):
        return None
    composite = functools.partial(_simulated, tuple(whole.perturbed))
    marks = steps.POINT | steps.NUDGE | steps.SURROGATES
    fn = Moving(Partial(composite, whole.still), Partial(composite, whole.live), marks)
    keys = still.stream.expand((LINES,)).keys()
    return refusals.of_simulator(fn, order, keys, arguments.working_dtype(real))


def _simulated(perturbed: tuple[bool, ...], inputs: Any, x: Array, key: Array) -> Array:
    """What is averaged, for one draw, once the parameters have been nudged by x - 1."""
    simulator, parts = nudge(inputs, perturbed, x[0] - 1)
    first = jax.tree.map(lambda leaf: leaf[0], plainly(simulator, key))
    return _controlled(parts, first, x.dtype)


def _parts(run: Run) -> Any:
    control = run.integrand.control
    return run.integrand.fn, None if control is None else (control[0], run.slopes)


def _of_point(shape: Shape, parts: Any, maps: list[Staged], x: Array) -> Array:
    return _controlled(parts, through(maps, x.reshape(shape)), x.dtype)


def _controlled(parts: Any, point: Any, real: Any) -> Array:
    """What is averaged, up to a constant: a jump of the control counts as one of fn does."""
    fn, control = parts
    values = flat(plainly(fn, point), real)
    if control is None:
        return values
    own = flat(plainly(control[0], point), real)
    fitted = jax.tree.map(lambda s: jnp.tensordot(own, s, 1, precision="highest"), control[1])
    return values - flat(fitted, real)
