"""Subclasses of `fw.Objective`, and the built-in ones' public methods, against closed forms."""

import pickle
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fwjax as fw

TARGET = np.array([0.9, 0.5, 0.1, -1.0])
NEAREST = np.array([0.7, 0.3, 0.0, 0.0])  # the point of the simplex that is nearest to TARGET
START = np.array([0.0, 0.0, 0.0, 1.0])


class ByValue(fw.Objective):
    target: jax.Array

    def value(self, x):
        return jnp.sum((x - self.target) ** 2) / 2


class ByCall(fw.Objective):
    target: jax.Array

    def __call__(self, x):
        return jnp.sum((x - self.target) ** 2) / 2


class ByGradient(fw.Objective):
    target: jax.Array

    def value_and_grad(self, x):
        return jnp.sum((x - self.target) ** 2) / 2, x - self.target


class Searched(ByValue):
    """Its search is `gain` times the right one."""

    gain: float = 1.0

    def line_search(self, x, direction, max_step):
        return self.gain * ((self.target - x) @ direction) / (direction @ direction)


class Cosh(fw.Objective):
    """Least where the distance to `target` is. Its search always gives `share` of `max_step`."""

    target: jax.Array
    share: float

    def value(self, x):
        return jnp.cosh(jnp.sum((x - self.target) ** 2))

    def line_search(self, x, direction, max_step):
        return self.share * max_step


@pytest.mark.parametrize("kind", [ByValue, ByCall, ByGradient, Searched])
def test_any_one_definition_gives_all_the_methods_and_a_solve(kind):
    f = pickle.loads(pickle.dumps(kind(TARGET)))
    value, gradient = f.value_and_grad(START)
    assert_allclose([f(START), f.value(START), value], 2.535)
    assert_allclose(gradient, START - TARGET)
    assert_allclose(f.line_search(np.eye(4)[0], np.array([-1.0, 1, 0, 0]), 1.0), 0.3)
    sol = fw.minimize(f, fw.Simplex(), START, method=fw.Pairwise()).check()
    assert_allclose(sol.x, NEAREST, atol=1e-7)


def test_the_default_method_under_jit_vmap_and_grad():
    def solve(target):
        return fw.minimize(Searched(target), fw.Simplex(), START).x

    def with_jacobian(target):
        x, pullback = jax.vjp(solve, target)
        return x, pullback(jnp.eye(4)[0])[0]

    x, row = jax.jit(jax.vmap(with_jacobian))(np.stack([TARGET, TARGET[::-1]]))
    assert_allclose(x, [NEAREST, NEAREST[::-1]], atol=1e-9)
    assert_allclose(row, [[0.5, -0.5, 0, 0], [0, 0, 0, 0]], atol=1e-9)


def test_the_minimum_is_differentiable_through_an_own_gradient():
    def minimum(f):
        return fw.minimize(f, fw.Simplex(), START, method=fw.Pairwise()).fun

    assert_allclose(jax.grad(minimum)(ByGradient(TARGET)).target, TARGET - NEAREST, atol=1e-7)


def test_the_dtype_follows_x0_or_else_the_fields_and_a_warm_start_resumes():
    method = fw.Pairwise()
    first = fw.minimize(Searched(TARGET), fw.Simplex(), np.float32(START), method=method).check()
    again = fw.minimize(Searched(TARGET), fw.Simplex(), method=method, warm_start=first)
    assert first.x.dtype == np.float32
    assert_allclose(first.x, NEAREST, atol=1e-5)
    assert_allclose(again.check().x, NEAREST, atol=1e-5)
    f, box = Searched(np.float32(TARGET)), fw.Box(np.zeros(4), 1)
    assert jax.eval_shape(lambda: fw.minimize(f, box, method=method)).x.dtype == np.float32


def test_a_gradient_from_the_host_needs_no_autodiff():
    class OnHost(ByValue):
        def value_and_grad(self, x):
            like = jax.ShapeDtypeStruct(x.shape, x.dtype)
            return self.value(x), jax.pure_callback(lambda x: np.asarray(x) - TARGET, like, x)

    assert_allclose(fw.minimize(OnHost(TARGET), fw.Simplex(), START).check().x, NEAREST, atol=1e-7)


def test_x_is_a_pytree_and_fields_need_not_be_arrays():
    class Blocks(fw.Objective):
        targets: dict
        total: Callable
        power: int = fw.static(default=2)

        def value(self, x):
            assert type(self.power) is int
            return sum(self.total((x[k] - t) ** self.power) for k, t in self.targets.items()) / 2

        def value_and_grad(self, x):
            return self.value(x), {k: x[k] - t for k, t in self.targets.items()}

        def line_search(self, x, direction, max_step):
            fall = sum(jnp.vdot(t - x[k], direction[k]) for k, t in self.targets.items())
            return fall / sum(jnp.vdot(d, d) for d in direction.values())

    f = Blocks({"a": TARGET.reshape(2, 2), "b": np.array(0.25)}, jnp.sum)
    x0, domain = {"a": START.reshape(2, 2), "b": 1.0}, {"a": fw.Simplex(), "b": fw.Box(0, 1)}
    sol = fw.minimize(f, domain, x0, method=fw.DecompositionInvariant()).check()
    chex.assert_trees_all_close(sol.x, {"a": NEAREST.reshape(2, 2), "b": 0.25}, atol=1e-6)


def first_step(f, method):
    return fw.minimize(f, fw.Simplex(), np.eye(4)[0], method=method, max_steps=1).x


def test_exact_takes_the_own_search_and_other_rules_do_not():
    halved = Searched(TARGET, gain=0.5)
    assert_allclose(first_step(halved, fw.FrankWolfe()), [0.85, 0.15, 0, 0])
    assert_allclose(first_step(halved, fw.FrankWolfe(fw.steps.Secant())), NEAREST)


def test_the_corrective_method_takes_the_own_search():
    class Flat(Cosh):
        """Its Hessian seems to be zero, so no Newton step is good enough to be taken whole."""

        def value_and_grad(self, x):
            return jax.value_and_grad(self.value)(jax.lax.stop_gradient(x))

    def moved(share):
        return 1 - first_step(Flat(TARGET, share), fw.FullyCorrective())[0]

    assert moved(0.0) == 0 and 0 < moved(1e-4) < 2e-3


@pytest.mark.parametrize("method", [fw.Pairwise(), None], ids=["first order", "default"])
@pytest.mark.parametrize("kind", [Searched, Cosh])
def test_a_wrong_search_gives_no_false_certificate(kind, method):
    minimum = kind(TARGET, 1.0)(NEAREST)
    for factor in (np.nan, -1.0, 0.0, 1e-30, 3.0, np.inf):
        f = kind(TARGET, factor)
        sol = fw.minimize(f, fw.Simplex(), START, method=method, max_steps=500)
        gradient = jax.grad(f)(sol.x)
        assert fw.Simplex().contains(sol.x) and sol.fun <= f(START)
        assert_allclose(sol.gap, gradient @ sol.x - gradient.min(), rtol=1e-9, atol=1e-12)
        assert sol.lower_bound <= minimum + 1e-12
        assert not sol.converged or sol.fun <= minimum + 1e-6
        assert sol.converged or not factor > 1  # a step that is too long is halved


def test_a_subclass_of_a_built_in_objective_is_solved_as_it_is_written():
    class Ridge(fw.LeastSquares):
        def value(self, x):
            return super().value(x) + x @ x / 2

    f = Ridge(np.eye(4), 2 * TARGET)
    assert_allclose(f.value_and_grad(START)[1], 2 * (START - TARGET))
    assert_allclose(fw.minimize(f, fw.Simplex(), method=fw.Pairwise()).x, NEAREST, atol=1e-7)


@pytest.mark.parametrize(
    "f",
    [
        fw.LeastSquares(np.eye(4), TARGET),
        fw.Quadratic(np.eye(4), -TARGET),
        fw.PowerLoss(2 * np.eye(4), 2 * TARGET, 2),
        fw.LinearModel(lambda z: jnp.sum((z - TARGET) ** 2) / 2, np.eye(4)),
        fw.MatrixCompletion([0, 0, 1, 1], [0, 1, 0, 1], TARGET, (2, 2)),
        fw.InexactGradient(lambda x: 0.0, lambda x, delta: x - TARGET.reshape(2, 2), 0.0),
    ],
    ids=lambda f: type(f).__name__,
)
def test_built_in_objectives_have_the_public_methods(f):
    x, direction = np.array([[1.0, 0], [0, 0]]), np.array([[-1.0, 1], [0, 0]])

    @jax.jit
    def answers(x):
        steps = jax.vmap(lambda limit: f.line_search(x, direction, limit))(jnp.array([1, 0.1]))
        return f(x), f.value(x), *f.value_and_grad(x), steps

    *values, gradient, steps = answers(x)
    assert_allclose(values, values[0])
    assert_allclose(gradient, x - TARGET.reshape(2, 2))
    assert_allclose(steps, [0.3, 0.1])


def test_a_field_may_be_named_value():
    class Weighted(fw.Objective):
        value: jax.Array
        weight: float

        def __call__(self, x):
            return self.weight * self.value @ x

    assert_allclose(Weighted(TARGET, 2.0).value_and_grad(START)[1], 2 * TARGET)


def broken(**methods):
    return type("Broken", (fw.Objective,), methods)()


@pytest.mark.parametrize(
    "f, error, message",
    [
        (broken(), NotImplementedError, r"Broken must define value\(self, x\) or __call__"),
        (ByValue, TypeError, "pass an instance"),
        (broken(value=lambda _, x: x), ValueError, "Broken must return a scalar"),
        (broken(value_and_grad=lambda _, x: x), ValueError, r"a pair \(value, gradient\)"),
        (broken(value_and_grad=lambda _, x: (x[0], x[1:])), ValueError, "must be shaped like x"),
        (
            broken(value=lambda _, x: x[0], line_search=lambda _, x, d, limit: d),
            ValueError,
            "Broken.line_search must return a scalar",
        ),
    ],
)
def test_a_mistake_is_named(f, error, message):
    with pytest.raises(error, match=message):
        fw.minimize(f, fw.Simplex(), START)
