"""Input that is probably a slip gets a warning, and a mask is never dropped in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.intake.settings import setting_of
from jaxmc.intake.targets import problem_of, real_target
from tests.laws import assert_law

INF = np.inf


def bowl(point):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(point))


def ends_of(target):
    return target.low, target.high


# The ways in which a support is read: each gives the ends for a point of so many coordinates.
READERS = {
    "alone": lambda support, _: setting_of(bowl, None, support).ends,
    "with init": lambda support, start: setting_of(bowl, start, support).ends,
    "in a pytree": lambda support, start: setting_of(bowl, {"w": start}, {"w": support}).ends,
    "with a proposal": lambda support, start: ends_of(
        problem_of(bowl, mc.Normal(start), support).target
    ),
    "for boxes": lambda support, _: ends_of(real_target(bowl, support)),
}


@pytest.fixture(params=READERS.values(), ids=READERS)
def read(request):
    return request.param


@pytest.mark.parametrize("write", [list, tuple, np.array, jnp.array])
def test_two_pairs_are_low_and_high_with_one_warning(read, write):
    both = r"write support=\(\[0, 2\], \[1, 3\]\).*write support=\(\[0, 1\], \[2, 3\]\)"
    with pytest.warns(UserWarning, match=both) as caught:
        ends = read(write([(0, 1), (2, 3)]), np.array([1.0, 2]))
    assert [each.filename for each in caught] == [__file__]
    np.testing.assert_array_equal(ends, [[0, 1], [2, 3]])


@pytest.mark.parametrize("pairs", [[(0, 1), (0, 1)], [(0, None), (None, 1)]])
def test_two_pairs_that_cannot_be_low_and_high_are_told_how(read, pairs):
    with pytest.raises(ValueError, match=r"SciPy's bounds, write support=\(\[0, (0|-inf)\]"):
        read(pairs, np.full(2, 0.5))


@pytest.mark.parametrize("write", [list, tuple, lambda rows: np.array(rows, float)])
@pytest.mark.parametrize("size", [1, 3, 4])
def test_in_other_dimensions_each_coordinate_may_have_a_pair(read, size, write):
    low = np.arange(size)
    ends = read(write([(i, i + 0.5) for i in low]), low + 0.25)
    np.testing.assert_array_equal(ends, [low, low + 0.5], strict=False)
    assert np.shape(ends) == (2, size)


def test_none_is_an_infinite_end_of_a_coordinate(read):
    ends = read([(0, None), (None, 1), (0, 1)], np.full(3, 0.5))
    np.testing.assert_array_equal(ends, [[0, -INF, 0], [INF, 1, 1]])


@pytest.mark.parametrize(
    "support",
    [([0, 1], [2, 3]), [np.array([0, 1]), np.array([2, 3])], ((0, 0), (3, 3)), (0, [2, 3])],
)
def test_a_plain_low_and_high_get_no_warning(read, support):
    ends = read(support, np.array([1.0, 2]))
    np.testing.assert_array_equal(ends, np.broadcast_arrays(*support))


def test_traced_pairs_are_judged_by_what_is_known(key):
    def weigh(support):
        return mc.importance_sample(key, bowl, mc.Normal(np.zeros(2)), 8, support=support)

    with pytest.warns(UserWarning, match=r"\(\[0, 2\], \[\.\.\., 3\]\)") as caught:
        jax.eval_shape(lambda t: weigh([(0, t), (2, 3)]), 1.0)
    assert [each.filename for each in caught] == [__file__]
    jax.eval_shape(lambda t: weigh(((0, 0), (t, t))), 1.0)


def test_two_pairs_shaped_like_a_point_of_two_entries():
    with pytest.warns(UserWarning, match=r"\(low, high\), write support=\[\(0, 2\), \(1, 3\)\]"):
        ends = setting_of(bowl, (0.5, 2.5), ((0, 1), (2, 3))).ends
    np.testing.assert_array_equal(ends, setting_of(bowl, (0.5, 2.5), [(0, 1), (2, 3)]).ends)
    np.testing.assert_array_equal(ends, [[0, 2], [1, 3]])


@pytest.mark.slow
def test_one_pair_serves_a_law_of_one_number(key):
    assert_law(mc.from_density(lambda x: 0 * x, [(2, 3)]).sample(key, 10_000), stats.uniform(2))
    assert mc.from_mass(lambda k: 0 * k, [(1, 6)]).mean == 3.5
    draws = mc.sample(key, lambda x: -x, 1000, init=3.0, support=[(2, None)])
    assert_law(draws.samples, stats.expon(2))
    assert mc.generalized_inverse(lambda x: x / 4, 0.25, [(0, 4)]).tolist() == 1


SLIPS = {
    "outside": (5.0, (0, 1), r"outside the support: x is 5.0, above the end at 1.0"),
    "a leaf outside": ({"a": 0.0, "s": [1.0, -1.0]}, {"s": (0, INF)}, r"s\[1\] is -1.0, below"),
    "one start outside": ([np.ones(2), np.full(2, 9.0)], (0, 2), r"x\[0\] is 9.0"),
    "an integer outside": (0, (1, 6), "outside the support"),
    "a fraction": (1, (0.25, 2.5), r"only the integers in support=\(0.25, 2.5\).*1.0 for 1"),
    "one fraction": (1, (0.5, INF), "only the integers"),
    "two floats": (0, (0.0, 1.0), "only the integers"),
    "an integer leaf": ({"N": jnp.int32(10), "p": 0.5}, None, r"init\['N'\].*constraints.integer"),
    "a Python integer": ((0.5, 3), None, r"init\[1\]"),
    "a boolean leaf": ({"on": [True, False], "p": 0.5}, None, r"init\['on'\]"),
}


@pytest.mark.parametrize("name", SLIPS)
def test_a_doubtful_init_gets_one_warning(name):
    init, support, message = SLIPS[name]
    log_density = (lambda x: -x[0] * x[1]) if name == "one start outside" else bowl
    with pytest.warns(UserWarning, match=message) as caught:
        setting_of(log_density, init, support, scalars=True)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize(
    ("init", "support"),
    [
        (np.zeros(3), (0, INF)),
        (np.float32(0.1), (0, 0.1)),
        (1, (0.0, INF)),
        (1, (0, 1e6)),
        (1.0, (0, 5)),
        ([0, 1.5], None),
        ({"w": [0, 1.5], "s": 1.0}, {"s": (0, 2)}),
    ],
)
def test_a_sound_init_gets_none(init, support):
    assert len(setting_of(bowl, init, support, scalars=True).starts) == 1


@pytest.mark.slow
def test_a_slip_keeps_its_meaning(key):
    with pytest.warns(UserWarning, match="only the integers") as caught:
        draws = mc.sample(key, lambda x: 0 * x, 100, init=1, support=(0.25, 2.5))
    assert [each.filename for each in caught] == [__file__]
    assert set(draws.samples.tolist()) == {1, 2}


def test_a_random_walk_warns_of_an_integer_leaf(key):
    with pytest.warns(UserWarning, match="constraints.integer"):
        jax.eval_shape(lambda: mc.metropolis_hastings(key, bowl, {"N": 10, "p": 0.5}, 10).status)


def test_bounds_for_tuning_are_read_as_a_support_is():
    family, bounds = lambda p: mc.Normal(*p), [(0, 1), (2, 3)]
    told = pytest.warns(UserWarning, match=r"write bounds=\(\[0, 2\], \[1, 3\]\)")
    with told, pytest.raises(ValueError, match="within bounds"):
        mc.tune_proposal(bowl, family, np.array([0.5, 3.5]), bounds=bounds)


GAPPY, WHOLE = np.ma.masked_equal([1.0, 99, 3], 99), np.array([1.0, 2, 3])
MASKED = {
    "heights": lambda _: mc.PiecewiseLinear(WHOLE, GAPPY),
    "rows of a table": lambda _: mc.Histogram([GAPPY, GAPPY], [WHOLE, [0, 1, 2, 3]]),
    "values": lambda _: mc.Categorical(WHOLE, values=GAPPY),
    "a parameter": lambda _: mc.Normal(GAPPY),
    "data": lambda _: mc.Normal().log_prob(GAPPY),
    "a list of values": lambda _: mc.estimate(list(GAPPY)),
    "init": lambda key: mc.sample(key, bowl, init=GAPPY),
    "support": lambda key: mc.sample(key, bowl, support=np.ma.stack([-GAPPY, GAPPY], 1)),
    "a histogram": lambda _: mc.plot.histogram(GAPPY),
    "a corner plot": lambda _: mc.plot.corner({"a": GAPPY}),
    "a law of SciPy's": lambda _: mc.as_distribution(stats.norm(GAPPY)),
    "a pool": lambda key: mc.random.choice(key, GAPPY),
}


@pytest.mark.parametrize("name", MASKED)
def test_a_mask_that_hides_something_is_refused(name, key):
    with pytest.raises(ValueError, match="masked array"):
        MASKED[name](key)


def test_a_mask_that_hides_nothing_is_accepted():
    np.testing.assert_array_equal(mc.Normal(np.ma.masked_invalid(WHOLE)).loc, WHOLE)
