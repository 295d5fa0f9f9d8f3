"""Checks on the arrays of a table. Each error names the place."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.checks import arguments
from jaxmc.checks.tracers import is_traced
from jaxmc.distributions.parameters import REAL, check
from jaxmc.distributions.weights import WEIGHTS

_NEGLIGIBLE = 1e-6  # The share of the mass that rounding may remove with the cells that hold it.
_SMALL = 2.0**-60  # Below a largest height of this size, the ones that underflow could matter.


def as_vector(value: Any, name: str, least: int) -> Any:
    """A real array with at least `least` entries along its last axis."""
    array = arguments.as_real(value, name)
    if array.ndim == 0 or array.shape[-1] < least:
        raise ValueError(
            f"{name} must have {least} or more entries along its last axis, but has shape "
            f"{array.shape}."
        )
    return array


def checked_knots(knots: Any, name: str, dtype: np.dtype) -> Any:
    """Finite points in increasing order, which may repeat, as `dtype`."""
    rounded = arguments.cast(knots, dtype)
    if not is_traced(knots):
        given = np.asarray(knots)
        check(REAL, name, given, np.asarray(rounded))
        falls = given[..., 1:] < given[..., :-1]
        if falls.any():
            *row, i = np.argwhere(falls)[0]
            raise ValueError(
                f"{name} must be in increasing order, but {given[*row, i + 1]} at index "
                f"{_index(*row, i + 1)} comes after {given[*row, i]}. Sort the table."
            )
    return rounded


def checked_heights(heights: Any, name: str, dtype: np.dtype, rank: int) -> Any:
    """Weights over the last `rank` axes, as `dtype`, rescaled if they are beyond its range."""
    if is_traced(heights):
        return arguments.cast(heights, dtype)
    given, info = np.asarray(heights).astype(np.float64), np.finfo(dtype)
    arguments.require(WEIGHTS.holds(given), name, WEIGHTS.text, heights)
    top = given.max(tuple(range(-rank, 0)))
    arguments.require(top > 0, f"The largest of {name}", "above 0", top)
    top = top.reshape(top.shape + (1,) * rank)
    lost = (top > float(info.max)) | ((given > 0) & (given < float(info.tiny)) & (top < _SMALL))
    return arguments.cast(np.ldexp(given, -np.frexp(top)[1]) if lost.any() else heights, dtype)


def require_room(masses: np.ndarray, knots: Any, rounded: Any, name: str) -> None:
    """Raise if cells with these masses have no width, as given or once rounded."""
    given, rounded = np.asarray(knots), np.asarray(rounded)
    rounded = np.where(np.abs(rounded) < np.finfo(rounded.dtype).tiny, 0, rounded)
    closed = np.where(rounded[..., 1:] == rounded[..., :-1], masses, 0)
    closed = closed * (closed.sum(-1) > _NEGLIGIBLE * masses.sum(-1))[..., None]
    if not closed.any():
        return
    *row, i = np.unravel_index(closed.argmax(), closed.shape)
    low, high = np.broadcast_to(given, (*closed.shape[:-1], given.shape[-1]))[*row, i : i + 2]
    if low == high:
        raise ValueError(
            f"{name} repeats {low} at index {_index(*row, i + 1)}, so a bin with weight has no "
            "width. Merge it with a neighbour."
        )
    raise ValueError(
        f"{name} has {low} at index {_index(*row, i)} and then {high}, which are one number in "
        f"{rounded.dtype}, with mass between them. Subtract an offset, or enable jax_enable_x64."
    )


def enough_room(masses: Array, widths: Array) -> Array:
    """`require_room` for traced tables, whose masses sum to 1."""
    return jnp.sum(jnp.where(widths == 0, masses, 0), -1) <= _NEGLIGIBLE


def in_order(knots: Array) -> Array:
    """`checked_knots` for traced tables."""
    return jnp.all(REAL.holds(knots), -1) & jnp.all(knots[..., 1:] >= knots[..., :-1], -1)


def _index(*place: Any) -> Any:
    return int(place[0]) if len(place) == 1 else tuple(map(int, place))
