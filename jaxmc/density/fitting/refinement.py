"""Keep halving the panels that are furthest from the accuracy they need.

When the slots run out the work goes on as a count, by Knuth's estimate of the size of a tree
(1975): each unfinished panel follows one unfinished child, which stands for its sibling too. So a
table that is too small can tell how large it would have to be.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.cpu.kernels import stored
from jaxmc.density.fitting import cuts
from jaxmc.density.fitting.hidden_mass import Encloser
from jaxmc.density.fitting.mesh import NOISE_IN_ERROR, Mesh, Whole, audit, examine, first_mesh
from jaxmc.density.fitting.sizes import MOST_PANELS
from jaxmc.density.panels import Panels, rays_of
from jaxmc.density.rays import Rays
from jaxmc.formulas.dependence import has_borders
from jaxmc.formulas.target import Target
from jaxmc.runtime import loops

_LEAST_CUTS, _ROUNDS_TO_FILL = 16, 32
_SUSPECT, _NOISY = 1 / 4, 1 / 32  # Shares of the tolerance at which a panel is worth a second look.
_PATIENCE = 0.4  # The share of the slots that second looks may use up without a find.
_FRESH, _INACCURATE, _UNBOUNDED = 1e4, 1.0, 0.25  # Priorities. Second looks lie between the last.


class Refined(NamedTuple):
    """A mesh, and how its refinement ended.

    Attributes:
        needed: How many panels it has, or would have had with room for them.
        cut_short: Whether the slots ran out while second looks were still finding things.
    """

    mesh: Mesh
    needed: Array
    cut_short: Array


class _State(NamedTuple):
    """`followed` are the mesh's own panels until it is full, and then each stands for `weight`."""

    mesh: Mesh
    followed: Panels
    weight: Array
    priority: Array
    used: Array
    needed: Array
    fruitless: Array
    finds: Array
    cut_short: Array


def refine(
    target: Target, rays: Rays, tolerance: Array, slots: int, encloser: Encloser | None
) -> Refined:
    """A mesh that meets the tolerance if `slots` panels can. An `encloser` finds needles too."""
    count, broken = max(_LEAST_CUTS, slots // _ROUNDS_TO_FILL), has_borders(target.function)

    def priorities(mesh: Mesh, whole: Whole, patient: Array, size: int) -> Array:
        """Positive for the panels to halve: first new ones, then inaccurate, then doubtful."""
        found = audit(mesh, rays, whole, tolerance, size)
        # Until some mass has been seen, the highest bound stands for it.
        highest = jnp.max(mesh.suspected, where=mesh.suspected < np.inf, initial=-1e30)
        log_total = jnp.where(whole.log_total == -np.inf, highest, whole.log_total)
        # Halving a noisy panel averages over more nodes.
        doubt = jnp.fmax(
            mesh.suspected - log_total - jnp.log(_SUSPECT * tolerance),
            jnp.log(found.mass * mesh.noise.total / (_NOISY * tolerance)),
        )
        second_look = _INACCURATE - 1 / (2 + jnp.log1p(doubt.clip(0, 1e6)))
        second_look = jnp.where(mesh.suspected == np.inf, _UNBOUNDED, second_look)
        priority = jnp.where(
            found.excess > 1,
            _INACCURATE + jnp.log(found.excess).clip(max=1e3),
            jnp.where((doubt > 0) & patient, second_look, 0),
        )
        return jnp.where(mesh.fresh, _FRESH, jnp.where(mesh.stuck, 0, priority)).astype(jnp.float32)

    def halve(now: _State) -> _State:
        priority, chosen = lax.top_k(now.priority, count)
        parents, full = jax.tree.map(lambda x: x[chosen], now.followed), now.used >= slots
        # The last slots are kept for inaccurate panels, for as long as there are any. XLA
        # would make a whole sort of `top_k` if its result were sliced to find that out.
        scarce = (
            ~full & (now.used > (1 - _PATIENCE) * slots) & (jnp.max(now.priority) > _INACCURATE)
        )
        wanted = priority > jnp.where(scarce, _INACCURATE, 0)
        ray, near, far = parents
        if broken:
            noise = NOISE_IN_ERROR * now.mesh.noise.total[chosen]
            middle = cuts.at_a_break(target, rays_of(rays, parents), parents, noise, wanted)
        else:
            middle = cuts.middle(near, far)
        divides = wanted & (middle > near) & (middle < far)
        middle = jnp.where(divides, middle, far)
        children = Panels(jnp.tile(ray, 2), jnp.append(near, middle), jnp.append(middle, far))
        known = examine(target, rays, stored(children), encloser)
        known = known._replace(stuck=known.stuck | jnp.tile(~divides, 2))

        # Writes past the end are dropped.
        second = jnp.where(divides, now.used + jnp.cumsum(divides, dtype=jnp.int32) - 1, slots)
        first = jnp.where(wanted & ~full & (~divides | (second < slots)), chosen, slots)
        places = jnp.append(first, second)
        mesh = jax.tree.map(lambda old, new: old.at[places].set(new), now.mesh, known)
        whole, used = Whole.of(mesh, rays), now.used + jnp.sum(divides & ~full, dtype=jnp.int32)

        patient = now.fruitless < _PATIENCE * slots
        left, right = priorities(known, whole, patient, MOST_PANELS).reshape(2, count)
        looked = wanted & (priority < _INACCURATE)
        errors = audit(known, rays, whole, tolerance, slots).excess.reshape(2, count)
        found = jnp.any(looked & (errors > 1))
        finds = now.finds | found

        both = (left > 0) & (right > 0)
        leftward = jnp.where(both, _toss(middle), left > 0)
        followed = now.followed._replace(
            near=now.followed.near.at[chosen].set(jnp.where(leftward, near, middle)),
            far=now.followed.far.at[chosen].set(jnp.where(leftward, middle, far)),
        )
        onward = now.priority.at[chosen].set(
            jnp.where(divides, jnp.where(leftward, left, right), 0)
        )
        return _State(
            mesh=mesh,
            followed=loops.choose(full, followed, mesh.panels),
            weight=now.weight.at[chosen].multiply(jnp.where(both & full, 2, 1)),
            priority=jnp.where(full, onward, priorities(mesh, whole, patient, slots)),
            used=used,
            needed=now.needed + jnp.sum(divides * now.weight[chosen]),
            fruitless=jnp.where(found, 0, now.fruitless + jnp.sum(looked, dtype=jnp.int32)),
            finds=finds,
            cut_short=now.cut_short | (full & finds & patient),
        )

    mesh, no = first_mesh(rays, slots), jnp.bool_(False)
    used, priority = jnp.sum(mesh.fresh, dtype=jnp.int32), _FRESH * mesh.fresh.astype(jnp.float32)
    weight = jnp.ones(slots, jnp.float32)
    end = loops.while_loop(
        lambda now: (jnp.max(now.priority) > 0) & (now.needed < 4 * MOST_PANELS),
        halve,
        _State(mesh, mesh.panels, weight, priority, used, used * weight[0], 0 * used, no, no),
    )
    return Refined(end.mesh, end.needed, end.cut_short)


def _toss(x: Array) -> Array:
    """A coin that has nothing to do with the density: a hash of the bits of x."""
    bits = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32)
    return (bits ^ (bits >> 15)) * np.uint32(0x9E3779B9) >> 31 == 0
