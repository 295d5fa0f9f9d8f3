"""`tune_proposal`: the member of a family that needs the smallest M.

This is an exchange method. Each round searches for the true log M at the current parameters,
adds the points that it met to a pool, and minimises the model of log M that the pool gives.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxmc.core import arguments, floats, loops
from jaxmc.core.arguments import Support
from jaxmc.core.compiled import Skeleton, compiled, is_traced, separate
from jaxmc.core.gradients import frozen
from jaxmc.core.printing import describe
from jaxmc.core.refusal import forbid_gradient
from jaxmc.core.staging import Staged, stage
from jaxmc.core.status import Report, Status, enforce, unless_failed
from jaxmc.distributions.base import Distribution, widened
from jaxmc.distributions.foreign import as_distribution, is_distribution
from jaxmc.distributions.problem import Problem
from jaxmc.rejection import descent, messages
from jaxmc.rejection.search import margin, search
from jaxmc.rejection.witnesses import Model, Witnesses, collect
from jaxmc.special.series import by_precision

_FIRST_TEMPERATURE = 0.05
_FASTEST_COOLING = 30.0
_MOST_NOISE = 1e-3  # A peak far out in a tail has more rounding, but says little of the optimum.
_IDLE_ROUNDS = 8  # Stop after this many rounds without gain.
_UNFINISHED = 0.01  # A last round that still gains this much in log M has not converged.
_NO_GRADIENT = (
    "The result of tune_proposal has no derivative. Differentiate "
    "find_envelope(log_density, jax.lax.stop_gradient(tuning.proposal)).log_m instead."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tuning:
    """The result of `tune_proposal`. It has no derivative.

    Attributes:
        params: The best parameters, as a pytree like `init`.
        proposal: `family(params)`.
        log_m: What `find_envelope` gives for that proposal.
        status: A `Status`.
    """

    params: Any
    proposal: Distribution
    log_m: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self, "params", "log_m", "status")


def tune_proposal(
    log_density: Any,
    family: Callable[[Any], Any],
    init: Any,
    *,
    bounds: Any = None,
    support: Support | None = None,
    optimizer: Any = None,
    throw: bool = True,
) -> Tuning:
    """Minimise log M over the parameters of a proposal. The minimum found is a local one.

    It needs no step size. It copes with a start at which no M exists, an optimum at the edge of
    that region, and tied peaks.

    Args:
        log_density: log f, as a function of one point, or a distribution.
        family: A function from parameters to a proposal.
        init: The starting parameters: any pytree of real numbers and arrays.
        bounds: A pair (lower, upper), each None, a number or a pytree like `init`; or a dict like
            `init` of such pairs. The parameters stay strictly between them.
        support: The pair (low, high) outside which f is zero. The default is the target's own
            if it is a distribution, and else that of `family(init)`.
        optimizer: An Optax optimiser to use in place of the built-in BFGS.
        throw: Whether a failure raises `SamplingError`, or only sets `status`.

    >>> tuning = jaxmc.tune_proposal(jaxmc.Gamma(2.5), lambda b: jaxmc.Gamma(2.0, b), 0.3)
    >>> print(f"b = {tuning.params:.2f}, M = {jnp.exp(tuning.log_m):.3f}")
    b = 0.80, M = 1.127
    """
    if not callable(family) or is_distribution(family):
        raise TypeError(f"family must be a function from parameters to a proposal, not {family!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an Optax optimiser, but it is {optimizer!r}.")
    if not jax.tree.leaves(init):
        raise ValueError(f"init must hold at least one number, but it is {init!r}.")
    real = arguments.working_dtype(arguments.common_float(init))
    init = jax.tree.map(lambda leaf: arguments.cast(arguments.as_real(leaf, "init"), real), init)
    lower, upper = _as_bounds(bounds, init, real)
    problem = Problem.of(log_density, family(init), support, must_cover=False)
    staged = stage(Partial(_boxed, family), init, name="family")
    inputs = (problem, staged, init, lower, upper)
    tuning = enforce(*_tune(*frozen(inputs), optimizer), _explain, throw)
    data, skeleton = separate((tuning.params, tuning.proposal, tuning.log_m))
    guarded = [
        forbid_gradient(x, inputs[:2], _NO_GRADIENT) if jnp.issubdtype(x.dtype, jnp.floating) else x
        for x in data
    ]
    params, proposal, log_m = skeleton.fill(guarded)
    return Tuning(params, proposal, log_m, tuning.status)


def _as_bounds(bounds: Any, init: Any, real: np.dtype) -> tuple[Any, Any]:
    if isinstance(bounds, dict):
        bounds = [{name: pair[side] for name, pair in bounds.items()} for side in (0, 1)]
    elif bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"bounds must be a pair (lower, upper), but it is {bounds!r}.")

    def spread(side: Any, default: float) -> Any:
        def fill(bound: Any, params: Any) -> Any:
            end = arguments.cast(
                arguments.as_real(default if bound is None else bound, "bounds"), real
            )
            return jax.tree.map(
                lambda p: arguments.numpy_for(end).broadcast_to(end, p.shape), params
            )

        try:
            if hasattr(init, "shape"):
                return fill(side, init)
            return jax.tree.map(fill, side, init, is_leaf=lambda node: node is None)
        except ValueError as error:
            raise ValueError(f"bounds {bounds!r} do not match init {init!r}.") from error

    lower, upper = map(spread, (None, None) if bounds is None else bounds, (-np.inf, np.inf))
    if not is_traced((init, lower, upper)):
        for value, low, high in zip(*map(jax.tree.leaves, (init, lower, upper)), strict=True):
            inside = (np.asarray(value) >= low) & (np.asarray(value) <= high) & np.isfinite(value)
            arguments.require(inside, "init", "finite and within bounds", value)
    return lower, upper


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Box:
    """A distribution with its leaves that are not arrays kept out of the trace."""

    data: list[Any]
    skeleton: Skeleton = field(metadata={"static": True})


def _boxed(family: Callable[[Any], Any], params: Any) -> _Box:
    return _Box(*separate(as_distribution(family(params))))


class _Progress(NamedTuple):
    theta: Array
    optimizer_state: Any
    pool: Witnesses
    mode: Array
    predicted: Array
    temperature: Array
    best: tuple[Array, Array, Report]
    gain: Array
    settled: Array
    idle: Array
    number: Array


@compiled
def _tune(
    problem: Problem, family: Staged, init: Any, lower: Any, upper: Any, optimizer: Any
) -> tuple[Tuning, Report]:
    (start, unravel), real = ravel_pytree(init), problem.target.real
    first, last = floats.interior(ravel_pytree(lower)[0], ravel_pytree(upper)[0])
    unit = jnp.where(start == 0, 1, jnp.abs(start))
    coldest, precision = by_precision(problem.target.low, (1e-5, 1e-5), (1e-10, 1e-11))
    kept_searches, max_rounds = (16, 60) if problem.shape else (6, 40)

    def proposal_at(theta: Array) -> Distribution:
        box = family(unravel(theta))
        return box.skeleton.fill(box.data)

    def problem_at(theta: Array) -> Problem:
        return replace(problem, proposal=widened(proposal_at(theta)))

    @jax.jit
    def look(theta: Array, mode: Array, number: Array) -> Any:
        found = search(problem_at(theta))
        return found, *collect(problem_at(theta), found, mode, number)

    def descend(now: _Progress, model: Model, noise: Array) -> tuple[Array, Any, Array]:
        @jax.jit
        def evaluate(theta: Array) -> tuple[Array, Array]:
            inside = jnp.where(theta < first, first, jnp.where(theta > last, last, theta))
            smooth, plain = model.evaluate(problem_at(inside))
            return (smooth + jnp.sum(((theta - inside) / unit) ** 2)).astype(theta.dtype), plain

        if optimizer is None:
            scale, state = jnp.maximum(unit, jnp.abs(now.theta)), None
            theta = descent.bfgs(lambda theta: evaluate(theta)[0], now.theta, scale, noise)
        else:
            params, state = descent.by_optax(
                optimizer,
                lambda p: evaluate(ravel_pytree(p)[0])[0],
                unravel(now.theta),
                now.optimizer_state,
            )
            theta = ravel_pytree(params)[0]
        return jnp.clip(theta, first, last), state, evaluate(theta)[1]

    def one_round(now: _Progress) -> _Progress:
        found, fresh, mode = look(now.theta, now.mode, now.number)
        log_m = jnp.where(found.report.ok, found.log_m, np.inf)
        noise = jnp.where(found.report.ok, found.gap - margin(real), 0) + 4 * jnp.finfo(real).eps
        noise = jnp.minimum(noise, _MOST_NOISE)
        # Among values that rounding cannot tell apart, the later rests on the finer model.
        best = loops.choose(
            log_m <= now.best[1] + noise, (now.theta, log_m, found.report), now.best
        )
        gain = jnp.where(found.report.ok, now.best[1] - log_m, 0)
        surprise = log_m - found.gap - now.predicted
        cooled = jnp.clip(0.1 * surprise, now.temperature / _FASTEST_COOLING, 0.7 * now.temperature)
        temperature = jnp.maximum(jnp.where(jnp.isnan(cooled), now.temperature, cooled), coldest)

        # The newest search replaces the oldest. A pair that shows growth stays until another comes.
        slot = (jnp.arange(kept_searches) == now.number % kept_searches) | (now.number == 0)
        pool = jax.tree.map(
            lambda old, new: jnp.where(slot.reshape(-1, *[1] * new.ndim), new, old), now.pool, fresh
        )
        pairs = jax.tree.map(
            lambda old, new: jnp.where(
                fresh.unbounded, jnp.roll(old, 1, axis=0).at[0].set(new), old
            ),
            now.pool[-2:],
            fresh[-2:],
        )
        pool = Witnesses(*pool[:-2], *pairs)
        model = Model.of(problem_at(now.theta), pool, temperature)
        theta, state, predicted = descend(now, model, noise.astype(start.dtype))
        # The model was right about this round, and promises nothing from another.
        doubt = jnp.maximum(surprise, log_m - found.gap - predicted)
        settled = (doubt < precision + noise) & (now.temperature <= coldest) & (gain >= -noise)
        return _Progress(
            theta=theta,
            optimizer_state=state,
            pool=pool,
            mode=mode,
            predicted=predicted,
            temperature=temperature,
            best=best,
            gain=gain,
            settled=settled,
            idle=jnp.where(
                gain > precision + noise, 0, now.idle + (surprise < np.inf) + (surprise < 1e-3)
            ),
            number=now.number + 1,
        )

    zero, unknown = jnp.int32(0), jnp.asarray(np.inf, real)
    mode = jnp.zeros(problem.shape, problem.proposal.dtype)
    found, fresh, _ = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(look, start, mode, zero)
    )
    state = _Progress(
        theta=jnp.clip(start, first, last),
        optimizer_state=None if optimizer is None else optimizer.init(init),
        pool=jax.tree.map(lambda x: jnp.stack([x] * kept_searches), fresh),
        mode=mode,
        predicted=-unknown,
        temperature=jnp.asarray(_FIRST_TEMPERATURE, real),
        best=(start, unknown, found.report),
        gain=unknown,
        settled=jnp.bool_(False),
        idle=zero,
        number=zero,
    )
    end = loops.while_loop(
        lambda now: ~now.settled & (now.idle < 2 * _IDLE_ROUNDS) & (now.number < max_rounds),
        one_round,
        state,
    )
    theta, log_m, report = end.best
    unfinished = report.ok & (end.gain > _UNFINISHED)
    report = Report(jnp.where(unfinished, Status.NOT_CONVERGED.value, report.status), report.facts)
    theta = unless_failed(report.ok, theta)
    return Tuning(
        unravel(theta), proposal_at(theta), unless_failed(report.ok, log_m), report.status
    ), report


def _explain(status: Status, facts: dict[str, Any]) -> str:
    if status == Status.NOT_CONVERGED:
        return (
            "tune_proposal ran out of rounds while log M was still falling. Start closer to the "
            "optimum, or give the optimizer a larger step."
        )
    return (
        f"tune_proposal found no usable parameters. At the last: {messages.explain(status, facts)}"
    )
