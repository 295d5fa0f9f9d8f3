"""Each sampler of `jaxmc.random` beside its namesake: its speed, its law and its GPU program."""

import re
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from benchmarks import peers, races
from benchmarks.exporting import lowered_for
from benchmarks.timing import heading, jitted, line, race, verdict

N = 2**20
WEIGHTS = np.arange(1, 11, dtype=np.float32) / 55
TEN = stats.rv_discrete(values=(np.arange(10), np.arange(1, 11) / 55))
# The arguments, and the law of a draw's last entry.
CASES = {
    "ball": ({"d": 3}, stats.beta(2, 2, -1, 2)),
    "bernoulli": ({"p": 0.3}, stats.bernoulli(0.3)),
    "beta": ({"a": 3.0, "b": 5.0}, stats.beta(3, 5)),
    "binomial": ({"n": 100.0, "p": 0.3}, stats.binom(100, 0.3)),
    "categorical": ({"logits": np.log(WEIGHTS)}, TEN),
    "cauchy": ({}, stats.cauchy()),
    "chisquare": ({"df": 5.0}, stats.chi2(5)),
    "choice": ({"a": 1000}, stats.randint(0, 1000)),
    "dirichlet": ({"alpha": np.float32([1, 2, 3])}, stats.beta(3, 3)),
    "double_sided_maxwell": ({"loc": 0.0, "scale": 1.0}, None),
    "exponential": ({}, stats.expon()),
    "f": ({"dfnum": 3.0, "dfden": 5.0}, stats.f(3, 5)),
    "gamma": ({"a": 2.5}, stats.gamma(2.5)),
    "generalized_normal": ({"p": 3.0}, stats.gennorm(3)),
    "geometric": ({"p": 0.3}, stats.geom(0.3)),
    "gumbel": ({}, stats.gumbel_r()),
    "laplace": ({}, stats.laplace()),
    "loggamma": ({"a": 0.5}, stats.loggamma(0.5)),
    "logistic": ({}, stats.logistic()),
    "lognormal": ({"sigma": 0.5}, stats.lognorm(0.5)),
    "maxwell": ({}, stats.maxwell()),
    "multinomial": ({"n": 100, "p": np.float32([0.2, 0.5, 0.3])}, stats.binom(100, 0.3)),
    "multivariate_normal": ({"mean": np.zeros(3), "cov": np.eye(3)}, stats.norm()),
    "normal": ({}, stats.norm()),
    "orthogonal": ({"n": 3}, stats.uniform(-1, 2)),
    "pareto": ({"b": 3.0}, stats.pareto(3)),
    "poisson": ({"lam": 30.0}, stats.poisson(30)),
    "rademacher": ({}, stats.rv_discrete(values=([-1, 1], [0.5, 0.5]))),
    "randint": ({"minval": 0, "maxval": 1000}, stats.randint(0, 1000)),
    "rayleigh": ({"scale": 1.0}, stats.rayleigh()),
    "t": ({"df": 5.0}, stats.t(5)),
    "triangular": ({"left": 0.0, "mode": 1.0, "right": 4.0}, stats.triang(0.25, 0, 4)),
    "truncated_normal": ({"lower": -1.0, "upper": 2.0}, stats.truncnorm(-1, 2)),
    "uniform": ({}, stats.uniform()),
    "wald": ({"mean": 2.0}, stats.invgauss(2)),
    "weibull_min": ({"scale": 1.0, "concentration": 1.5}, stats.weibull_min(1.5)),
}
COUNTED = ("normal", "gamma", "beta", "poisson", "binomial", "truncated_normal", "categorical")


def program(module, name, n):
    """A function of a key and of the real parameters, and their values."""
    given = CASES[name][0]
    fixed = {key: value for key, value in given.items() if type(value) is int}
    moving = {key: jnp.asarray(value) for key, value in given.items() if key not in fixed}
    shape = (n, 3) if name == "multinomial" else (n,)
    return lambda key, moving: getattr(module, name)(key, shape=shape, **fixed, **moving), moving


def p_value(draws, law):
    """Of a chi-square test on bins that reach far into both tails."""
    tails = 2.0 ** -np.arange(6, np.log2(len(draws)) - 5)
    cuts = np.unique(law.ppf(np.concatenate([tails, np.arange(1, 32) / 32, 1 - tails])))
    cuts = cuts[law.sf(cuts) > 1e-12]
    x = np.sort(np.asarray(draws, float).reshape(len(draws), -1)[:, -1])
    observed = np.diff(np.searchsorted(x, cuts, "right"), prepend=0, append=x.size)
    return float(
        stats.chisquare(observed, x.size * np.diff(law.cdf(cuts), prepend=0, append=1)).pvalue
    )


def samplers(only):
    heading("jaxmc.random", "Sampler", "ns each", "Times faster", "Target", "p-value of the law")
    for name, (_, law) in CASES.items():
        if any(word in name for word in only):
            n = N // 16 if name == "orthogonal" else N
            calls = [jitted(*program(module, name, n)) for module in (jaxmc.random, jax.random)]
            ours, theirs = race(dict(enumerate(calls))).values()
            draws = abs(calls[0]()) if law is None else calls[0]()
            p = p_value(draws, law or stats.maxwell())
            line(
                name,
                1e9 * ours / n,
                theirs / ours,
                verdict(theirs / ours, 1),
                p if p > 1e-6 else "WRONG",
            )


def counts(fn, *args):
    """From the program for CUDA and for a TPU. The CPU's XLA fuses and runs the first."""
    key = jax.random.key(0)
    cuda, tpu = (lowered_for(platform, fn, key, *args) for platform in ("cuda", "tpu"))
    run = jax.jit(cuda.call).lower(key, *args).compile()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(run(key, *args))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = [event for plane in trace.planes for each in plane.lines for event in each.events]
    names = [event.name for event in events if "hlo_op" in dict(event.stats)]
    kernels = [name for name in names if not name.startswith(("while", "cond", "call"))]
    text, wide = run.as_text(), re.sub(r"dense<[^>]*> : tensor<[^>]*>", "", tpu.mlir_module())
    rounds = max(map(kernels.count, set(kernels)))
    sizes = [text.count(f" {word}(") for word in ("while", "conditional", "sort")]
    return (
        len(kernels),
        rounds,
        *sizes,
        wide.count("callback"),
        len(re.findall(r"[<x]u?i64>", wide)),
    )


def for_accelerators(_):
    columns = (
        "Kernels run",
        "Most runs of one",
        "Loops",
        "Branches",
        "Sorts",
        "Host calls",
        "64-bit",
    )
    heading("The accelerator's program for 2^20 draws, ours / jax.random's", "Sampler", *columns)
    for name in COUNTED:
        pair = [counts(*program(module, name, N)) for module in (jaxmc.random, jax.random)]
        line(name, *(f"{ours} / {theirs}" for ours, theirs in zip(*pair, strict=True)))
    pair = [
        counts(lambda key, m=module: m.permutation(key, N)) for module in (jaxmc.random, jax.random)
    ]
    line("permutation", *(f"{ours} / {theirs}" for ours, theirs in zip(*pair, strict=True)))
    pair = (
        counts(lambda key: races.in_a_box(key, N, throw=False)),
        counts(lambda key: peers.vmapped_loop(key, N)),
    )
    line("rejection", *(f"{ours} / {theirs}" for ours, theirs in zip(*pair, strict=True)))
