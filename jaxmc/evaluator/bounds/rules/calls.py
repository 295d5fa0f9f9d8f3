"""Calls to functions that are bounded as a whole, because their operations bound them loosely.

The name of a call only says which function to compare it with. A call that is not that function,
operation for operation, is bounded one operation at a time like any other.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.scipy import special

from jaxmc.base.checks.arguments import Shape
from jaxmc.base.jaxprs import AnyJaxpr
from jaxmc.base.numerics import series
from jaxmc.evaluator.bounds import operations as ops
from jaxmc.evaluator.bounds.operations import Enclosure, Operand
from jaxmc.evaluator.bounds.rules import interpolation, matching, tables
from jaxmc.evaluator.bounds.rules.functions import FUNCTIONS
from jaxmc.evaluator.bounds.rules.integers import convert

Result = TypeVar("Result")
Rule = Callable[..., Enclosure | None]  # It gives None if it does not apply to its arguments.
Form = tuple[Callable[..., Array], Rule]  # One way to call a function, and the rule for it.


class _Known(NamedTuple):
    """A function that is bounded as a whole.

    Attributes:
        forms: The ways in which it may have been called, each with its rule.
        shape_of: From the shapes of the arguments to that of the result.
        in_logs: Whether the rules bound the log of the function.
    """

    forms: list[Form]
    shape_of: Callable[..., Shape] = np.broadcast_shapes
    in_logs: bool = False


def _on_reals(fn: Callable[..., Array], rule: Rule) -> Form:
    """A form whose rule first converts all arguments to one floating-point type."""

    def promoted(*inputs: Operand) -> Enclosure | None:
        real = jnp.result_type(*(ops.lift(a).range.low for a in inputs), float)
        return rule(*(convert(ops.lift(a), real) for a in inputs))

    return fn, promoted


def _logaddexp(a: Enclosure, b: Enclosure) -> Enclosure:
    pair = ops.rearrange(lambda *terms: jnp.stack(jnp.broadcast_arrays(*terms)), a, b)
    return ops.log_sum_exp(pair, (0,))


def _log_ndtr(a: Enclosure) -> Enclosure:
    return ops.apply(FUNCTIONS["log_ndtr"], a)


def _betaln(a: Enclosure, b: Enclosure) -> Enclosure:
    first, second, both = (ops.apply(FUNCTIONS["lgamma"], x) for x in (a, b, ops.add(a, b)))
    return ops.subtract(ops.add(first, second), both)


def _of_a_table(x: Shape, *tables: Shape) -> Shape:
    """The shape of the result of looking x up in tables, which must be vectors."""
    if any(len(table) != 1 for table in tables):
        raise ValueError("A table has one axis.")
    return x


def _search_forms() -> _Known:
    def form(method: str, side: str) -> Form:
        find = functools.partial(jnp.searchsorted, side=side, method=method)
        return find, lambda knots, x: tables.search(find, ops.lift(knots), ops.lift(x))

    options = itertools.product(("scan", "compare_all", "sort"), ("left", "right"))
    return _Known(list(itertools.starmap(form, options)), lambda knots, x: _of_a_table(x, knots))


def _interp_forms(extra: int) -> _Known:
    """The forms of `jnp.interp` in which `extra` of `left`, `right` and `period` are arrays.

    Among the options, `...` stands for one that the call passes as an array.
    """

    def filled(fn: Callable[..., Result], options: tuple[object, ...]) -> Callable[..., Result]:
        def call(x: Operand, xp: Operand, fp: Operand, *given: Operand) -> Result:
            rest = iter(given)
            return fn(x, xp, fp, *(next(rest) if option is ... else option for option in options))

        return call

    ends = (None, ..., "extrapolate")
    forms = [
        (filled(jnp.interp, options), filled(interpolation.interp, options))
        for options in itertools.product(ends, ends, (None, ...))
        if options.count(...) == extra
    ]
    return _Known(forms, lambda x, xp, fp, *_: _of_a_table(x, xp, fp))


# By name and number of arguments. From JAX 0.12 `sinc` rounds its argument, and the last three
# work on the bits of a float.
_KNOWN = {
    ("logaddexp", 2): _Known([_on_reals(jnp.logaddexp, _logaddexp)]),
    ("log_weighted_sum", 2): _Known(
        [_on_reals(series.log_weighted_sum, lambda a, b: ops.log_weighted_sum(a, b, (0,)))],
        lambda *shapes: np.broadcast_shapes(*shapes)[1:],
    ),
    ("searchsorted", 2): _search_forms(),
    **{("interp", 3 + extra): _interp_forms(extra) for extra in range(4)},
    ("sinc", 1): _Known([_on_reals(jnp.sinc, functools.partial(ops.apply, FUNCTIONS["sinc"]))]),
    ("log_ndtr", 1): _Known([_on_reals(special.log_ndtr, _log_ndtr)]),
    ("ndtr", 1): _Known([_on_reals(special.ndtr, _log_ndtr)], in_logs=True),
    ("betaln", 2): _Known([_on_reals(special.betaln, _betaln)]),
}


def _name(eqn: core.JaxprEqn) -> tuple[str, int]:
    return str(eqn.params.get("name")).lstrip("_"), len(eqn.invars)


def may_be_known(eqn: Any) -> bool:
    """Whether a call has the name of one of the functions above, and real arguments."""
    return _name(eqn) in _KNOWN and not any(x.aval.dtype.kind == "c" for x in eqn.invars)


@functools.lru_cache(256)
def _match(body: AnyJaxpr, name: tuple[str, int]) -> tuple[int, matching.Maps] | None:
    """The number of the form that a body takes, and the `vmap`s around it, or None."""
    return matching.match(body, [fn for fn, _ in _KNOWN[name].forms], _KNOWN[name].shape_of)


def enclose_call(eqn: Any, body: AnyJaxpr, inputs: list[Operand]) -> list[Enclosure]:
    """For a call that `may_be_known`: [result], [result, its log], or [] if no rule fits."""
    known, match = _KNOWN[_name(eqn)], _match(body, _name(eqn))
    if match is None:
        return []
    found = matching.mapped(known.forms[match[0]][1], match[1])(*jax.tree.map(jnp.asarray, inputs))
    if found is None:
        return []
    results = [ops.apply(FUNCTIONS["exp"], found), found] if known.in_logs else [found]
    return [convert(result, eqn.outvars[0].aval.dtype) for result in results]
