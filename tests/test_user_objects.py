"""A solve sees users' functions and objects as they are now, and keeps no dropped one alive."""

import dataclasses
import functools
import gc
import logging
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import fwjax as fw
from fwjax._support.hoist import Partial, hoist
from fwjax._support.programs import compiled, keyed
from fwjax.api import runs

METHOD, START = fw.FrankWolfe(), np.array([1.0, 0])
WEIGHT = 1.0


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param):
        yield


@dataclasses.dataclass
class Data:
    target: np.ndarray
    scale: float = 1.0

    def __call__(self, x):
        return self.scale * jnp.sum((x - self.target) ** 2)

    def gradient(self, x, delta):
        return 2 * self.scale * (x - self.target)

    def lmo(self, direction, delta=0):
        return self.scale * jax.nn.one_hot(jnp.argmin(direction), 2)

    def size(self, step):
        return self.scale / 4


def solve(fun, domain=None, method=METHOD, **options):
    return fw.minimize(fun, domain or fw.Simplex(), START, method=method, **options)


@pytest.fixture
def programs(monkeypatch):
    """A list that grows whenever a solve is traced, and so compiled."""
    traces, original = [], runs._first_state
    monkeypatch.setattr(runs, "_first_state", lambda *args: traces.append(None) or original(*args))
    jax.clear_caches()
    return traces


def test_new_values_in_an_object_are_followed_by_one_program(programs, precision):
    def f(x, data):
        return data(x)

    data = Data(np.array([0.2, 0.8]))
    assert_allclose(solve(f, args=data).check().x, [0.2, 0.8], atol=1e-5)
    data.target = np.array([0.7, 0.3])
    assert_allclose(solve(f, args=data).check().x, [0.7, 0.3], atol=1e-5)
    data.target[:], data.scale = 1, 4.0
    assert solve(f, args=data).check().fun == pytest.approx(2)
    assert solve(f, args=Data(np.zeros(2))).check().fun == pytest.approx(0.5)
    assert len(programs) == 1


def test_globals_and_closures_are_followed_by_one_program(programs, precision, monkeypatch):
    target = np.array([0.2, 0.8])
    for weight, first in ((1.0, 0.2), (3.0, 0.2), (3.0, 0.6)):
        monkeypatch.setitem(globals(), "WEIGHT", weight)
        target[:] = first, 1 - first
        sol = solve(lambda x: jnp.sum((x - target) ** 2) + WEIGHT * x @ x).check()
        assert_allclose(sol.x, (target + weight / 2) / (1 + weight), atol=1e-5)
    assert len(programs) == 1


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_derivative_rule_is_followed(kind):
    slopes = np.array([1.0, 2.0])
    f = (jax.custom_jvp if kind == "jvp" else jax.custom_vjp)(lambda x: jnp.sum(x))
    if kind == "jvp":
        f.defjvp(lambda x, t: (f(*x), slopes @ t[0]))
    else:
        f.defvjp(lambda x: (f(x), None), lambda _, t: (t * slopes,))
    assert solve(lambda x: f(x), max_steps=0).gap == 0
    slopes[0] = 5
    assert solve(lambda x: f(x), max_steps=0).gap == 3


def test_a_set_of_ones_own_class_follows_a_global(monkeypatch):
    class Cube(fw.Set):
        def lmo(self, direction):
            return jnp.where(direction > 0, -WEIGHT, WEIGHT)

    for radius in (1.0, 2.0):
        monkeypatch.setitem(globals(), "WEIGHT", radius)
        assert solve(jnp.sum, Cube()).fun == -2 * radius


def test_objectives_sets_and_rules_that_were_built_once_follow_their_objects():
    def quarter_step(data):
        method = fw.FrankWolfe(fw.steps.Schedule(data.size))
        return functools.partial(solve, fw.Quadratic(np.eye(2)), method=method, max_steps=1)

    data = Data(np.zeros(2))
    runs = [
        functools.partial(solve, fw.LinearModel(data, np.eye(2)), fw.Oracle(data.lmo)),
        functools.partial(
            solve, fw.InexactGradient(data, data.gradient, 0), fw.ApproximateOracle(data.lmo, 0)
        ),
        quarter_step(data),
    ]
    assert_allclose([run().x for run in runs], [[0.5, 0.5], [0.5, 0.5], [0.75, 0.25]], atol=1e-6)
    data.target[0], data.scale = 1, 2.0
    assert_allclose([run().x for run in runs], [[1.5, 0.5], [1.5, 0.5], [0.5, 0.5]], atol=1e-6)


def test_derivatives_reach_an_attribute():
    slope = jax.grad(lambda scale: solve(Data(np.zeros(2), scale)).fun)(3.0)
    assert slope == pytest.approx(0.5)


_TRACES = []


@compiled
def _called(function):
    _TRACES.append(None)
    return function(1.0)


def evaluate(function, *args):
    """`function(1.0, *args)`, compiled in the way of a solve but in milliseconds."""
    return float(_called(keyed(hoist(Partial.of(function, args), 1.0), lift_numbers=True)))


class Plain:
    def __init__(self, value):
        self.value, self.log = value, logging.getLogger("model")

    def total(self, x):
        return x * jnp.sum(self.value)


class Cyclic(Plain):
    def __init__(self, value):
        self.value, self.parts = value, {"owner": self}


class Closing(Plain):
    def __del__(self):
        assert isinstance(self.value, np.ndarray)


@dataclasses.dataclass(frozen=True, slots=True, eq=False)
class Frozen:
    value: np.ndarray


def on_host(x, holder):
    return jax.pure_callback(lambda: np.float32(holder.value.sum()), jnp.float32(0)) * x


@pytest.mark.parametrize(
    "hold", [Plain, Cyclic, Closing, Frozen, lambda value: types.SimpleNamespace(value=value)]
)
@pytest.mark.parametrize(
    "use",
    [
        Plain.total,
        lambda holder, x: x * np.asarray(holder.value).sum(),
        lambda holder, x: x * holder.value.sum() if holder.value[0] > 0 else x,
        lambda holder, x: on_host(x, holder),
    ],
)
def test_any_object_is_followed_however_it_is_used(hold, use, precision):
    holder = hold(np.ones(2))
    functions = [types.MethodType(use, holder), functools.partial(use, holder)]
    functions.append(jax.tree_util.Partial(functions[0]))
    assert [evaluate(function) for function in functions] == [2] * 3
    holder.value[1] = 2
    assert [evaluate(function) for function in functions] == [3] * 3
    object.__setattr__(holder, "value", np.full(2, 4.0))
    assert [evaluate(function) for function in functions] == [8] * 3


@pytest.mark.parametrize(
    ("before", "after", "use"),
    [
        (2, 3, lambda v: jnp.ones(v).sum()),
        ("ab", "abc", len),
        (2.0, 3.0, int),
        ({1, 2}, {1, 2, 3}, len),
        ([0.5] * 4, [0.05] * 60, sum),
        ({"a": Plain(2.0)}, {"a": Plain(3.0)}, lambda v: v["a"].value),
        (sparse.eye(2), sparse.eye(3), lambda v: v.toarray().sum()),
        (1.7e9 + np.array([0, 2]), 1.7e9 + np.array([0, 3]), lambda v: v[1] - v[0]),
    ],
)
def test_attributes_that_cannot_be_traced_are_followed(before, after, use, precision):
    def f(x, holder):
        return x * use(holder.value)

    holder = Plain(before)
    assert evaluate(f, holder) == pytest.approx(2)
    holder.value = after
    assert evaluate(f, holder) == pytest.approx(3)


def test_a_new_function_with_the_same_steps_compiles_nothing():
    def with_scale(scale):
        def on_host():
            return np.float32(1)

        return lambda x: scale * jax.nn.relu(x) * jax.pure_callback(on_host, jnp.float32(0))

    assert evaluate(with_scale(2.0)) == 2
    _TRACES.clear()
    assert evaluate(with_scale(3.0)) == 3 and not _TRACES


def test_an_array_that_another_program_has_compiled_in_is_read_anew(precision):
    def f(x, array, holder):
        return x * jnp.sum(array + holder.value)

    array = np.ones(2)
    other = jax.jit(lambda x: x * array)
    other(1.0)
    array[:] = 2
    assert evaluate(f, array, Plain(array)) == 8


def test_the_methods_of_networks_follow_their_parameters(nnx):
    net = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    for bias in (1.0, 2.0):
        net.bias[...] = jnp.full(1, bias, jnp.float32)
        assert evaluate(_at_zero, net.__call__) == bias


def _at_zero(x, call):
    return call(jnp.zeros(1))[0]


def test_sentinels_and_class_attributes_keep_their_meaning():
    class Mode:
        factor = 1

    def f(x, mode):
        return mode.factor * (x if mode is first else -x)

    first, second = Mode(), Mode()
    assert (evaluate(f, first), evaluate(f, second)) == (1, -1)
    Mode.factor = 2
    assert evaluate(f, first) == 2


@pytest.mark.parametrize("convert", [np.array, jnp.array], ids=["numpy", "jax"])
def test_data_is_freed_with_the_lambdas_that_close_over_it(convert):
    def run(target):
        domain = fw.Oracle(lambda g: jax.nn.one_hot(jnp.argmin(g + 0 * target), 2))
        sol = solve(lambda x: jnp.sum((x - target) ** 2), domain)
        return sol, weakref.ref(target)

    sol, target = run(convert([0.2, 0.8]))
    assert_allclose(sol.x, [0.2, 0.8], atol=1e-6)
    gc.collect()
    assert target() is None


def test_no_tracer_leaks():
    def value(target):
        return solve(lambda x, data: data(x - target), args=Data(target)).fun

    with jax.checking_leaks():
        assert_allclose(jax.jit(jax.grad(value))(jnp.zeros(2)), [-2, -2], atol=1e-6)
