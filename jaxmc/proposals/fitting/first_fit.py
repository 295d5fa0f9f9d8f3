"""A first mixture: a component at each mode that climbers from many starts reach."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.proposals.fitting.box import outside
from jaxmc.proposals.fitting.landscape import Landscape
from jaxmc.proposals.fitting.lowering import SAFETY
from jaxmc.proposals.fitting.mixture import EXACT, Mixture, triangular
from jaxmc.proposals.fitting.modes import Modes, climb, distinct
from jaxmc.runtime import loops
from jaxmc.streams.stream import Stream
from jaxmc.variates import standard

_RADII = np.array([1, 1, 2, 2, 4, 8, 16, 64])  # For pairs of starts on opposite sides.
_NEGLIGIBLE = 14.0  # A mode with exp(-this) of the heaviest one's mass gets no component.
_FIRST_DF, _JITTER = 60.0, 0.2
_SHARP_BEND = 1 / 16  # Of a deviation.


class Start(NamedTuple):
    """A map onto the box, a mixture, and the modes: columns, padded with the heaviest."""

    softness: Array
    mixture: Mixture
    modes: Array


def first_fits(land: Landscape, starts: Array, components: int, stream: Stream) -> Start:
    """With a leading axis: one fit, or for a box two, with its curved map and with its bent one.

    The first climbers start around the user's points, and the next around the best mode, at
    distances in its own units.
    """
    size, real = starts.shape[1], starts.dtype
    pairs = len(_RADII) if size <= 16 else max(128 // size, 1)
    radii = _RADII[:: len(_RADII) // pairs][:pairs].astype(real)
    origins = outside(land.box, starts.T).T
    count, rounds = len(starts) + 2 * pairs, 2 if land.box is None else 3
    typical = jnp.where(origins[0] == 0, 1, jnp.abs(origins[0]))
    unit = typical if land.box is None else jnp.where(land.box.is_bounded[:, 0], 1, typical)

    def next_round(before: Modes, number: Array) -> tuple[Modes, Any]:
        centre, frame = before.z[0], before.frame[0]
        noise = (
            standard.normal(stream.at_trial(number).expand((pairs, size)), real) * radii[:, None]
        )
        offsets = jnp.matmul(jnp.vstack([noise, -noise]), frame.T, precision=EXACT)
        places = jnp.vstack([origins, centre + jnp.where(number == 0, 1, 3) * offsets])
        softness = jnp.zeros((size, 1), real)
        if land.box is not None:  # Climb again from the modes, in the user's own coordinates.
            box, bent = land.box, number == 2
            x, log_slopes = box.inside(before.z.T)
            x_frame = jnp.exp(log_slopes[:, :1]) * frame
            deviation = jnp.max(jnp.abs(x_frame), axis=1, keepdims=True)
            softness = jnp.where(
                bent, jnp.fmin(_SHARP_BEND * deviation, (box.high - box.low) / 80), 0
            )
            places = jnp.where(bent, x.T, places)
            frame = jnp.where(bent, x_frame, frame)
        found = climb(land.bent(softness), places, frame)
        # The second round adds to the modes of the first. The others stand alone.
        earlier = before._replace(height=jnp.where(number == 1, before.height, -np.inf))
        pooled = jax.tree.map(lambda *x: jnp.concatenate(x), found, earlier)
        mass = distinct(pooled)
        order = jnp.argsort(-mass)[:count]
        kept = jax.tree.map(lambda x: x[order], pooled)
        return kept, (kept, mass[order], softness)

    frames = jnp.broadcast_to(jnp.diag(unit), (count, size, size))
    blank = Modes(
        origins[0] + 0 * frames[:, 0], frames, jnp.zeros(count, real), jnp.zeros(count, bool)
    )
    results = loops.scan(next_round, blank, jnp.arange(rounds))[1]
    modes, mass, softness = jax.tree.map(lambda x: x[1:], results)
    mass = jnp.where(mass > mass[:, :1] - _NEGLIGIBLE, mass, -np.inf)
    jitter = standard.normal(stream.split(3)[2].expand((components, size)), real)
    mixtures = jax.lax.map(lambda x: _at_modes(x[0], x[1], jitter), (modes, mass))
    places = jnp.where(mass[..., None] > -np.inf, modes.z, modes.z[:, :1])
    return Start(softness, mixtures, places.mT)


def _at_modes(modes: Modes, mass: Array, jitter: Array) -> Mixture:
    """The modes, heaviest first, take turns at the components. The last is wide."""
    slots, found = jnp.arange(len(jitter)), jnp.maximum(jnp.sum(mass > -np.inf), 1)
    chosen = (slots % found).at[-1].set(0)
    copies = jnp.sum(chosen[:-1] == chosen[:, None], axis=1).astype(mass.dtype)
    shares = jax.nn.log_softmax(jnp.nan_to_num(mass[chosen] - jnp.log(copies))[:-1])
    root = triangular(modes.frame[chosen])
    # Copies of one mode differ a little, or they would stay alike.
    shift = (
        jnp.einsum("kij,kj->ki", root, jitter, precision=EXACT) * _JITTER / jitter.shape[1] ** 0.5
    )
    return Mixture.of(
        jnp.append(shares + np.log1p(-SAFETY).item(), np.log(SAFETY).item()),
        jnp.full(len(slots), _FIRST_DF, mass.dtype).at[-1].set(1),
        modes.z[chosen] + jnp.where((slots >= found)[:, None], shift, 0),
        root.at[-1].multiply(2),
    )
