"""Fixtures: a fixed key, both precisions, and eager and jitted calls."""

import re

import jax
import numpy as np
import pytest
from hypothesis import Phase, settings

jax.config.update("jax_num_cpu_devices", 8)
# No shrinking: each new example may compile a program.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")


@pytest.fixture
def key():
    return jax.random.key(2026)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs the test with this as JAX's default float."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", request.param == "float64")
    yield np.dtype(request.param)
    jax.config.update("jax_enable_x64", before)


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """A process can only map so many compiled programs."""
    yield
    jax.clear_caches()


# Compiling takes nearly all the time, so the quick run has float64 only for these.
QUICK_IN_FLOAT64 = re.compile(
    r"test_(streams|tricks|transforms)\.py|\[float64-(Gamma|beta\(3,5\)-eager)\]"
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        wide = "float64" in item.name and not QUICK_IN_FLOAT64.search(item.nodeid)
        if wide or item.get_closest_marker("ci"):
            item.add_marker(pytest.mark.slow)
