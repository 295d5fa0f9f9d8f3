"""Fixtures for a fixed key and both precisions, and which tests a run takes."""

import gc
import os
import re
import zlib
from pathlib import Path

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
gc.set_threshold(50_000, 20, 100)  # Tracing makes millions of objects, and few cycles.

_HASTY = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
_HASTY += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))


def pytest_addoption(parser):
    parser.addoption(
        "--one-in",
        type=int,
        default=1,
        help="Take one in so many of the slow tests, and all that are marked ci.",
    )
    parser.addoption(
        "--hasty",
        action="store_true",
        help="Have XLA compile without optimising. It then rounds a little otherwise.",
    )


def pytest_configure(config):
    if config.getoption("--hasty"):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_HASTY}"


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
QUICK_IN_FLOAT64 = re.compile(r"test_(streams|tricks|transforms)\.py|\[float64-Gamma\]")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    slow = []
    for item in items:
        wide = "float64" in item.name and not QUICK_IN_FLOAT64.search(item.nodeid)
        if wide or item.get_closest_marker("slow"):
            slow.append(item)
        if wide or item.get_closest_marker("ci"):
            item.add_marker(pytest.mark.slow)
    # The source decides whose turn it is, so that a run can be repeated and a change moves it on.
    source = b"".join(map(Path.read_bytes, sorted((config.rootpath / "jaxmc").rglob("*.py"))))
    every = config.getoption("--one-in")
    resting = set(slow) - set(slow[zlib.crc32(source) % every :: every])
    config.hook.pytest_deselected(items=list(resting))
    items[:] = [item for item in items if item not in resting]
