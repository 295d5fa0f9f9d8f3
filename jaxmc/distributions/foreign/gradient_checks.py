"""How randomness and parameters flow through a sampler's jaxpr: smoothly, or through steps.

A comparison of a parameter with a random number is harmless if both also reach the draw smoothly,
as in a piecewise quantile function. If one does not, the sampler makes a discrete choice, and
autodiff misses how the parameter changes its odds.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxmc.runtime.walk import CALLS, scan_layout

# A parameter's position, or the place in the program at which a random number is made.
Label = int | tuple[int, ...]

_STEPS = ("floor", "ceil", "round", "sign")
_OWN_RULE = ("custom_jvp_call", "custom_vjp_call")
_RANDOM = ("bitcast_convert_type", "random_gamma")  # These make floats from keys or their bits.
_KEY: Label = ()


class _Flow(NamedTuple):
    """What a value depends on.

    Attributes:
        smooth: The labels that a derivative can follow.
        steps: For each step on the way, the labels that met there.
        loops: The labels that decide how often a random loop runs.
    """

    smooth: frozenset[Label] = frozenset()
    steps: frozenset[frozenset[Label]] = frozenset()
    loops: frozenset[Label] = frozenset()

    @property
    def labels(self) -> frozenset[Label]:
        return self.smooth.union(self.loops, *self.steps)

    def stepped(self) -> "_Flow":
        """After a step. One of the parameters alone is constant nearby, and so is forgotten."""
        met = self.smooth if _is_random(self.smooth) else self.labels
        return _Flow(steps=self.steps | ({met} if _is_random(met) else set()), loops=self.loops)


def hidden_parameters(
    sample: Callable[[Array, list[Any]], Array], parameters: list[Any]
) -> list[Any]:
    """Those in which autodiff of `sample(key, parameters)` would miss some of the derivative."""
    closed = jax.make_jaxpr(sample)(jax.eval_shape(lambda: jax.random.key(0)), parameters)
    inputs = [_Flow(steps=frozenset([frozenset([_KEY])]))]
    inputs += [_Flow(frozenset([i])) for i in range(len(parameters))]
    (draw,) = _follow(closed, inputs, ())
    hidden = draw.loops.union(*(met for met in draw.steps if not met - {_KEY} <= draw.smooth))
    return [parameter for i, parameter in enumerate(parameters) if i in hidden]


def _is_random(labels: frozenset[Label]) -> bool:
    return any(isinstance(label, tuple) for label in labels)


def _join(flows: Sequence[_Flow]) -> _Flow:
    return _Flow(*(frozenset().union(*parts) for parts in zip(_Flow(), *flows, strict=True)))


def _follow(closed: Any, inputs: Sequence[_Flow], place: tuple[int, ...]) -> list[_Flow]:
    jaxpr = getattr(closed, "jaxpr", closed)
    flows = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[_Flow]:
        return [_Flow() if isinstance(a, core.Literal) else flows.get(a, _Flow()) for a in atoms]

    for number, eqn in enumerate(jaxpr.eqns):
        results = _through(eqn, read(eqn.invars), (*place, number))
        for out, flow in zip(eqn.outvars, results, strict=True):
            real = jnp.issubdtype(getattr(out.aval, "dtype", bool), jnp.inexact)
            flows[out] = flow if real or not flow.smooth else flow.stepped()
    return read(jaxpr.outvars)


def _through(eqn: Any, inputs: list[_Flow], place: tuple[int, ...]) -> list[_Flow]:
    name, bodies = eqn.primitive.name, list(core.jaxprs_in_params(eqn.params))
    flow = _join(inputs)
    if name == "while":
        return _while(eqn, inputs, place)
    if name == "cond":
        branches = [_follow(body, inputs[1:], (*place, i)) for i, body in enumerate(bodies)]
        return [_join([inputs[0], *cases]) for cases in zip(*branches, strict=True)]
    if name == "scan":
        start, carried = scan_layout(eqn)
        return _settle(bodies[0], inputs, slice(start, start + carried), place)
    if name in _OWN_RULE:  # Its author answers for the derivative, as in TFP's gamma sampler.
        results = _follow(bodies[0], inputs, place)
        return [_join([flow, _Flow(result.smooth)]) for result in results]
    if name in CALLS and len(bodies) == 1:
        return _follow(bodies[0], inputs, place)
    if name in _RANDOM and _KEY in flow.labels and not _is_random(flow.smooth):
        flow = flow._replace(smooth=flow.smooth | {place})
    elif name in _STEPS:
        flow = flow.stepped()
    elif name == "stop_gradient":
        flow = _Flow(steps=flow.steps | {flow.smooth}, loops=flow.loops)
    return [flow] * len(eqn.outvars)


def _while(eqn: Any, inputs: list[_Flow], place: tuple[int, ...]) -> list[_Flow]:
    for_test, for_body = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    state = _settle(eqn.params["body_jaxpr"], inputs[for_test:], slice(for_body, None), (*place, 0))
    (test,) = _follow(eqn.params["cond_jaxpr"], [*inputs[:for_test], *state], (*place, 1))
    return [_join([flow, _Flow(loops=test.labels)]) for flow in state]


def _settle(body: Any, inputs: list[_Flow], carried: slice, place: tuple[int, ...]) -> list[_Flow]:
    """The outputs of a loop's body, once feeding them back adds nothing."""
    inputs = list(inputs)
    while True:
        outputs = _follow(body, inputs, place)
        state = [_join(pair) for pair in zip(inputs[carried], outputs, strict=False)]
        if state == inputs[carried]:
            return state + outputs[len(state) :]
        inputs[carried] = state
