"""Monte Carlo estimates with error bars, and ways to shrink them."""

import math

import jax
import jax.numpy as jnp
from _show import panels, report, save

import jaxmc

key, square = jax.random.key(0), jaxmc.Uniform(-jnp.ones(2), jnp.ones(2))


def in_disc(point):
    return 4.0 * (point @ point < 1)


for method in ("iid", "stratified", "sobol"):
    report(f"π, {method}", jaxmc.expectation(key, in_disc, square, 2**20, method=method), math.pi)
control = (lambda point: point @ point, 2 / 3)
report(
    "π, with a control variate",
    jaxmc.expectation(key, in_disc, square, 2**20, control=control),
    math.pi,
)
low, high = jax.vmap(lambda key: jaxmc.expectation(key, in_disc, square, 1000))(
    jax.random.split(key, 2000)
).interval()
report("Coverage of 95% intervals", jaxmc.estimate((low < math.pi) & (math.pi < high)), 0.95)

ten, correlated = jaxmc.Normal(jnp.zeros(10)), jaxmc.MultivariateNormal(0, 0.5 + 0.5 * jnp.eye(3))
report(
    "P(|X|² ≥ 20), 10 dimensions",
    jaxmc.expectation(key, lambda x: x @ x >= 20, ten, 10**6),
    0.0292527,
)
report(
    "P(X < 0), correlations 0.5",
    jaxmc.expectation(key, lambda x: jnp.all(x < 0), correlated, 10**6),
    0.25,
)


def last_departure(key, shape):
    """One server: 10 arrivals an hour for 8 hours, and 12 services an hour."""
    for_gaps, for_work = jax.random.split(key)
    arrivals = jnp.cumsum(jaxmc.Exponential(10).sample(for_gaps, (150, *shape)), axis=0)
    work = jaxmc.Exponential(12).sample(for_work, (150, *shape))

    def serve(free_at, customer):
        arrival, duration = customer
        return jnp.where(arrival < 8, jnp.maximum(free_at, arrival) + duration, free_at), None

    return jax.lax.scan(serve, jnp.zeros(shape), (arrivals, work))[0]


report(
    "P(empty half an hour after closing)",
    jaxmc.expectation(key, lambda t: t <= 8.5, last_departure, 200_000),
    0.7196429,
)

survival = lambda steps: jnp.exp(-jnp.sum(jnp.cumsum(steps) ** 2) / 50)
report(
    "P(a walk survives 20 steps)",
    jaxmc.expectation(key, survival, jaxmc.Normal(jnp.zeros(20)), 10**6),
    0.1831085,
)


def compare(groups):
    (mean_1, precision_1), (mean_2, precision_2) = groups
    return jnp.stack([mean_1 > mean_2, precision_1 > precision_2, abs(mean_1 - mean_2)])


gains = jaxmc.NormalGamma([24, 11.8], [8, 49], [4, 24.5], [855, 6344])
report(
    "IQ gains: P(μ₁>μ₂), P(λ₁>λ₂), E|μ₁-μ₂|",
    jaxmc.expectation(key, compare, gains, 10**6),
    [0.970696, 0.584272, 12.401],
)

left, right = panels(1, 2)
for method in ("iid", "sobol"):
    running = jaxmc.expectation(key, in_disc, square, 2**20, method=method, running=True)
    right.loglog(running.n, running.std_error, label=method)
    if method == "iid":
        jaxmc.plot.running(running, truth=math.pi, ax=left).set_title(
            "π from the disc in the square"
        )
right.set(title="Standard error", xlabel="number of draws", xlim=(30, None))
right.legend()
save("estimation")
