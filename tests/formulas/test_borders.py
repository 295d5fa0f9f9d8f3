"""Margins: where the borders of a function's steps are, however the steps are written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

from jaxmc.formulas.borders import margins
from jaxmc.formulas.dependence import has_borders, has_hidden_borders, jumps_can_move
from jaxmc.formulas.staging import stage

HEIGHTS, OFFSETS = np.float32([1, 3, 2, 5]), np.float32([-1, 0, 1])

# Each has a border at x = 2t.
STEPS = {
    "product": lambda t, x: (x > 2 * t) * 1.0,
    "heaviside": lambda t, x: jnp.heaviside(x - 2 * t, 0.5),
    "floor": lambda t, x: jnp.floor(x - 2 * t),
    "round": lambda t, x: jnp.round(x - 2 * t + 0.5),
    "remainder": lambda t, x: (x - 2 * t) % 1.0,
    "index": lambda t, x: jnp.asarray(HEIGHTS)[(x - 2 * t + 1).astype(int)],
    "signbit": lambda t, x: jnp.copysign(1.0, x - 2 * t),
    "searchsorted": lambda t, x: jnp.searchsorted(OFFSETS + 2 * t, x),
    "sorted search": lambda t, x: jnp.searchsorted(OFFSETS + 2 * t, x, method="sort"),
    "argmin": lambda t, x: jnp.argmin(jnp.stack([x, 2 * t, 9.0])),
    "top_k": lambda t, x: lax.top_k(jnp.stack([x, 2 * t, 9.0]), 2)[1],
    "plateau": lambda t, x: jnp.maximum(x - 2 * t, 0) == 0,
    "quotient": lambda t, x: (x - 2 * t) / jnp.abs(x - 2 * t),
    "angle": lambda t, x: jnp.arctan2(x - 2 * t, -1.0),
    "cond": lambda t, x: lax.cond(x > -5, lambda: jnp.sign(x - 2 * t), lambda: 0.0),
    "scan": lambda t, x: lax.scan(lambda c, _: (c + t + 1, x > c), t - 1, length=2)[1],
    "beside NaN": lambda t, x: (x > 2 * t) & (jnp.sqrt(t - x - 1) > 1),
}


def staged(fn, t):
    result = stage(Partial(fn, jnp.float32(t)), jnp.float32(0), name="fn")
    return result, [i == len(result.captured) - 1 for i in range(len(result.captured))]


@pytest.mark.parametrize("name", STEPS)
def test_a_margin_gives_the_place_and_the_velocity_of_a_border(name):
    assert jumps_can_move(*staged(STEPS[name], 0.0))

    @jax.jit
    def nearest(t, x):
        def at(t, x):
            fn, perturbed = staged(STEPS[name], t)
            g, moving = margins(fn, x, perturbed)
            return g[moving]

        g, slope = jax.jvp(lambda x: at(t, x), (x,), (jnp.float32(1),))
        entry = jnp.nanargmin(jnp.abs(g / slope))
        g_t, g_x = jax.grad(lambda t, x: at(t, x)[entry], (0, 1))(t, x)
        return x - g[entry] / g_x, -g_t / g_x

    for t in np.float32([0, 0.3]):
        np.testing.assert_allclose(nearest(t, 2 * t + np.float32(0.01)), [2 * t, 2], atol=1e-5)


def test_what_the_program_alone_tells():
    def count(t, x):
        return lax.while_loop(lambda n: n * t < x, lambda n: n + 1, 0.0)

    assert has_hidden_borders(*staged(count, 1.0))
    assert not has_hidden_borders(*staged(STEPS["scan"], 1.0))
    assert not has_borders(staged(lambda t, x: jnp.logaddexp(x, t) * (t > 0), 1.0)[0])
    fixed, perturbed = staged(lambda t, x: t * (x > 1), 1.0)
    assert has_borders(fixed)
    assert not jumps_can_move(fixed, perturbed)
    assert not margins(fixed, jnp.float32(0), perturbed)[1].any()
