"""Printing and saving, for all the examples."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib import pyplot

matplotlib.use("Agg")


def report(label, value, known):
    """Print a number, an array or an `Estimate` beside the known answer."""
    text = lambda x: " ".join(f"{number:.6g}" for number in np.ravel(x))
    if hasattr(value, "std_error"):
        shown = f"{text(value.value)} ± {np.max(value.std_error):.2g}"
    else:
        shown = text(value)
    print(f"{label:<46} {shown:<28} known: {known if isinstance(known, str) else text(known)}")


def panels(rows, columns):
    """A figure's axes, as a flat list."""
    size = (4.6 * columns, 3.4 * rows)
    return np.ravel(pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1])


def save(name):
    """Save the current figure in `figures/`."""
    path = Path("figures") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    pyplot.savefig(path, dpi=100)
    print(f"Saved {path}")
