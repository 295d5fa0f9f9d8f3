"""Wherever `jax.random` gives a valid result, `jaxmc.random` gives one like it."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jaxmc import random
from tests.laws import assert_independent
from tests.problems import quick
from tests.random.test_laws import CALLS

INF = np.inf
# Values of each parameter that are valid in any combination, with the limits among them.
VALUES = {
    "uniform": {"minval": [-1, 0.0, 2], "maxval": [2, 3.5]},
    "lognormal": {"sigma": [0, -1, 0.5]},
    "pareto": {"b": [1, 2.5, INF]},
    "weibull_min": {"scale": [0, 2.0], "concentration": [1, 2.5, INF]},
    "gamma": {"a": [0, 1, 2.5]},
    "loggamma": {"a": [0, 2.5]},
    "chisquare": {"df": [0, 3]},
    "beta": {"a": [0, 0.5], "b": [1, 2.5]},
    "t": {"df": [3, 4.5]},
    "truncated_normal": {"lower": [-INF, 0, 1], "upper": [1, 2.5, INF]},
    "bernoulli": {"p": [0.0, 0.5, 1.0, 1 + 2e-7]},
    "geometric": {"p": [0.5, 1]},
    "poisson": {"lam": [0, 3, 40.5]},
    "binomial": {"n": [0, 10, 10.5], "p": [0, 0.5, 1]},
    "randint": {"minval": [-300, 0, 5], "maxval": [1, 5, 300]},
    "wald": {"mean": [1, 2.5]},
    "rayleigh": {"scale": [0, 2.5]},
    "double_sided_maxwell": {"loc": [0, 1.5], "scale": [-1, 0, 2.0]},
    "f": {"dfnum": [1, 2.5], "dfden": [3, 4.5]},
    "triangular": {"left": [0, 1], "mode": [1, 2.0], "right": [2, 3.5]},
}
PAIRS = [np.float32([0, 1]), np.float32([[0.5, 0.5], [1, 0]]), np.array([0.25, 0.75])]
OTHERS = {
    "generalized_normal": {"p": [1, 2.5]},
    "ball": {"d": [1, 3], "p": [1, 2.5]},
    "dirichlet": {"alpha": [np.float32([0, 1, 2]), np.float32([3]), *PAIRS]},
    "multivariate_normal": {"mean": PAIRS, "cov": [np.eye(2), np.float32([np.eye(2)] * 2)]},
    "multinomial": {"n": [0, 7, 7.0, np.array([1, 9])], "p": PAIRS},
    "categorical": {
        "logits": [np.float32([0, INF, 1]), *PAIRS],
        "axis": [0, -1],
        "replace": [True, False],
    },
    "choice": {
        "a": [1, 2, np.ones((2, 2))],
        "replace": [True, False],
        "p": [None, PAIRS[2]],
        "axis": [0, -1],
    },
    "permutation": {
        "x": [0, 3, np.ones((2, 3)), np.zeros(0)],
        "axis": [0, -1],
        "independent": [True, False],
    },
    "orthogonal": {"n": [1, 3], "m": [None, 2]},
}
WHOLE = ("geometric", "poisson", "randint", "rademacher")
FORMS = [
    lambda x: x,
    np.float32,
    np.float16,
    lambda x: np.full(2, x),
    lambda x: jnp.full((1, 1), x),
]
NAMES = [*CALLS, "permutation"]


@st.composite
def calls(draw, name):
    options = {key: draw(st.sampled_from(values)) for key, values in OTHERS.get(name, {}).items()}
    for key, values in VALUES.get(name, {}).items():
        options[key] = draw(st.sampled_from(FORMS))(draw(st.sampled_from(values)))
    parameters = inspect.signature(getattr(jax.random, name)).parameters
    if "shape" in parameters and (name == "randint" or draw(st.booleans())):
        options["shape"] = draw(st.sampled_from([(), (2,), (3, 2), (0, 2), (1,)]))
    if "dtype" in parameters and draw(st.booleans()):
        kinds = [jnp.int8, jnp.uint16, int] if name in WHOLE else [jnp.bfloat16, jnp.float32, float]
        options["dtype"] = draw(st.sampled_from(kinds))
    return options


def kind_of(module, name, options):
    kind = jax.eval_shape(lambda key: getattr(module, name)(key, **options), jax.random.key(0))
    return kind.shape, kind.dtype


def jax_takes(name, options):
    try:
        if name == "uniform":  # JAX 0.12 finds only then that the ends do not fit the shape.
            jax.jit(lambda key: jax.random.uniform(key, **options)).lower(jax.random.key(0))
        return kind_of(jax.random, name, options)
    except Exception:
        return None


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", quick(NAMES, *VALUES.keys() - {"f", "binomial", "beta", "t"}, *OTHERS)
)
def test_the_same_shape_and_dtype(name, dtype):
    @settings(max_examples=8)
    @given(calls(name))
    def compare(options):
        assume(expected := jax_takes(name, options))
        assert kind_of(random, name, options) == expected

    compare()


LIMITS = [
    ("gamma", {"a": 0.0}),
    ("loggamma", {"a": 0.0}),
    ("chisquare", {"df": 0.0}),
    ("beta", {"a": 0.0, "b": 1.0}),
    ("beta", {"a": 2.0, "b": 0.0}),
    ("weibull_min", {"scale": 0.0, "concentration": 2.0}),
    ("weibull_min", {"scale": 3.0, "concentration": INF}),
    ("pareto", {"b": INF}),
    ("dirichlet", {"alpha": np.float32([0, 2, 0])}),
    ("truncated_normal", {"lower": 1.0, "upper": 1.0}),
    ("bernoulli", {"p": 1 + 2e-7}),
    ("binomial", {"n": np.float16(10), "p": 1.0}),
    ("multinomial", {"n": 5, "p": np.float32([0, 1])}),
    ("categorical", {"logits": np.float32([0, INF, 1])}),
    ("rayleigh", {"scale": 0.0}),
    ("triangular", {"left": 2.0, "mode": 2.0, "right": 2.0}),
    ("randint", {"minval": 5, "maxval": 2}),
]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        pytest.param(*x, marks=() if x[0] in ("gamma", "bernoulli") else pytest.mark.slow)
        for x in LIMITS
    ],
)
def test_the_same_limit(name, options, key):
    def draw(module, options):
        return getattr(module, name)(key, shape=(50, 2), **options)

    theirs = draw(jax.random, options)
    for ours in draw(random, options), jax.jit(lambda options: draw(random, options))(options):
        np.testing.assert_allclose(ours, theirs, 2e-7)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("gamma", {"a": -1.0}, "at least 0"),
        ("beta", {"a": 0.0, "b": 0.0}, "larger of a and b"),
        ("dirichlet", {"alpha": np.zeros(2)}, "largest of alpha"),
        ("truncated_normal", {"lower": 2.0, "upper": 1.0}, "lower must be at most upper"),
        ("bernoulli", {"p": 1.01}, r"in \[0, 1\]"),
        ("wald", {"mean": 0.0}, "mean must be positive"),
        ("triangular", {"left": 0.0, "mode": 2.0, "right": 1.0}, "mode must be at most right"),
        ("multinomial", {"n": -1, "p": PAIRS[0]}, "n must be at least 0"),
        ("multinomial", {"n": 1, "p": np.zeros(2)}, "p must be positive somewhere"),
        ("choice", {"a": 0}, "no entries"),
        ("choice", {"a": 2, "shape": (3,), "replace": False}, "without replacement"),
    ],
)
def test_a_concrete_invalid_parameter_is_an_error(name, options, message, key):
    with pytest.raises(ValueError, match=message):
        getattr(random, name)(key, **options)


@pytest.mark.parametrize("name", quick(CALLS, "normal", "gamma"))
def test_a_symbolic_shape(name, key):
    def draw(key, x):
        return getattr(random, name)(key, shape=x.shape, **CALLS[name][0])

    kind = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 2"), np.float32)
    exported, x = jax.export.export(jax.jit(draw))(key, kind), np.zeros((9000, 2), np.float32)
    np.testing.assert_allclose(exported.call(key, x), draw(key, x), 2e-4, 1e-5)


@pytest.mark.slow
def test_parameters_of_a_symbolic_shape(key):
    def draw(key, x):
        keys = jax.random.split(key, 3)
        rows = random.randint(keys[2], (x.shape[0],), 0, x.shape[0])
        return random.gamma(keys[0], x), random.categorical(keys[1], x), rows

    kind = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, columns"), np.float32)
    x = np.random.default_rng(0).uniform(0.5, 3, (7000, 3)).astype(np.float32)
    for pair in zip(
        jax.export.export(jax.jit(draw))(key, kind).call(key, x), draw(key, x), strict=True
    ):
        np.testing.assert_allclose(*pair, 1e-5)


@pytest.mark.parametrize("name", quick(CALLS, "normal", "categorical"))
def test_more_elements_than_an_index_can_count(name, key):
    options = CALLS[name][0] | {"shape": (65536, 32768, 2)}
    assert kind_of(random, name, options)[0][:3] == options["shape"]


@pytest.mark.slow
def test_no_lane_of_a_huge_array_repeats_another(key):
    def parts(key):
        x = random.randint(key, (2**32 + 10**5,), 0, 256, jnp.uint8)
        return [
            jax.lax.slice(x, [first], [first + 10**5]) for first in (0, 2**24, 2**30, 2**31, 2**32)
        ]

    first, *others = ((np.asarray(x) + 0.5) / 256 for x in jax.jit(parts)(key))
    for other in others:
        assert_independent(first, other)
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    with jax.set_mesh(mesh):
        kind = jax.eval_shape(lambda: random.normal(key, (2**17, 2**16), out_sharding=jax.P("a")))
    assert kind.shape == (2**17, 2**16)
