"""A progress bar for a long eager run."""

from typing import Any


def progress_bar(draws: int) -> Any:
    """A tqdm bar that counts up to so many draws."""
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm. Install jaxmc's `plot` extra.") from error
    return tqdm(total=draws, unit=" draws", unit_scale=True)
