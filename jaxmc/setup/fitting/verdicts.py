"""Why a density of many numbers could not be drawn from, and the message that says so."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.base.checks.printing import show
from jaxmc.base.checks.status import Report, Status

_MOST_SHOWN = 12  # Coordinates of a point.
MOST_TRIALS = 100_000  # Per draw. No default `max_trials` is larger, and no message suggests more.


class Cause(enum.IntEnum):
    """Why a fit or a run failed. Several causes may share a `Status`."""

    NONE = 0
    EMPTY_SUPPORT = 1
    NO_MASS = 2  # The search found no point with a positive density.
    FLAW = 3  # A NaN or +inf lies beside the mass.
    ENDLESS = 4  # The density does not fall along some ray.
    THIN = 5  # A ridge is too narrow for the floats.
    BEYOND_FLOATS = 6  # Mass lies where the floats end.
    DISAGREEMENT = 7  # Independent searches found different modes.
    ADRIFT = 8  # The proposal kept widening.
    HOPELESS = 9  # Too few trials are accepted.
    TOO_FEW_COMPONENTS = 10


_STATUS = {
    Cause.EMPTY_SUPPORT: Status.INVALID_ARGUMENT,
    Cause.NO_MASS: Status.INVALID_DENSITY,
    Cause.FLAW: Status.INVALID_DENSITY,
    Cause.ENDLESS: Status.UNBOUNDED,
    Cause.HOPELESS: Status.MAX_TRIALS,
    Cause.TOO_FEW_COMPONENTS: Status.MAX_TRIALS,
}


def first_of(
    *cases: tuple[ArrayLike, Cause],
    x: Array,
    way: Array | None = None,
    log_f: ArrayLike = 0.0,
    amount: ArrayLike = 0.0,
) -> Report:
    """The report of the first case whose condition holds.

    Args:
        x: The point that its message shows, and `log_f` the log-density there.
        way: A direction.
        amount: A share of the mass, an acceptance rate or a count.
    """
    status = cause = jnp.int32(0)
    for condition, each in reversed(cases):
        status = jnp.where(condition, _STATUS.get(each, Status.NOT_CONVERGED).value, status)
        cause = jnp.where(condition, each.value, cause)
    numbers = {"log_f": jnp.asarray(log_f, x.dtype), "amount": jnp.asarray(amount, x.dtype)}
    way = jnp.zeros_like(x) if way is None else way
    return Report(status, {"cause": cause, "x": x, "way": way, **numbers})


class Wording(NamedTuple):
    """What a message needs besides a report's facts.

    Attributes:
        names: Of the entries of the user's point.
        axes: Of the coordinates in which the fit works.
        family: That of the proposal.
        in_float64: Whether the formula is sound in float64 where it failed, if that is known.
    """

    names: tuple[str, ...]
    axes: tuple[str, ...]
    family: str
    in_float64: bool | None = None


def explain(wording: Wording, status: Status, facts: dict[str, Any]) -> str:
    """The message for a failed fit or draw."""
    x, way, amount = facts["x"], np.nan_to_num(facts["way"]), float(facts["amount"])
    entries = [f"{name} = {show(value)}" for name, value in zip(wording.names, x, strict=True)]
    point = f"({', '.join(entries[:_MOST_SHOWN])}{', ...' * (len(entries) > _MOST_SHOWN)})"
    way = way / (np.max(np.abs(way)) or 1)
    leading = [i for i in sorted(np.argsort(-np.abs(way))[:6]) if abs(way[i]) > 1e-3]
    direction = ", ".join(f"{wording.axes[i]}: {way[i]:.2g}" for i in leading)
    or_x64 = "" if x.dtype == np.float64 else ", or enable x64"
    family = wording.family.split()[0]
    cure = 'For a hierarchy, a funnel or a curved ridge, pass family="flow".'
    if family == "flow":
        cure = f"If a hierarchy's scale may be near zero, write it in non-centred form{or_x64}."
    match facts["cause"]:
        case Cause.EMPTY_SUPPORT:
            return "A traced argument is invalid: the support is empty, or effort is not positive."
        case Cause.NO_MASS:
            value = (
                "zero" if facts["log_f"] == -np.inf else f"not valid: its log is {facts['log_f']}"
            )
            return (
                f"At the start, {point}, the density is {value}, and the search found no point at "
                "which it is positive. Pass such a point as init=."
            )
        case Cause.FLAW:
            return (
                f"The log-density is {facts['log_f']} at {point}, inside the support and next to "
                f"its mass. {_cure_for_flaw(wording.in_float64, x.dtype)}"
            )
        case Cause.ENDLESS:
            return (
                f"The integral of the density is infinite, as far as {x.dtype} can tell: it does "
                f"not fall off in the direction ({direction}). Give those parameters a proper "
                "prior."
            )
        case Cause.THIN:
            return (
                f"The fit failed: at {point} the density has a ridge or a spike that is too narrow "
                f"for {x.dtype} to follow. Choose parameters that are less tightly tied{or_x64}."
            )
        case Cause.BEYOND_FLOATS:
            where = f", in the direction ({direction})" if direction else f", as at {point}"
            return (
                f"About {min(amount, 1):.2g} of the mass lies beyond what {x.dtype} can hold"
                f"{where}. Write the density of a logarithm, such as that of the distance from an "
                f"end{or_x64}."
            )
        case Cause.DISAGREEMENT:
            return (
                f"Independent searches do not agree on the modes: {amount:.2g} of the mass lies in "
                f"modes that only one of them found, such as that at {point}, so others may be "
                "missing. Pass a greater effort=, or a list with a point in each mode as init=."
            )
        case Cause.ADRIFT:
            return (
                f"The fit failed: the proposal spread without end in the direction ({direction}), "
                "where the density itself was not seen to stay level. Check that those parameters "
                f"have proper priors. {cure}"
            )
        case Cause.TOO_FEW_COMPONENTS:
            return (
                f"The density has {amount:.0f} or more modes, and the proposal has too few "
                f"components to cover them. Pass components={amount:.0f} or more."
            )
    if amount > 1 / MOST_TRIALS:
        cure += f" To wait for {1 / amount:.0f} or more trials a draw, pass a larger max_trials=."
    return (
        f"Rejection is hopeless within the limit on trials: the {family} reached an acceptance "
        f"rate of {amount:.2g}. {cure} For weighted draws from such a fit, call\n"
        f'  fit = jaxmc.fit_proposal(key, log_density, init, support=support, family="{family}")\n'
        "  draws = jaxmc.importance_sample(key, log_density, fit.proposal, n)\n"
        "and check draws.pareto_k. If that is over 0.7, use a Markov chain from BlackJAX."
    )


def _cure_for_flaw(in_float64: bool | None, real: np.dtype) -> str:
    usual = "Return -inf where the density is zero, or pass a narrower support="
    if in_float64:
        return f"It is finite there in float64, so {real} is the cause: enable x64."
    if in_float64 is None and real != np.float64:
        return f"{usual}. If rounding or overflow is the cause, as in a factorisation, enable x64."
    return f"{usual}."
