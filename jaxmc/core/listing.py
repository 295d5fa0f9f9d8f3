"""A traced function as plain data, with its constants taken out.

A listing compares by value and holds none of the user's arrays or closures, so it can key a
cache. Running it under a trace gives a jaxpr again.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend import core

_CLOSED_OVER = (
    "A jax.custom_vjp function closes over a value that is being differentiated, for which its "
    "rule gives no derivative. Pass that value as an argument of the function."
)


@dataclass(frozen=True)
class Slot:
    """One of the constants that were taken out."""

    index: int


@dataclass(frozen=True)
class Fixed:
    """A constant that stays in the program."""

    key: Hashable
    value: Any = field(compare=False)


Operand = int | Slot | Fixed  # An int counts the inputs, and then the results of each step.


class Operation(Protocol):
    """What one step does."""

    def apply(self, run: "Run", *args: Any) -> Sequence[Any]:
        """The results."""


@dataclass(frozen=True)
class Listing:
    """A function from a flat list of arrays to another."""

    steps: tuple[tuple[Operation, tuple[Operand, ...]], ...]
    outputs: tuple[Operand, ...]

    def apply(self, run: "Run", *args: Any) -> list[Any]:
        """The results."""
        values = list(args)

        def read(operand: Operand) -> Any:
            if isinstance(operand, int):
                return values[operand]
            return run.constants[operand.index] if isinstance(operand, Slot) else operand.value

        for operation, operands in self.steps:
            values.extend(operation.apply(run, *map(read, operands)))
        return [read(operand) for operand in self.outputs]


@dataclass(frozen=True)
class Run:
    """What a listing runs with.

    Attributes:
        overrides: By the name of a primitive, a function (its `Bind`, *operands) to run instead.
        enclosing: The custom calls whose rules are running, outermost first.
        taken: None, or every branch is run, as under `vmap`, and this is whether it was chosen.
    """

    constants: Mapping[int, Any]
    overrides: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    enclosing: tuple["Custom", ...] = ()
    taken: Any = None


@dataclass(frozen=True)
class Bind:
    """A primitive, as it was traced."""

    primitive: core.Primitive
    key: Hashable
    params: dict[str, Any] = field(compare=False)
    context: Any

    def __call__(self, *args: Any) -> Any:
        """Bind the primitive."""
        with self.context.manager:
            return self.primitive.bind(*args, **self.primitive.get_bind_params(self.params))

    def apply(self, run: Run, *args: Any) -> Sequence[Any]:
        """The results."""
        result = run.overrides.get(self.primitive.name, Bind.__call__)(self, *args)
        return result if self.primitive.multiple_results else [result]


@dataclass(frozen=True)
class Switch:
    """`lax.switch`."""

    branches: tuple[Listing, ...]

    def apply(self, run: Run, *args: Any) -> Sequence[Any]:
        """The results."""
        if run.taken is not None:
            index = jnp.clip(args[0], 0, len(self.branches) - 1)
            cases = (
                branch.apply(replace(run, taken=run.taken & (index == i)), *args[1:])
                for i, branch in enumerate(self.branches)
            )
            return [lax.select_n(index, *each) for each in zip(*cases, strict=True)]
        branches = [lambda *x, branch=branch: branch.apply(run, *x) for branch in self.branches]
        return lax.switch(args[0], branches, *args[1:])


@dataclass(frozen=True)
class Scan:
    """`lax.scan`. Its operands are `fixed` constants, `carried` values, and the rows."""

    body: Listing
    fixed: int
    carried: int
    options: tuple[tuple[str, Any], ...]

    def apply(self, run: Run, *args: Any) -> Sequence[Any]:
        """The results."""

        def step(carry: Any, row: Any) -> Any:
            results = self.body.apply(run, *args[: self.fixed], *carry, *row)
            return results[: self.carried], results[self.carried :]

        end = self.fixed + self.carried
        carry, rows = lax.scan(step, list(args[self.fixed : end]), args[end:], **dict(self.options))
        return [*carry, *rows]


@dataclass(frozen=True)
class While:
    """`lax.while_loop`. The constants of the test and of the body come before the state."""

    test: Listing
    body: Listing
    for_test: int
    for_body: int

    def apply(self, run: Run, *args: Any) -> Sequence[Any]:
        """The results."""
        end = self.for_test + self.for_body

        def going(state: Any) -> Any:
            (test,) = self.test.apply(run, *args[: self.for_test], *state)
            return test & run.taken if isinstance(run.taken, jax.Array) else test

        return lax.while_loop(
            going,
            lambda state: self.body.apply(run, *args[self.for_test : end], *state),
            list(args[end:]),
        )


@dataclass(frozen=True)
class Checkpoint:
    """`jax.checkpoint`."""

    body: Listing
    policy: Any

    def apply(self, run: Run, *args: Any) -> Sequence[Any]:
        """The results."""
        return jax.checkpoint(lambda *x: self.body.apply(run, *x), policy=self.policy)(*args)


@dataclass(frozen=True)
class Custom:
    """A function with the user's own derivative.

    Attributes:
        rules: Positions of operands, and the derivative in them. It takes the operands, and then
            their tangents or the cotangents. It gives the results, and then their tangents or
            the cotangents.
        closed_over: How many of the first operands the function closes over.
        slots: The constants in use, which a rule must be given and cannot close over.
    """

    body: Listing
    rules: tuple[tuple[tuple[int, ...], Listing], ...]
    reverse: bool
    closed_over: int
    slots: tuple[int, ...]

    def apply(self, run: Run, *args: Any) -> Sequence[Any]:
        """The results."""
        outer = replace(run, constants={}, enclosing=(*run.enclosing, self))

        def call(listing: Listing, constants: Any, *args: Any) -> list[Any]:
            return [*map(jnp.asarray, listing.apply(replace(outer, constants=constants), *args))]

        constants = run.constants if run.enclosing else {i: run.constants[i] for i in self.slots}
        return (self._with_vjp if self.reverse else self._with_jvp)(call)(constants, args)

    def _with_jvp(self, call: Callable[..., list[Any]]) -> Callable[..., Any]:
        count = len(self.body.outputs)

        def rule(primals: Any, tangents: Any) -> Any:
            (constants, args), dots = primals, tangents[1]
            moving = [i for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]
            terms = []
            for places, listing in self.rules:
                if set(places) & set(moving):
                    given = (dots[i] if i in moving else zero_from_primal(args[i]) for i in places)
                    both = call(listing, constants, *args, *given)
                    terms.append((both[:count], both[count:]))
            for i in (i for i in moving if i < self.closed_over):  # The rule is silent on these.
                body = lambda x, i=i: call(self.body, constants, *args[:i], x, *args[i + 1 :])  # noqa: E731
                terms.append(jax.jvp(body, (args[i],), (dots[i],)))
            results: Any = terms[0][0] if terms else function(*primals)
            return results, [
                sum((term[1][i] for term in terms[1:]), terms[0][1][i])
                if terms and jnp.issubdtype(result.dtype, jnp.inexact)
                else zero_from_primal(result, symbolic_zeros=True)
                for i, result in enumerate(results)
            ]

        function: Any = jax.custom_jvp(lambda constants, args: call(self.body, constants, *args))
        function.defjvp(rule, symbolic_zeros=True)
        return function

    def _with_vjp(self, call: Callable[..., list[Any]]) -> Callable[..., Any]:
        count, ((places, listing),) = len(self.body.outputs), self.rules

        def forward(constants: Any, args: Any) -> Any:
            if any(arg.perturbed for arg in args[: self.closed_over]):
                raise TypeError(_CLOSED_OVER)
            constants, args = jax.custom_derivatives.custom_vjp_primal_tree_values(
                (constants, args)
            )
            zeros = map(zero_from_primal, call(self.body, constants, *args))
            return call(listing, constants, *args, *_inexact(zeros))[:count], (constants, args)

        def backward(saved: Any, cotangents: Any) -> Any:
            constants, args = saved
            given = [
                jnp.zeros(c.shape, c.dtype) if isinstance(c, SymbolicZero) else c
                for c in _inexact(cotangents)
            ]
            found = dict(zip(places, call(listing, constants, *args, *given)[count:], strict=True))
            return None, tuple(found.get(i) for i in range(len(args)))

        function = jax.custom_vjp(lambda constants, args: call(self.body, constants, *args))
        function.defvjp(forward, backward, symbolic_zeros=True)
        return function


@dataclass(frozen=True)
class Recursion:
    """A rule's call to the function that it belongs to, or to one further out."""

    depth: int

    def apply(self, run: Run, *args: Any) -> Sequence[Any]:
        """The results."""
        outer = replace(run, enclosing=run.enclosing[: self.depth])
        return run.enclosing[self.depth].apply(outer, *args)


def _inexact(values: Any) -> list[Any]:
    return [value for value in values if jnp.issubdtype(value.dtype, jnp.inexact)]
