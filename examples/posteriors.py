"""Independent draws from two classic posteriors, and their evidence, with one call each."""

import jax
import jax.numpy as jnp
from _show import report, save
from jax.scipy.stats import cauchy, norm

import jaxmc

key = jax.random.key(0)

# Dalal, Fowlkes and Hoadley (1989): O-ring damage in 23 shuttle launches, by temperature in °F.
temperature = jnp.array(
    [66, 70, 69, 68, 67, 72, 73, 70, 57, 63, 70, 78, 67, 53, 67, 75, 70, 81, 76, 79, 75, 76, 58]
)
damage = jnp.array([0, 1, 0, 0, 0, 0, 0, 0, 1, 1, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1, 0, 1])


def challenger(p):
    logits = p["a"] + p["b"] * temperature
    prior = norm.logpdf(p["a"], 0, 20) + norm.logpdf(p["b"], 0, 1)
    return prior + jnp.sum(damage * logits - jax.nn.softplus(logits))


draws = jaxmc.sample(key, challenger, 100_000, init={"a": 0.0, "b": 0.0})
report("Challenger: mean intercept", draws.expectation(lambda p: p["a"]), 15.728)
report("Challenger: mean slope", draws.expectation(lambda p: p["b"]), -0.24316)
report("Challenger: log evidence", draws.log_normalizer, -16.3543)
print(
    "Chance of damage at 31 °F:", draws.expectation(lambda p: jax.nn.sigmoid(p["a"] + 31 * p["b"]))
)

# Rubin (1981): the effect of coaching in eight schools, and its standard error.
effects = jnp.array([28, 8, -3, 7, -1, 1, 18, 12])
errors = jnp.array([15, 10, 16, 11, 9, 11, 10, 18])


def schools(p):
    prior = norm.logpdf(p["mu"], 0, 5) + jnp.log(2) + cauchy.logpdf(p["tau"], 0, 5)
    fit = norm.logpdf(effects, p["mu"] + p["tau"] * p["z"], errors)
    return prior + jnp.sum(norm.logpdf(p["z"]) + fit)


init = {"mu": 0.0, "tau": 1.0, "z": jnp.zeros(8)}
draws = jaxmc.sample(key, schools, 100_000, init=init, support={"tau": (0, jnp.inf)})
report("Eight schools: mean of mu", draws.expectation(lambda p: p["mu"]), 4.3968)
report("Eight schools: mean of tau", draws.expectation(lambda p: p["tau"]), 3.5977)
report("Eight schools: log evidence", draws.log_normalizer, -31.3113)
print(f"{draws.acceptance_rate:.0%} of the trials were accepted")

jaxmc.plot.corner(draws, names=["mu", "tau", "z[0]"])
save("posteriors")
