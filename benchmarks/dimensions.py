"""Many dimensions: independent draws beside BlackJAX's NUTS, and integrals beside `vegas`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm
from scipy import stats

import jaxmc
from benchmarks import peers
from benchmarks.timing import heading, line, seconds, verdict

DRAWS, WARMUP = 10**5, 1000
CHAINS = (1, 16, 128)
EVALUATIONS, FOR_THE_FIT = 10**6, 200_000
RUNS = 12


def logistic(size, rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, size)).astype(np.float32)
    y = np.float32(rng.logistic(size=rows) < x @ rng.normal(0, 2 / size**0.5, size))

    def log_density(w):
        logits = x @ w
        return jnp.sum(y * logits - jax.nn.softplus(logits)) - w @ w / 8

    return log_density, size


def schools(p):
    """Rubin's eight schools, non-centred, in (mu, log tau, z)."""
    effects, errors = np.float32([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    prior = norm.logpdf(p[0], 0, 5) + cauchy.logpdf(jnp.exp(p[1]), 0, 5) + p[1]
    return prior + jnp.sum(
        norm.logpdf(effects, p[0] + jnp.exp(p[1]) * p[2:], errors) - p[2:] ** 2 / 2
    )


MODELS = {
    "Eight schools": (lambda: (schools, 10), 2),
    "Logistic, 10 by 200": (lambda: logistic(10, 200), 5),
    "Logistic, 20 by 1,000": (lambda: logistic(20, 1000), 2),
    "Logistic, 30 by 1,000": (lambda: logistic(30, 1000), None),
    "Logistic, 40 by 1,000": (lambda: logistic(40, 1000), None),
}


def timed(fn, *args):
    """The result, the seconds to compile, and the median seconds of three runs."""
    kept = []
    compiling = seconds(lambda: kept.append(jax.jit(fn).lower(*args).compile()))
    run = lambda: kept.append(jax.block_until_ready(kept[0](*args)))
    running = float(np.median([seconds(run) for _ in range(3)]))
    return kept[1], compiling, running


def bulk_ess(blackjax, chains):
    ranks = stats.rankdata(chains.reshape(-1, chains.shape[-1]), axis=0)
    scores = stats.norm.ppf((ranks - 0.375) / (len(ranks) + 0.25)).reshape(chains.shape)
    return float(jnp.min(blackjax.diagnostics.effective_sample_size(jnp.asarray(scores))))


def nuts(blackjax, log_density, size):
    """The seconds for `DRAWS` effective draws in the best arrangement, its chains, and compilation.

    One window adaptation serves all chains. An eighth of the draws are timed.
    """
    key, adaptation = jax.random.key(0), blackjax.window_adaptation(blackjax.nuts, log_density)
    adapt = lambda key: adaptation.run(key, jnp.zeros(size), WARMUP)[0]
    (state, tuned), first, warming = timed(adapt, key)

    def chain(key, steps):
        def step(state, key):
            state = blackjax.nuts(log_density, **tuned).step(key, state)[0]
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, steps))[1]

    options = []
    for count in CHAINS:
        one = lambda key, count=count: chain(key, DRAWS // 8 // count)
        run = (lambda keys, one=one: one(keys[0])[None]) if count == 1 else jax.vmap(one)
        x, compiling, running = timed(run, jax.random.split(key, count))
        effective = bulk_ess(blackjax, np.asarray(x))
        options.append((warming + running * DRAWS / effective, count, first + compiling))
    return min(options)


def against_nuts(only):
    if not (blackjax := peers.optional("blackjax")):
        return
    columns = "Acceptance", "Seconds", "NUTS's", "Chains", "Ratio", "Target", "Compiling", "NUTS's"
    heading("10^5 draws, against NUTS", "Model", *columns)
    for name, (make, target) in MODELS.items():
        if any(word.lower() in name.lower() for word in only):
            log_density, size = make()
            # With a traced start, the search and the fit are part of the run that is timed.
            draw = lambda key, init, f=log_density: jaxmc.sample(key, f, DRAWS, init=init)
            draws, compiling, ours = timed(draw, jax.random.key(0), jnp.zeros(size))
            theirs, chains, their_compiling = nuts(blackjax, log_density, size)
            ratio, rate = theirs / ours, float(draws.acceptance_rate)
            line(
                name,
                rate,
                ours,
                theirs,
                chains,
                ratio,
                verdict(ratio, target),
                compiling,
                their_compiling,
            )


def humps(x, xp=jnp):
    first, second = (-xp.sum((x - centre) ** 2, axis=-1) / 0.04 for centre in (1 / 3, 2 / 3))
    return xp.logaddexp(first, second) - float(np.log(2) + x.shape[-1] / 2 * np.log(0.04 * np.pi))


def by_vegas(vegas, size, seed):
    """The integral, with a fifth of the evaluations to train the map, and the map's acceptance."""
    rng, f = np.random.default_rng(seed), vegas.lbatchintegrand(lambda x: np.exp(humps(x, np)))
    integrator = vegas.Integrator([[0, 1]] * size, ran_array_generator=rng.random)
    integrator(f, nitn=10, neval=EVALUATIONS // 50)
    value = integrator(f, nitn=10, neval=EVALUATIONS // 12.5).mean
    y = rng.random((EVALUATIONS, size))
    weights = np.exp(humps(integrator.map(y), np)) * integrator.map.jac(y)
    return value, weights.mean() / weights.max()


def against_vegas(_):
    if not (vegas := peers.optional("vegas")):
        return
    columns = "Acceptance", "vegas's", "Relative error", "vegas's", "Times better"
    heading("Two humps in a cube, against vegas", "Dimensions", *columns)
    for size in (4, 8):
        truth = np.diff(stats.norm.cdf([0, 1], 1 / 3, 0.02**0.5))[0] ** size

        @jax.jit
        def ours(key, size=size):
            for_fit, for_draws = jax.random.split(key)
            fit = jaxmc.fit_proposal(for_fit, humps, support=(np.zeros(size), 1.0))
            weighted = jaxmc.importance_sample(
                for_draws, humps, fit.proposal, EVALUATIONS - FOR_THE_FIT
            )
            return jnp.exp(weighted.log_normalizer), fit.acceptance_rate

        runs = np.array([[ours(jax.random.key(i)), by_vegas(vegas, size, i)] for i in range(RUNS)])
        errors = np.sqrt(np.mean((runs[..., 0] / truth - 1) ** 2, axis=0)).tolist()
        line(size, *np.median(runs[..., 1], axis=0).tolist(), *errors, errors[1] / errors[0])
