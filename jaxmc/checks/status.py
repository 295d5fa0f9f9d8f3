"""How a method that fails while running says so: a status, and on request an exception."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.checks.abort import abort
from jaxmc.checks.tracers import is_traced

Result = TypeVar("Result")


class Status(enum.IntEnum):
    """Why a method failed. A result's `status` is an integer array with one of these values.

    Attributes:
        OK: It did not fail.
        UNBOUNDED: No envelope constant exists, or the integral of the density is infinite.
        ENVELOPE_VIOLATED: A trial found the density above the envelope.
        MAX_TRIALS: A draw was not accepted within `max_trials`.
        INVALID_DENSITY: The log-density is NaN or +inf in the support, or -inf everywhere.
        NOT_CONVERGED: The promised accuracy was not reached.
        INVALID_ARGUMENT: A traced argument is invalid: a parameter of the proposal, `log_m`,
            or a support that is empty or that the proposal does not cover.
        NOISY_DENSITY: Rounding, overflow or underflow in the log-density is enough to bend the law.

    >>> envelope = jaxmc.find_envelope(jaxmc.Cauchy(), jaxmc.Normal(), throw=False)
    >>> envelope.status == jaxmc.Status.UNBOUNDED
    Array(True, dtype=bool)
    """

    OK = 0
    UNBOUNDED = 1
    ENVELOPE_VIOLATED = 2
    MAX_TRIALS = 3
    INVALID_DENSITY = 4
    NOT_CONVERGED = 5
    INVALID_ARGUMENT = 6
    NOISY_DENSITY = 7


class SamplingError(RuntimeError):
    """A method failed while running. The message gives the cause, the numbers and the cure.

    Attributes:
        status: The `Status` that `throw=False` would have returned.
    """

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Report:
    """A status, with the numbers that its message quotes."""

    status: Array
    facts: dict[str, Any]

    @property
    def ok(self) -> Array:
        """Whether nothing failed."""
        return self.status == Status.OK.value

    def condensed(self) -> "Report":
        """Of a batch of reports: every status, but only the facts of the first that failed."""
        size, failed = len(self.status), ~self.ok
        failed = jnp.any(failed, tuple(range(1, failed.ndim)))
        first = jnp.min(jnp.where(failed, jnp.arange(size, dtype=jnp.int32), size - 1))
        return Report(self.status, jax.tree.map(lambda x: x[first], self.facts))

    def then(self, later: "Report") -> "Report":
        """The first failure of two steps."""
        facts = {**later.facts, **self.facts}
        for name in self.facts.keys() & later.facts.keys():
            facts[name] = jnp.where(self.ok, later.facts[name], self.facts[name])
        return Report(jnp.where(self.ok, later.status, self.status), facts)


Explain = Callable[[Status, dict[str, Any]], str]


def first_failure(*cases: tuple[ArrayLike, Status]) -> Array:
    """The status of the first case whose condition holds, else OK."""
    status = jnp.int32(Status.OK.value)
    for condition, reason in reversed(cases):
        status = jnp.where(condition, jnp.int32(reason.value), status)
    return status


def missing(dtype: Any) -> Array:
    """What stands for a value that could not be computed: NaN, or -1 for integers."""
    return jnp.asarray(np.nan if jnp.issubdtype(dtype, jnp.inexact) else -1).astype(dtype)


def unless_failed(ok: ArrayLike, values: Array) -> Array:
    """`values` where `ok`, whose axes are their leading ones, and `missing` elsewhere."""
    ok = jnp.asarray(ok)
    ok = ok.reshape(ok.shape + (1,) * (values.ndim - ok.ndim))
    return jnp.where(ok, values, missing(values.dtype))


def enforce(result: Result, report: Report, explain: Explain, throw: bool) -> Result:
    """Return `result`, unless `throw` is set and the report tells of a failure.

    `explain` is a module's function, or a `functools.partial` of one with plain arguments.
    """
    if not isinstance(throw, bool | np.bool_):
        raise TypeError(f"throw must be True or False, but it is {throw!r}.")
    if not throw:
        return result
    if not is_traced(report.status) and int(report.status) == Status.OK:
        return result
    report = lax.stop_gradient(report)
    if not is_traced(report):
        _raise_first(explain, report)
    passed = _checker(explain)(jax.tree.map(jnp.asarray, report))
    # Every output depends on the check, so the compiler cannot drop it as dead code.
    return jax.tree.map(lambda x: jnp.where(passed, x, jnp.zeros_like(x)), result)


def _checker(explain: Explain) -> Callable[[Report], Array]:
    """A traceable check of a condensed report, which calls the host only upon a failure."""

    @jax.jit  # Its constants stay inside, where the `vmap` of a `cond` cannot map them.
    def raise_on_host(report: Report) -> Array:
        function, given = getattr(explain, "func", explain), getattr(explain, "args", ())
        name = f"{function.__module__}.{function.__qualname__}{given}"
        return abort(lambda report: _raise_first(explain, report), name, report)

    @jax.custom_batching.custom_vmap
    def check(report: Report) -> Array:
        return lax.cond(jnp.all(report.ok), lambda _: jnp.bool_(True), raise_on_host, report)

    @check.def_vmap
    def check_batch(size: int, batched: Any, report: Report) -> tuple[Array, bool]:
        # One check of all, since `vmap` would turn the `cond` into a call on every success too.
        def spread(x: Array, is_batched: bool) -> Array:
            return x if is_batched else jnp.broadcast_to(x, (size, *x.shape))

        if size == 0:
            return jnp.bool_(True), False
        return check(jax.tree.map(spread, report, batched[0]).condensed()), False

    return check


def _raise_first(explain: Explain, report: Report) -> NoReturn:
    statuses = np.asarray(report.status).ravel()
    failed = np.flatnonzero(statuses != Status.OK)
    status = Status(int(statuses[failed[0]]))
    facts = jax.tree.map(lambda x: np.asarray(x)[()], report.facts)
    message = _explain_noise(facts) if status == Status.NOISY_DENSITY else explain(status, facts)
    if statuses.size > 1:
        message += (
            f" This is element {failed[0]} of a batch in which {failed.size} failed. vmap also "
            "runs the branch of a cond that an element does not take, and a while_loop that it "
            "has left: in those, pass throw=False and read `status`."
        )
    raise SamplingError(f"{message} [{status.name}]", status)


def _explain_noise(facts: dict[str, Any]) -> str:
    """Every method says this in the same words."""
    noise = facts["noise"]
    cure = "" if noise.dtype == np.float64 else ", or enable x64"
    if facts["of_range"] > noise / 2:
        return (
            f"A value inside the log-density overflows or underflows {noise.dtype} where the law "
            f"has mass, which puts log f out by about {noise:.2g} there. Divide x by its scale "
            f"before taking powers, and add logarithms in place of multiplying densities{cure}."
        )
    effect = "is enough to bend the law"
    if "u_error" in facts:
        effect = f"bends the law: its u-error is {facts['u_error']:.2g}, above the tolerance"
    return (
        f"Rounding in {noise.dtype} puts noise of about {noise:.2g} into the log-density, which "
        f"{effect}. Centre the formula, by subtracting from each large term its "
        f"value near the mode before it is rounded, as in k * log1p((x - m) / m){cure}."
    )
