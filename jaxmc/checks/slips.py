"""Input that has a meaning, but probably not the one intended. It keeps it, with a warning."""

import contextlib
import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmc.checks.tracers import is_traced
from jaxmc.jaxprs import LIBRARIES

# Frames in these lie between the user's line and a warning.
_LIBRARIES = (*LIBRARIES, contextlib.__file__)


def warn(message: str) -> None:
    """A `UserWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def as_pair(
    support: Any, name: str = "support", *, allow_point: bool = False, scalar: bool = False
) -> Any:
    """(low, high), if `support` has a pair for each coordinate, as SciPy's bounds do.

    Two pairs are already (low, high). Anything else is returned as it is. With `scalar`, one
    pair gives two numbers, and not two vectors of length 1.
    """
    if not has_rows_of_two(support):
        return support
    rows = jax.tree.map(_on_host, support)
    if len(rows) != 2:
        low, high = _columns(rows)
        return (low[0], high[0]) if scalar and len(rows) == 1 else (low, high)
    if not (_looks_like_bounds(rows) and may_be_in_order(*_columns(rows))):
        return support
    kept, turned = (tuple(map(list, table)) for table in (rows, _columns(rows)))
    message = (
        f"{name}={spell(rows)} is read as (low, high), so the first coordinate runs from "
        f"{spell(rows[0][0])} to {spell(rows[1][0])}. For a pair for each coordinate, as in "
        f"SciPy's bounds, write {name}={spell(turned)}."
    )
    if not may_be_in_order(rows[0], rows[1], allow_point):
        raise ValueError(f"{name}'s low must be below high. {message}")
    warn(f"{message} To keep (low, high), write {name}={spell(kept)}.")
    return kept


def has_rows_of_two(value: Any) -> bool:
    """Whether this is a table of numbers with two columns. None stands for an infinite end."""

    def is_row(row: Any) -> bool:
        if isinstance(row, tuple | list):
            return len(row) == 2 and all(map(_is_end, row))
        return getattr(row, "shape", None) == (2,)

    if isinstance(value, np.ndarray | jax.Array):
        return value.ndim == 2 and value.shape[1] == 2 and len(value) > 0
    return isinstance(value, tuple | list) and len(value) > 0 and all(map(is_row, value))


def may_be_in_order(lows: Sequence[Any], highs: Sequence[Any], allow_point: bool = False) -> bool:
    """False if some low is known not to be a number below its high."""

    def may_be(low: Any, high: Any) -> bool:
        if low is None or high is None:
            return False
        ordered = np.less_equal if allow_point else np.less
        return is_traced((low, high)) or bool(ordered(np.asarray(low), np.asarray(high)))

    return all(map(may_be, lows, highs))


def spell(value: Any) -> str:
    """Numbers, and sequences of them, as one would type them. A traced one is three dots."""
    if isinstance(value, tuple):
        return f"({', '.join(map(spell, value))})"
    if isinstance(value, list) or np.ndim(value):
        return f"[{', '.join(map(spell, value))}]"
    return "..." if is_traced(value) else str(np.asarray(value)[()])


def _looks_like_bounds(rows: Any) -> bool:
    """A tuple of lists and a sequence of arrays are the plain ways to write (low, high)."""
    if hasattr(rows, "shape"):
        return not is_traced(rows)
    kinds = set(map(type, rows))
    return kinds <= {tuple, list} and not (isinstance(rows, tuple) and kinds == {list})


def _on_host(value: Any) -> Any:
    """A concrete array in NumPy, where its entries stay readable under `jit`."""
    is_table = isinstance(value, jax.Array) and value.ndim and not is_traced(value)
    return np.asarray(value) if is_table else value


def _is_end(value: Any) -> bool:
    return value is None or isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _columns(rows: Any) -> tuple[Any, Any]:
    if hasattr(rows, "shape"):
        return rows[:, 0], rows[:, 1]
    return (
        [-np.inf if low is None else low for low, _ in rows],
        [np.inf if high is None else high for _, high in rows],
    )
