"""JAX's own tools around a solve, and a later JAX that lacks what this one has."""

import importlib.util
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental import checkify
from jax.interpreters import batching
from numpy.testing import assert_allclose

import fwjax as fw
from fwjax._support import cpu, custom_derivatives, jaxprs
from fwjax._support.hoist import hoist
from fwjax.objectives import structure

THETA = np.array([0.5, 0.3, -1])
START = np.full(3, 1 / 3)


@pytest.mark.parametrize("method", [None, fw.Pairwise()], ids=["default", "pairwise"])
def test_a_check_inside_f(method):
    def f(x, theta):
        checkify.check(theta[0] > 0, "theta must start positive")
        return jnp.sum((x - theta) ** 2)

    solve = jax.jit(
        checkify.checkify(lambda t: fw.minimize(f, fw.Simplex(), START, args=(t,), method=method))
    )
    error, sol = solve(THETA)
    assert error.get() is None
    assert_allclose(sol.x, [0.6, 0.4, 0], atol=1e-6)
    assert "theta must start positive" in solve(-THETA)[0].get()


@pytest.mark.parametrize(("method", "dtype"), [(None, np.float32), (fw.Pairwise(), np.float64)])
def test_a_mean_over_the_batch_inside_f(method, dtype):
    def solve(theta):
        def f(x):
            return jnp.sum((x - lax.pmean(theta, "batch")) ** 2)

        return fw.minimize(f, fw.Simplex(), START.astype(dtype), method=method).x

    thetas = (THETA + np.array([[1, 0, 2], [-1, 0, -2]])).astype(dtype)
    change = np.array([[1, 0, 0], [0, 0, 0]], dtype)
    x, moved = jax.jit(lambda t: jax.jvp(jax.vmap(solve, axis_name="batch"), (t,), (change,)))(
        thetas
    )
    assert_allclose(x, [[0.6, 0.4, 0]] * 2, atol=1e-4)
    assert_allclose(moved, [[0.25, -0.25, 0]] * 2, atol=1e-5)


def imported_again(module):
    """A second copy of a module, which sees JAX as it is now."""
    spec = importlib.util.spec_from_file_location(module.__name__, module.__file__)
    copy = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(copy)
    return copy


def test_without_the_old_table_of_batching_rules(monkeypatch):
    monkeypatch.delattr(batching, "primitive_batchers", raising=False)
    rules = imported_again(custom_derivatives)

    def tripled(x):
        return rules.with_rule(lambda _, __, tangents: [3 * tangents[0]], [x], [x])[0]

    assert_allclose(jax.grad(lambda x: jax.vmap(tripled)(x).sum())(THETA), 3)


def test_without_xla_metadata(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    cumulative = imported_again(cpu).one_kernel(jnp.cumsum)
    assert_allclose(jax.jit(cumulative)(THETA), [0.5, 0.8, -0.2])


def test_without_jax_sparse(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.sparse", None)
    monkeypatch.delattr(jax.experimental, "sparse", raising=False)
    reader = imported_again(fw.objectives.matrix_input)
    for matrix in (np.diag(THETA), scipy.sparse.diags_array(THETA)):
        operator = reader.as_operator(reader.as_matrix("A", matrix))
        assert_allclose(operator.times(jnp.ones(3)), THETA)


@pytest.mark.parametrize("lost", ["Literal", "params", "primitive"])
def test_a_jaxpr_of_another_form_takes_the_general_path(monkeypatch, lost):
    def f(x):
        return jnp.sum(jax.jit(lambda x: jnp.eye(3) @ x - THETA)(x) ** 2)

    function = hoist(f, START)
    assert structure.is_quadratic(function) and structure.as_linear_model(function)

    def changed(equation):
        kept = {"primitive", "params", "invars", "outvars", "ctx"} - {lost}
        return types.SimpleNamespace(**{"params": {}} | {n: getattr(equation, n) for n in kept})

    def interpreted(jaxpr, *rest, original=structure.interpreted):
        parts = {name: getattr(jaxpr, name) for name in ("constvars", "invars", "outvars")}
        return original(types.SimpleNamespace(eqns=map(changed, jaxpr.eqns), **parts), *rest)

    monkeypatch.setattr(structure, "interpreted", interpreted)
    if lost == "Literal":
        monkeypatch.setattr(jaxprs, "core", types.SimpleNamespace())
    assert not structure.is_quadratic(function) and structure.as_linear_model(function) is None
    if lost == "params":
        sol = fw.minimize(f, fw.Simplex(), START, method=fw.Pairwise())
        assert_allclose(sol.x, [0.6, 0.4, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("domain", "x0"),
    [
        (fw.Simplex(), np.zeros((2, 2))),
        ([fw.Birkhoff(), fw.NuclearBall()], [np.zeros((2, 2))] * 2),
        (fw.NuclearBall(), fw.LowRank(np.zeros((2, 1)), np.zeros((2, 1)))),
    ],
    ids=["weights", "compact atoms", "factors"],
)
def test_an_exported_solve_is_serialized(domain, x0):
    size = 8 if isinstance(domain, list) else 4
    fun = fw.LeastSquares(np.eye(size), np.tile([2.0, 0, 0, 0], size // 4))
    method = None if isinstance(x0, fw.LowRank) else fw.Pairwise()
    solve = jax.jit(lambda fun, domain: fw.minimize(fun, domain, x0, method=method, history=2))
    stored = jax.export.export(solve)(fun, domain).serialize()
    sol = jax.export.deserialize(stored).call(fun, domain).check()
    assert jax.tree.structure(sol) == jax.tree.structure(jax.eval_shape(solve, fun, domain))
    assert_allclose(sol.fun, 1.5 if isinstance(domain, list) else 0.5)


def test_an_exported_update_is_serialized():
    optimiser, x = fw.optim.frank_wolfe(fw.L1Ball(5.0), 0.1), np.zeros(3)
    arguments = THETA, optimiser.init(x), x
    stored = jax.export.export(jax.jit(optimiser.update))(*arguments).serialize()
    update, state = jax.export.deserialize(stored).call(*arguments)
    assert update.tolist() == [0, 0, 0.5] and state.count == 1
