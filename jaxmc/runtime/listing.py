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
from jax.extend import core


@dataclass(frozen=True)
class Slot:
    """One of the constants that were taken out, and its dtype if it was taken out as another."""

    index: int
    dtype: Any = None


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
            if isinstance(operand, Fixed):
                return operand.value
            value = run.constants[operand.index]
            return value if operand.dtype is None else jnp.asarray(value).astype(operand.dtype)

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
    enclosing: tuple[Operation, ...] = ()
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


def as_arrays(values: Any) -> list[jax.Array]:
    """JAX arrays. Unlike `jnp.asarray`, this keeps 64 bits that a local `enable_x64` has given."""
    return [value if isinstance(value, jax.Array) else lax.stage(value) for value in values]


def whole(eqn: core.JaxprEqn, key: Hashable) -> Bind:
    """An equation that is not opened."""
    return Bind(eqn.primitive, key, eqn.params, eqn.ctx)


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
