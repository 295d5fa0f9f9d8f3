"""`jax.random`, with jaxmc's samplers in place of all of its own.

`from jaxmc import random` is the only change that a program needs. The samplers take the arguments
of their namesakes in the installed JAX, and the functions for keys and raw bits are JAX's own. The
`mode`, `method` and `unroll` arguments choose among JAX's algorithms, and are ignored. As in JAX,
discrete draws count as constants under differentiation.

>>> from jaxmc import random
>>> random.gamma(random.key(0), 2.5, (3,)).shape
(3,)
"""

from typing import Any

import jax

from jaxmc.random import choosing, counting, reals, vectors  # noqa: F401
from jaxmc.random.plans import REPLACED

globals().update(REPLACED)
__all__ = sorted(name for name in dir(jax.random) if not name.startswith("_"))


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(f"module 'jaxmc.random' has no attribute {name!r}")
    return getattr(jax.random, name)


def __dir__() -> list[str]:
    return __all__
