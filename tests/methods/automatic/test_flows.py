"""`sample` and `fit_proposal` with a flow, tested where a thin tail would show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, norm
from scipy import special, stats

import jaxmc as mc
from tests import posteriors
from tests.laws import SIGMAS, assert_law, assert_mean, assert_share
from tests.methods.automatic.test_vectors import assert_evidence
from tests.posteriors import EIGHT_SCHOOLS
from tests.test_pickles import round_trip

N = 100_000


def assert_hierarchy(draws, model):
    assert_evidence(draws, model.log_z)
    tau, mu, means = model.normal_scores(draws.samples)
    for scores in (tau, mu, means[:, 0], means[tau < -2.5], means[tau > 2.5]):
        assert_law(scores, stats.norm())


def test_a_funnels_neck_and_mouth(key, dtype):
    draws = mc.sample(key, posteriors.funnel, N, init=np.zeros(10), family="flow")
    assert (draws.method, draws.samples.dtype) == ("flow", dtype)
    assert draws.acceptance_rate > 0.05
    assert_evidence(draws, 0)
    x, v = np.split(np.asarray(draws.samples, float), [9], axis=1)
    scores = x * np.exp(-v / 2)
    for part in (v / 3, scores[v[:, 0] < -7], scores[v[:, 0] > 7]):
        assert_law(part, stats.norm())


@pytest.mark.ci
def test_a_costly_mixture_gives_way_to_a_flow_with_progress_shown(key, capsys):
    assert EIGHT_SCHOOLS.log_z == pytest.approx(-31.3113, abs=1e-4)
    draws = mc.sample(key, EIGHT_SCHOOLS, N, progress=True, **EIGHT_SCHOOLS.setting)
    assert draws.method == "flow"
    assert draws.acceptance_rate > 0.05
    assert_hierarchy(draws, EIGHT_SCHOOLS)
    shown = capsys.readouterr().err.replace("\r", "\n").splitlines()
    for stage in ("Searching", "Fitting a mixture", "Fitting a flow"):
        assert int([line for line in shown if line.startswith(stage)][-1].split()[-5]) > 1


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.3, 0.03], ids=["clear groups", "mass in the neck"])
def test_a_centred_hierarchy_of_85_groups(spread, key):
    model = posteriors.groups(85, spread)
    draws = mc.sample(key, model, N // 2, **model.setting)
    assert draws.method == "flow"
    assert draws.acceptance_rate > 0.05
    assert_hierarchy(draws, model)


@pytest.mark.slow
def test_an_ascent_that_stops_on_its_way_down_a_neck_is_not_a_mode(key):
    def in_logs(x):
        return EIGHT_SCHOOLS({"mu": x[0], "tau": jnp.exp(x[1]), "means": x[2:]}) + x[1]

    for effort in np.linspace(1, 1.1, 8):  # Each is another search.
        draws = mc.sample(key, in_logs, N, init=np.zeros(10), family="flow", effort=effort)
        assert draws.acceptance_rate > 0.05
        assert_evidence(draws, EIGHT_SCHOOLS.log_z)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 6])
def test_varying_intercepts_and_slopes_that_hardly_vary(seed, key):
    rng, group = np.random.default_rng(seed), np.repeat(np.eye(10), 8, axis=0)
    design = np.c_[group, group * rng.normal(size=(80, 1))]
    y = rng.normal(design @ np.r_[rng.normal(1, 0.7, 10), rng.normal(0.5, 0.1, 10)], 0.5)

    def log_density(p):
        prior = jnp.sum(norm.logpdf(p["means"], 0, 5) + norm.logpdf(p["spreads"]) + np.log(2))
        prior += jnp.sum(norm.logpdf(p["effects"], p["means"][:, None], p["spreads"][:, None]))
        return prior + jnp.sum(norm.logpdf(y, design @ p["effects"].ravel(), 0.5))

    init = {"means": np.zeros(2), "spreads": np.ones(2), "effects": np.zeros((2, 10))}
    draws = mc.sample(key, log_density, N // 5, init=init, support={"spreads": (0, np.inf)})

    def exact(first, second):
        """Given the spreads, the data are normal."""
        prior = np.kron(25 * np.eye(2), np.ones((10, 10))) + np.diag(
            np.repeat([first, second], 10) ** 2
        )
        covariance = design @ prior @ design.T + 0.25 * np.eye(80)
        squares = y @ np.linalg.solve(covariance, y) + first**2 + second**2
        return np.log(2 / np.pi) - (squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    firsts, seconds = (np.arange(60) + 0.5) * 0.05, (np.arange(120) + 0.5) * 0.01
    logs = np.vectorize(exact)(firsts[:, None], seconds)
    assert_evidence(draws, special.logsumexp(logs) + np.log(0.05 * 0.01))
    below = np.cumsum(special.softmax(logs).sum(axis=0))
    for cells in 1, 10, 30:
        assert_share(
            np.sum(draws.samples["spreads"][:, 1] < 0.01 * cells), N // 5, below[cells - 1]
        )


def bananas(x):
    """Each parent follows its child, so that the order must be found."""
    return jnp.sum(norm.logpdf(x[1::2]) + norm.logpdf(x[::2], x[1::2] ** 2, 0.5))


def random_walk(p):
    return norm.logpdf(p[-1]) + jnp.sum(norm.logpdf(jnp.diff(p[:-1], prepend=0), 0, jnp.exp(p[-1])))


TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0].astype(np.float32)
UNITS = np.float32([1e-9, 1e-3, 1, 1e3, 1e9, 1])
# A log-density, its dimension, the log of its integral, the least acceptance, and a statistic with
# its law.
KINDS = {
    "kinks": (lambda x: -jnp.sum(abs(x)), 30, 30 * np.log(2), 0.2, lambda x: x, stats.laplace()),
    "skew": (lambda x: jnp.sum(2 * x - jnp.exp(x)), 50, 0, 0.2, lambda x: x, stats.loggamma(2)),
    "bananas": (
        bananas, 16, 0, 0.05,
        lambda x: [x[:, 1::2], (x[:, ::2] - x[:, 1::2] ** 2) / 0.5], stats.norm(),
    ),
    "a banana off the axes": (
        lambda x: bananas((TURN @ x)[:2]) + jnp.sum(norm.logpdf((TURN @ x)[2:])), 6, 0, 0.05,
        lambda x: x @ TURN[1], stats.norm(),
    ),
    "a walk of unknown scale": (
        random_walk, 31, 0, 0.05,
        lambda x: np.c_[x[:, -1], np.diff(x[:, :3]) * np.exp(-x[:, -1:])], stats.norm(),
    ),
    "a funnel in any units": (
        lambda x: posteriors.funnel(x / UNITS), 6, 0, 0.05, lambda x: x[:, -1] / 3, stats.norm(),
    ),
    "power laws": (
        lambda x: jnp.sum(jax.scipy.stats.t.logpdf(x, 3)), 4, 0, 0.3, lambda x: x, stats.t(3),
    ),
    "a wall": (
        lambda x: jnp.where(x[0] > -1, jnp.sum(norm.logpdf(x)), -np.inf), 4, stats.norm.logsf(-1),
        0.3, lambda x: x[:, 0], stats.truncnorm(-1, np.inf),
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_the_draws_follow_the_law_into_both_tails(name, key):
    log_density, size, log_z, least, statistic, law = KINDS[name]
    draws = mc.sample(key, log_density, N, init=np.zeros(size), family="flow")
    assert draws.acceptance_rate > least
    assert_evidence(draws, log_z)
    assert_law(statistic(np.asarray(draws.samples, float)), law)


@pytest.mark.slow
def test_two_channels_that_cross(key):
    places = np.float32([0.25, 0.5, 0.75, 0.4, 0.6, 0.2])

    def log_density(x):
        logs = cauchy.logpdf(x, places, 1e-3)
        return jnp.logaddexp(logs[:3].sum(), logs[3:].sum())

    def mass(low, high):
        return stats.cauchy.cdf(high, places, 1e-3) - stats.cauchy.cdf(low, places, 1e-3)

    draws, whole = mc.sample(key, log_density, N, support=(np.zeros(6), 1.0)), mass(0, 1)
    first, second = whole[:3].prod(), whole[3:].prod()
    assert draws.acceptance_rate > 0.05
    assert_evidence(draws, np.log(first + second))
    below = (first * mass(0, 0.251)[0] / whole[0] + second * 0.251) / (first + second)
    assert_share(np.sum(draws.samples[:, 0] < 0.251), N, below)


def two_bananas(x):
    return jnp.logaddexp(bananas(x), bananas(2 * (6 - x)) + 4 * np.log(2).item() - 1)


@pytest.mark.slow
def test_each_mode_gets_a_flow_and_one_without_is_loud(key):
    draws = mc.sample(key, two_bananas, N, init=np.zeros(4), family="flow")
    assert draws.acceptance_rate > 0.05
    assert_evidence(draws, np.logaddexp(0, -1))
    assert_share(np.sum(draws.samples[:, 1] + draws.samples[:, 3] > 8), N, special.expit(-1))
    np.testing.assert_allclose(draws.modes.mass, special.expit([1, -1]), atol=0.01)
    with pytest.raises(mc.SamplingError, match="components=2"):
        mc.sample(key, two_bananas, N, init=np.zeros(4), family="flow", components=1)


@pytest.mark.ci
def test_the_flow_serves_three_methods_and_can_be_kept(key):
    fit = round_trip(mc.fit_proposal(key, EIGHT_SCHOOLS, **EIGHT_SCHOOLS.setting))
    assert "Flow" in repr(fit.proposal)
    draws = mc.rejection_sample(key, EIGHT_SCHOOLS, fit.proposal, 20_000, log_m=fit.log_m)
    assert_law(EIGHT_SCHOOLS.normal_scores(draws.samples)[0], stats.norm())
    weighted = mc.importance_sample(key, EIGHT_SCHOOLS, fit.proposal, 10 * N)
    assert weighted.log_normalizer_error < 1e-3
    assert abs(weighted.log_normalizer - EIGHT_SCHOOLS.log_z) < SIGMAS * 1e-3
    start = EIGHT_SCHOOLS.setting["init"]
    chain = mc.metropolis_hastings(key, EIGHT_SCHOOLS, start, 20_000, proposal=fit.proposal)
    mean = chain.expectation(lambda p: p["tau"])
    assert abs(mean.value - 3.5977) < SIGMAS * mean.std_error < 0.3


@pytest.mark.slow
def test_the_farthest_draws_of_a_kept_flow_have_sound_weights(key):
    """There the formula overflows, and rounding could part a draw from its density."""
    fit = mc.fit_proposal(key, posteriors.funnel, np.zeros(10), family="flow")
    weighted = mc.importance_sample(key, posteriors.funnel, fit.proposal, 20 * N)
    assert weighted.log_weights.max() < fit.log_m
    assert_mean(np.exp(weighted.log_weights), 1)
    nan_in_the_neck = lambda x: jnp.where(x[-1] < -9, np.nan, posteriors.funnel(x))
    with pytest.raises(mc.SamplingError, match="INVALID_DENSITY"):
        mc.importance_sample(key, nan_in_the_neck, fit.proposal, N)


@pytest.mark.slow
def test_a_hopeless_flow_gives_a_call_that_works(key):
    scope = {"key": key, "log_density": bananas, "init": np.zeros(4), "support": None, "n": N}
    with pytest.raises(mc.SamplingError, match=r"hopeless.*a larger max_trials=") as error:
        mc.sample(key, bananas, N, init=np.zeros(4), family="flow", max_trials=1)
    for line in str(error.value).splitlines()[1:3]:
        exec(line.strip(), {"jaxmc": mc}, scope)
    assert_mean(np.exp(scope["draws"].log_weights), 1)


@pytest.mark.slow
def test_traced_data_have_a_flow_each_and_a_gradient(key):
    def summary(key, spread):
        log_density = lambda x: posteriors.funnel(x) - (spread - 1) * x[-1] ** 2 / 18
        draws = mc.sample(key, log_density, N, init=np.zeros(3), family="flow")
        return draws.log_normalizer, draws.samples[:, -1]

    spreads = np.float32([1, 4])
    both = jax.vmap(jax.value_and_grad(summary, 1, has_aux=True))
    (log_z, v), slopes = jax.jit(both)(jax.random.split(key), spreads)
    np.testing.assert_allclose([log_z, slopes], [-np.log(spreads) / 2, -0.5 / spreads], atol=0.012)
    assert_law(v * spreads[:, None] ** 0.5, stats.norm(0, 3))


@pytest.mark.slow
def test_a_traced_program_in_many_dimensions_takes_the_family_that_suits(key):
    @jax.jit
    def draw(is_student):
        def log_density(x):
            return jnp.where(is_student, -13.5 * jnp.log1p(x @ x / 3), -jnp.sum(abs(x)))

        return mc.sample(key, log_density, N // 2, init=np.zeros(24))

    student, laplace = draw(True), draw(False)
    assert min(student.acceptance_rate, laplace.acceptance_rate) > 0.1
    assert_law(np.mean(np.square(student.samples), axis=1), stats.f(24, 3))
    assert_law(laplace.samples, stats.laplace())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "spline"}, "one of 'mixture', 'flow', not 'spline'"),
        ({"family": "flow", "optimizer": "adam"}, "optimizer"),
    ],
)
def test_a_misuse_is_named(options, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        mc.fit_proposal(key, posteriors.funnel, np.zeros(3), **options)
