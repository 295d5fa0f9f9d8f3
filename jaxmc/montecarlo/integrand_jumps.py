"""Boundary terms for `expectation`, whose draws come from a distribution or a simulator."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc.checks import arguments
from jaxmc.checks.arguments import Shape
from jaxmc.distributions.base import Distribution, draw, real_dtype
from jaxmc.distributions.combinators.transformed import Transformed
from jaxmc.distributions.continuous.beta import Beta
from jaxmc.distributions.continuous.gamma import Gamma
from jaxmc.distributions.family import Family
from jaxmc.distributions.multivariate.from_gammas import Dirichlet, NormalGamma
from jaxmc.distributions.multivariate.normal import MultivariateNormal
from jaxmc.formulas import steps
from jaxmc.formulas.borders import plainly
from jaxmc.formulas.staging import Staged
from jaxmc.jumps.boundary_terms import Terms
from jaxmc.jumps.moving_function import Moving
from jaxmc.jumps.over_draws import flat, moving_density
from jaxmc.jumps.scalar_terms import Setting
from jaxmc.jumps.terms_or_refusal import STATISTIC, simulator_terms, terms_of
from jaxmc.jumps.vector_search import LINES
from jaxmc.montecarlo.integrand import Integrand
from jaxmc.problem import joint_log_prob, point_shape
from jaxmc.streams.stream import Stream

# Their formulas switch between series that agree, so a search would only cost compile time.
_SEAMLESS = (Beta, Dirichlet, Gamma, MultivariateNormal, NormalGamma)
_NEIGHBOURS = 4096  # Draws that show how fast a law with no CDF of ours moves.


class Run(NamedTuple):
    """A call of `expectation`. `pair` is its simulator, if it has one, staged for two draws."""

    integrand: Integrand
    slopes: Any
    stream: Stream
    pair: Staged | None


def unwrapped(law: Distribution) -> tuple[Distribution, list[Staged]]:
    """The law under any transformations, and their maps, since a map may jump as fn may."""
    if type(law) is not Transformed:
        return law, []
    base, maps = unwrapped(law.base)
    return base, [*maps, law._forward]


def run_terms(still: Run, live: Run) -> Terms | None:
    """The terms that the gradient lacks."""
    if still.pair is not None:
        return _of_simulator(still, live)
    target, law, live_law = still.integrand.target, still.integrand.source, live.integrand.source
    density, maps, live_maps = None, list[Staged](), list[Staged]()
    if target is None:
        (law, maps), (live_law, live_maps) = unwrapped(law), unwrapped(live_law)
    elif jnp.issubdtype(law.dtype, jnp.floating):
        moved = target if type(law) in _SEAMLESS else live.integrand.target
        assert moved is not None
        density = moving_density(target, moved, law._discrete)
    if law._discrete:
        return None
    shape, real = point_shape(law), arguments.working_dtype(real_dtype(law))
    point = jax.ShapeDtypeStruct((math.prod(shape),), real)

    def draws(law: Distribution, count: int = LINES) -> Array:
        return draw(law, still.stream.expand((count,))).reshape(count, -1).astype(real)

    of_point = functools.partial(_of_point, shape)

    def statistic(run: Run, maps: list[Staged]) -> Any:
        return Partial(of_point, _parts(run), maps)

    plan = still.integrand.plan
    setting = Setting(
        Moving(statistic(still, maps), statistic(live, live_maps), STATISTIC),
        _fixed_density(law, point) if density is None else density,
        point,
        lambda: draws(law),
        lambda: 0.0,
        plan.rows * plan.columns,
        by_score=density is not None,
    )
    moving = Moving(law, live_law)
    if density is not None or not any(moving.perturbed):
        return terms_of(setting)

    def cdf(x: Array, f: Array) -> Array:
        if isinstance(law, Family) and law._has_cdf:
            lower, upper = live_law._tails(x.reshape(-1, *shape))
            return jnp.where(lower < 0.5, lower, -upper).reshape(x.shape).astype(real)
        return -f * _beside(draws(live_law, _NEIGHBOURS)[:, 0], x)

    def velocities() -> tuple[Array, Array]:
        return jax.jvp(lambda amount: draws(moving.nudged(amount)), (0.0,), (1.0,))

    return terms_of(setting._replace(velocities=velocities, cdf=cdf))


def _beside(draws: Array, x: Array) -> Array:
    """A value that moves as the draws next to x do."""
    draws = jnp.sort(draws)
    fixed = jax.lax.stop_gradient(draws)
    i = jnp.searchsorted(fixed, x).clip(1, len(draws) - 1)
    share = jnp.nan_to_num((x - fixed[i - 1]) / (fixed[i] - fixed[i - 1]), posinf=0, neginf=0)
    return draws[i - 1] + share * (draws[i] - draws[i - 1])


def _fixed_density(law: Distribution, point: Any) -> Moving | None:
    def log_f(x: Array) -> Array:
        value = joint_log_prob(law, x.reshape(point_shape(law))).reshape(1).astype(x.dtype)
        return jnp.where(jnp.isnan(value), -np.inf, value)

    try:
        jax.eval_shape(log_f, point)
    except NotImplementedError:
        return None
    return Moving(Partial(log_f), Partial(log_f))


def _of_simulator(still: Run, live: Run) -> Terms | None:
    real = arguments.common_float((still.pair, still.integrand.fn))
    whole = Moving((still.pair, _parts(still)), (live.pair, _parts(live)))
    if not any(whole.perturbed):
        return None

    def composite(x: Array, key: Array) -> Array:
        simulator, parts = whole.nudged(x[0] - 1)
        first = jax.tree.map(lambda leaf: leaf[0], plainly(simulator, key))
        return _controlled(parts, first, x.dtype)

    marks = steps.POINT | steps.NUDGE | steps.SURROGATES
    keys = still.stream.expand((LINES,)).keys()
    fn = Partial(composite)
    return simulator_terms(Moving(fn, fn, marks), keys, arguments.working_dtype(real))


def _parts(run: Run) -> Any:
    control = run.integrand.control
    return run.integrand.fn, None if control is None else (control[0], run.slopes)


def _of_point(shape: Shape, parts: Any, maps: list[Staged], x: Array) -> Array:
    point = x.reshape(shape)
    for forward in maps:
        apply: Any = Partial(plainly, forward)
        for _ in range(point.ndim - forward.program.jaxpr.in_avals[-1].ndim):
            apply = jax.vmap(apply)
        point = apply(point)
    return _controlled(parts, point, x.dtype)


def _controlled(parts: Any, point: Any, real: Any) -> Array:
    """What is averaged, up to a constant: a jump of the control counts as one of fn does."""
    fn, control = parts
    values = flat(plainly(fn, point), real)
    if control is None:
        return values
    own = flat(plainly(control[0], point), real)
    fitted = jax.tree.map(lambda s: jnp.tensordot(own, s, 1, precision="highest"), control[1])
    return values - flat(fitted, real)
