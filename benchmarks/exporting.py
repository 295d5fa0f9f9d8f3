"""Export a program for an accelerator, in such a way that a CPU can run it."""

import jax
from jax import lax
from jax.interpreters import mlir


def _running_sum(x, *, axis, reverse):
    return lax.associative_scan(lax.add, x, reverse, axis)


# From JAX 0.12, CUDA's cumulative sum is an operation at which the CPU's compiler aborts.
if jax.default_backend() == "cpu" and jax.__version_info__ >= (0, 11):
    mlir.register_lowering(lax.cumsum_p, mlir.lower_fun(_running_sum, False), platform="cuda")


def lowered_for(platform, fn, *args):
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    return jax.export.export(jax.jit(fn), platforms=[platform], disabled_checks=anywhere)(*args)
