"""Batches of linear algebra give what JAX gives, and are never large enough to deadlock a CPU."""

import math
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.lax import linalg
from jax.scipy import linalg as sl

import jaxmc as mc
from jaxmc.base.runtime import lapack
from jaxmc.evaluator.staging import stage
from tests.problems import quick

SIDE = 12
BASE = np.float32(np.diag(np.arange(2.0, 2 + SIDE)) + 0.1 * np.cos(np.arange(SIDE))[:, None])
BASE, ONES = BASE @ BASE.T / 9, np.ones(SIDE, np.float32)
before_the_cure = pytest.mark.skipif(not lapack.SPLITS_BATCHES, reason="jaxlib splits no batch")


def matrix(x):
    return BASE + x**2 * np.eye(SIDE, dtype=np.float32)


@jax.custom_vjp
def solves_backwards(x):
    return x


solves_backwards.defvjp(lambda x: (x, x), lambda x, c: (jnp.linalg.solve(matrix(x), c * ONES)[0],))

FORMULAS = {
    "cholesky": lambda x: jnp.linalg.cholesky(matrix(x)).sum(),
    "solve": lambda x: jnp.linalg.solve(matrix(x), ONES).sum(),
    "fixed triangle": lambda x: sl.solve_triangular(BASE, x**2 * ONES).sum(),
    "slogdet": lambda x: jnp.linalg.slogdet(matrix(x))[1],
    "det": lambda x: jnp.log(jnp.linalg.det(matrix(x))),
    "qr": lambda x: jnp.abs(jnp.diagonal(jnp.linalg.qr(matrix(x)[:, :5])[1])).sum(),
    "eigh": lambda x: jnp.log(jnp.linalg.eigh(matrix(x))[0]).sum(),
    "eig": lambda x: jnp.log(jnp.linalg.eigvals(matrix(x))).real.sum(),
    "svd": lambda x: jnp.log(jnp.linalg.svd(matrix(x)[:5], compute_uv=False)).sum(),
    "pinv": lambda x: jnp.linalg.pinv(matrix(x)).sum(),
    "expm": lambda x: sl.expm(-matrix(x) / 9).sum(),
    "tridiagonal": lambda x: linalg.tridiagonal_solve(
        ONES * (np.arange(SIDE) > 0), 3 + x * ONES, ONES * (np.arange(SIDE) < 11), BASE
    ).sum(),
    "own batch": lambda x: jnp.linalg.inv(jnp.stack([matrix(x), matrix(2 * x)])).sum(),
    "only in a rule": solves_backwards,
}
WITHOUT_DERIVATIVE = {
    "schur": lambda x: jnp.trace(sl.schur(matrix(x))[0]),
    "hessenberg": lambda x: jnp.trace(sl.hessenberg(matrix(x), calc_q=True)[0]),
    "reduction": lambda x: linalg.tridiagonal(matrix(x))[1].sum(),
}


def assert_only_small_batches(lowered):
    """By jaxlib's estimate, a matrix is at least a third of the cube of its shortest side."""
    calls = re.findall(r"custom_call @lapack_(\w+).*? : \(tensor<([\dx]+)x", lowered.as_text())
    assert calls
    for name, text in calls:
        shape = list(map(int, text.split("x")))
        count = math.prod(shape[: -1 if "gtsv" in name else -2])
        assert count == 1 or count * min(shape[-2:]) ** 3 < 200_000, (name, shape)


@pytest.mark.parametrize("name", quick([*FORMULAS, *WITHOUT_DERIVATIVE], "slogdet"))
def test_the_same_values_and_derivatives_from_small_batches(name):
    def over_batch(fn):
        return jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(fn) if name in FORMULAS else fn)))

    fn, x = (FORMULAS | WITHOUT_DERIVATIVE)[name], np.float32(np.linspace(0.1, 2, 2002))
    lowered = over_batch(stage(fn, x[0], name="fn")).lower(x.reshape(2, -1))
    if lapack.SPLITS_BATCHES:
        assert_only_small_batches(lowered)
    found = np.array(lowered.compile()(x.reshape(2, -1))).reshape(-1, x.size)
    expected = np.array(over_batch(fn)(x[None, ::667])).reshape(-1, 4)
    np.testing.assert_allclose(found[:, ::667], expected, 2e-4)


@pytest.mark.slow
def test_a_sharded_batch_stays_on_its_devices_and_a_symbolic_one_works():
    x = np.float32(np.linspace(0.1, 2, 2002))
    fn = jax.jit(jax.vmap(stage(FORMULAS["cholesky"], x[0], name="fn")))
    expected = [np.linalg.cholesky(matrix(each)).sum() for each in x]
    with jax.set_mesh(jax.make_mesh((2,), ("a",))):
        sharded = jax.device_put(x, jax.P("a"))
        assert "all-gather" not in fn.lower(sharded).compile().as_text()
        np.testing.assert_allclose(fn(sharded), expected, 1e-5)
    exported = jax.export.export(fn)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), x.dtype))
    np.testing.assert_allclose(exported.call(x), expected, 1e-5)


def test_no_operation_is_forgotten():
    public = {value for value in vars(linalg).values() if isinstance(value, Primitive)}
    without_lapack = {"cholesky_update", "lu_pivots_to_permutation", "symmetric_product"}
    assert {each.name for each in public - set(lapack.WEIGHTS)} == without_lapack


def log_f(x):
    return FORMULAS["slogdet"](x) - x**4


def of_vector(v):
    return log_f(v[0]) - v[1] ** 2


class Coupled(mc.Distribution):
    support = (-np.inf, np.inf)

    def sample(self, key, shape=()):
        return jax.random.normal(key, shape) * FORMULAS["solve"](jax.random.uniform(key))

    def log_prob(self, x):
        return FORMULAS["slogdet"](x / (1 + x**2)) - x**2


def draws_of(key, t):
    return mc.sample(key, lambda x: log_f(t * x), 5000).samples.sum()


def shifted(fn, key):
    """The formula with a traced number in it, which makes its set-up a part of the program."""
    shift = jax.random.uniform(key)
    return lambda x: fn(x - shift)


METHODS = {
    "sample": lambda key: mc.sample(key, of_vector, 10, init=jnp.ones(2)).samples,
    "gradient of draws": lambda key: jax.grad(draws_of, 1)(key, 1.0),
    "fit_proposal": lambda key: mc.fit_proposal(key, of_vector, jnp.ones(2)).log_m,
    "rejection_sample": lambda key: mc.rejection_sample(key, log_f, Coupled(), 5000).samples,
    "find_envelope": lambda key: mc.find_envelope(shifted(lambda x: -(x**4), key), Coupled()).log_m,
    "importance_sample": lambda key: mc.importance_sample(key, log_f, Coupled(), 5000).ess,
    "metropolis_hastings": lambda key: jax.vmap(
        lambda key: mc.metropolis_hastings(key, log_f, 0.0, 9).samples
    )(jax.random.split(key, 500)),
    "expectation": lambda key: jax.grad(
        lambda t: mc.expectation(key, FORMULAS["solve"], mc.Normal(t), 5000).value
    )(1.0),
    "from_density": lambda key: mc.from_density(shifted(log_f, key)).mean,
    "orthogonal": lambda key: mc.random.orthogonal(key, SIDE, (500,)),
}


@before_the_cure
@pytest.mark.parametrize("name", quick(METHODS, "importance_sample"))
def test_no_method_makes_a_large_batch(name, key):
    assert_only_small_batches(jax.jit(METHODS[name]).lower(key))


ON_TWO_CORES = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp, numpy as np, jaxmc
"""
GAUSSIAN_PROCESS = """
x, k = np.arange(-10, 11, 2), np.array([40, 35, 30, 10, 5, 3, 10, 20, 75, 80, 35])

def log_f(p):
    kernel = p["a"] ** 2 * jnp.exp(-(((x[:, None] - x) / p["r"]) ** 2) / 2)
    g = jnp.linalg.cholesky(kernel + 1e-10 * np.eye(11)) @ p["z"]
    prior = 24 * jnp.log(p["r"]) - 4 * p["r"] - p["a"] ** 2 / 8
    return jnp.sum(k * g - jnp.exp(g) - p["z"] ** 2 / 2) + prior

init, support = {"a": 1.0, "r": 1.0, "z": jnp.zeros(11)}, {"a": (0, np.inf), "r": (0, np.inf)}
draws = jaxmc.sample(jax.random.key(0), log_f, 1000, init=init, support=support, throw=False)
print(jaxmc.Status(int(draws.status)).name)
"""
ALL_AT_ONCE = """
from tests.base.runtime.test_lapack import FORMULAS, WITHOUT_DERIVATIVE, stage

x = jnp.linspace(0.1, 2, 3000)
for fn in (FORMULAS | WITHOUT_DERIVATIVE).values():
    over = stage(fn, x[0], name="fn").over
    four = jax.jit(lambda x: sum(over(x + shift) for shift in range(4)))
    assert all(np.isfinite(four(x)).all() for _ in range(5))
print("OK")
"""


def output_of(script):
    command, root = [sys.executable, "-c", ON_TWO_CORES + script], Path(__file__).parents[3]
    done = subprocess.run(
        command, cwd=root, capture_output=True, text=True, timeout=600, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.ci
def test_a_latent_gaussian_process_does_not_hang():
    """In float32 the kernel is singular for a long range r, and the formula is NaN there."""
    assert output_of(GAUSSIAN_PROCESS) in ("OK", "INVALID_DENSITY")


@pytest.mark.slow
def test_batches_that_run_at_once_do_not_hang():
    """This fails if jaxlib splits smaller batches than `lapack.py` allows for."""
    assert output_of(ALL_AT_ONCE) == "OK"
