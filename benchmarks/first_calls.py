"""How long a first call takes, in a new process with no cache on disk.

Run as a module with the name of a row, this prints the seconds of that row's calls.
"""

import statistics
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks import peers
from benchmarks.timing import heading, line, seconds

DRAWS, DENSITIES, RUNS = 10**5, 1000, 3
LENGTHS = (10, 100, 1000)
UNIT, NUTS = "jax.random.gamma", "NUTS with its warm-up"
rng = np.random.default_rng(0)
KNOTS, HEIGHTS = np.linspace(-10, 20, 3000), 1 + rng.random(3000)
X, Y = rng.normal(size=(100, 6)), rng.normal(size=100)
COUNTS = np.float32(rng.poisson(5, DENSITIES))


def quartic(x, t=1.0):
    return -t * x**4


def wavy(x, t=1.0):
    return jnp.sin(3 * x) - t * x**2 / 2


def six_peaks(x, t=1.0):
    peaks = [
        (1, -5, 0.1),
        (0.5, -2, 0.3),
        (2, 0, 0.02),
        (0.3, 1.5, t),
        (1.1, 4, 0.5),
        (0.7, 9, 0.01),
    ]
    return jnp.log(sum(w * jnp.exp(-((x - m) ** 2) / s) for w, m, s in peaks))


def measured(x, t=1.0):
    return six_peaks(x, t) + jnp.log(jnp.interp(x, KNOTS, HEIGHTS))


def of_length(operations, t):
    """A Gaussian, and waves of four operations each."""
    waves = range(1, (operations - 2) // 4 + 1)
    return lambda x: sum((jnp.sin(x + k) / k**2 for k in waves), -t * x**2)


def regression(p, scale):
    return (
        -jnp.sum((Y - X @ p[:6]) ** 2) / (2 * scale**2) - 100 * jnp.log(scale) - p[:6] @ p[:6] / 2
    )


def posterior(key, _):
    support = (np.append(np.full(6, -np.inf), 0), np.inf)
    return jaxmc.sample(key, lambda p: regression(p, p[6]), DRAWS, init=np.ones(7), support=support)


def nuts(key, _):
    blackjax = sys.modules["blackjax"]
    log_density = lambda p: regression(p, jnp.exp(p[6])) + p[6]
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, log_density).run(
        key, jnp.zeros(7)
    )
    step = lambda state, key: (
        new := blackjax.nuts(log_density, **tuned).step(key, state)[0],
        new[0],
    )
    return jax.lax.scan(step, state, jax.random.split(key, 1000))[1]


def gibbs_draw(key, count):
    return jaxmc.sample(key, lambda x: count * x - jnp.exp(x) - x**2 / 2).samples


def in_each_element(fn):
    run = jax.jit(lambda key, t: jax.vmap(fn)(jax.random.split(key, DENSITIES), t * COUNTS))
    return lambda key, t: run(key, t)


def by_sample(formula):
    return lambda key, t: jaxmc.sample(key, lambda x: formula(x, t), DRAWS).samples


def by_table(formula, *support):
    return lambda _, t: jaxmc.from_density(lambda x: formula(x, t), *support)


def long_table(operations):
    return lambda _, t: jaxmc.from_density(of_length(operations, t)).u_error


# A call of a key and a number near 1, and the most first calls of the unit that it should take.
ROWS = {
    "`sample` of a short formula": (by_sample(quartic), 2.5),
    "A second formula in the same process": (by_sample(wavy), 1.2),
    "`from_density` of a sum of six peaks": (by_table(six_peaks), 6),
    "The same with `interp` of 3,000 knots": (by_table(measured, (-10, 20)), 8),
    "`rejection_sample` with a search": (
        lambda key, t: jaxmc.rejection_sample(key, lambda x: quartic(x, t), jaxmc.Normal(), DRAWS),
        3,
    ),
    "`jit` of `vmap` of `sample`": (in_each_element(gibbs_draw), 8),
    "The same with a gradient": (in_each_element(jax.grad(gibbs_draw, 1)), 14),
    "`sample` of a posterior in 7 dimensions": (posterior, None),
    "`sample`, one draw": (lambda key, t: gibbs_draw(key, t), None),
    "`from_mass`": (lambda _, t: jaxmc.from_mass(lambda k: quartic(k / 9, t)), None),
    "`find_envelope` with a proof": (
        lambda _, t: jaxmc.find_envelope(lambda x: quartic(x, t), jaxmc.Normal(), prove=True),
        None,
    ),
    "`build_envelope`": (
        lambda _, t: jaxmc.build_envelope(lambda x: quartic(x, t), (-np.inf, np.inf)),
        None,
    ),
    "`tune_proposal`": (
        lambda _, t: jaxmc.tune_proposal(
            lambda x: quartic(x, t), lambda s: jaxmc.Normal(0, s), 1.0
        ),
        None,
    ),
    "`Normal`": (lambda key, t: jaxmc.Normal(t).sample(key, DRAWS), None),
    "`Gamma`": (lambda key, t: jaxmc.Gamma(t).sample(key, DRAWS), None),
    "`Truncated` of a gamma": (
        lambda key, t: jaxmc.Truncated(jaxmc.Gamma(t), 1, 4).sample(key, DRAWS),
        None,
    ),
}
CALLS = {
    UNIT: lambda key, t: jax.random.gamma(key, 2 * t, (1000,)),
    NUTS: nuts,
    **{name: call for name, (call, _) in ROWS.items()},
    **{f"eager {n}": long_table(n) for n in LENGTHS},
    **{f"jit {n}": jax.jit(long_table(n)) for n in LENGTHS},
}


def in_new_process(name, runs=RUNS):
    """The median seconds of the first call, and of a later one with another number."""
    command = [sys.executable, "-m", "benchmarks.first_calls", name]
    outputs = (subprocess.check_output(command, cwd=Path(__file__).parents[1]) for _ in range(runs))
    times = [map(float, output.split()) for output in outputs]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def first_calls(only):
    def row(name, unit, most):
        first, warm = in_new_process(name)
        target = f"{most}{', missed' * (first / unit > most)}" if most else ""
        line(name, first, first / unit, target, 1e3 * warm)
        return first

    unit = in_new_process(UNIT)[0]
    heading(
        f"First call. {UNIT} takes {unit:.2f} s", "Work", "Seconds", "Units", "At most", "Warm, ms"
    )
    for name, (call, most) in ROWS.items():
        if any(word.lower() in name.lower() for word in only):
            first = row(name, unit, most)
            if call is posterior and peers.optional("blackjax"):
                theirs = in_new_process(NUTS)[0]
                line(f"The same, in first calls of {NUTS}", theirs, first / theirs, 2, "")


def lengths(_):
    heading("First call of from_density, by length", "Operations", "Eager, s", "Under jit, s")
    for n in LENGTHS:
        line(n, *(in_new_process(f"{how} {n}", runs=1)[0] for how in ("eager", "jit")))


def main(name):
    call, key = CALLS[name], jax.block_until_ready(jax.random.key(0))
    if name == NUTS:
        peers.optional("blackjax")
    if name.startswith("A second"):
        by_sample(quartic)(key, 1.0).block_until_ready()
    first, *later = (
        seconds(lambda t=t: call(key, t)) for t in (1.0, 1.1, 1.2, 1.3)[: 1 if name == NUTS else 4]
    )
    print(first, statistics.median(later or [first]))


if __name__ == "__main__":
    main(sys.argv[1])
