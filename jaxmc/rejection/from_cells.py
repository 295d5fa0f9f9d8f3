"""Accept-reject under an envelope of cells."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.cpu.kernels import apart
from jaxmc.cpu.polynomials import log_positive
from jaxmc.formulas.target import Target
from jaxmc.proposals.cells.cell import Line
from jaxmc.proposals.cells.envelope import build_cells
from jaxmc.runtime import loops
from jaxmc.streams.attempt import Attempt
from jaxmc.streams.retry import as_they_are, retry_and_finish
from jaxmc.streams.stream import Stream
from jaxmc.variates import standard

_MOST_TRIALS = 2**14
_NOISE = 0.25  # A trial that finds log f further above its line shows that the bounds failed.


class Accepted(NamedTuple):
    """Draws, the trials that each took, the envelope's mass and the acceptance rate."""

    points: Array
    trials: Array
    log_m: Array
    rate: Array
    void: Array


def draw_from_cells(target: Target, hints: Array, stream: Stream, cuts: int) -> Accepted:
    """A draw for each lane. Whether that fails does not depend on the points that were accepted."""
    cells = build_cells(target, hints, cuts)
    blank = np.zeros((), np.result_type(target.real, np.complex64))
    attempt = Attempt(
        _trial, lambda outcome: outcome.imag == 0, blank, _MOST_TRIALS, elementwise=False
    )
    cells = cells._replace(shares=jnp.where(cells.usable, cells.shares, np.nan))
    given = (target, cells.lines, cells.shares)
    outcome = retry_and_finish(attempt, as_they_are, stream, given, None)[0]
    trials, void = outcome.imag, ~cells.usable | jnp.any(outcome.imag <= 0)
    return Accepted(outcome.real, trials.astype(jnp.int32), cells.log_mass, 1 / trials.mean(), void)


def _trial(stream: Stream, given: Any) -> Array:
    """The point, and as its imaginary part the trial's number: 0 if rejected, -1 at a fault."""
    target, lines, shares = given
    for_cell, for_height, for_place = stream.split(3)
    u = standard.uniform(for_cell, target.real)
    if shares.size <= 4:
        line = jax.tree.map(lambda x: x[0], lines)
        for i in range(1, shares.size):
            line = loops.choose(shares[i - 1] <= u, Line(*(x[i] for x in lines)), line)
    else:
        place = jnp.sum(shares[:-1] <= u[..., None], axis=-1)
        line = apart(jax.tree.map(lambda x: x[place], lines))
    x, height = line.invert(*standard.tails(for_place, target.real))
    x = jnp.clip(x, *target.reach)
    excess = target.unconfined(x) - height
    accepted = log_positive(standard.uniform(for_height, target.real)) < excess
    number = jnp.where(accepted, stream.trials[-1].astype(x.dtype) + 1, 0)
    return jax.lax.complex(x, jnp.where((excess < _NOISE) & (shares[-1] > 0), number, -1))
