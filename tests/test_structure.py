"""What the solver reads off a plain function. A wrong reading would solve another problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fwjax as fw
from fwjax._support.hoist import hoist
from fwjax.objectives.structure import as_linear_model, is_quadratic

rng = np.random.default_rng(0)
A, B = jnp.asarray(rng.standard_normal((2, 5, 5)))
b, x = jnp.asarray(rng.standard_normal((2, 5)))


def twice(x):
    return (A @ x - b) @ (A @ x - b)


@jax.custom_jvp
def with_a_rule(z):
    return z


with_a_rule.defjvps(lambda tangent, result, z: 2 * tangent)

# Each function, whether it is to be read as a quadratic, and whether as a loss of A x.
FUNCTIONS = {
    "squares": (lambda x: jnp.mean((A @ x - b) ** 2), True, True),
    "jitted": (jax.jit(lambda x: jnp.sum(jnp.square(A @ x))), True, True),
    "twice": (twice, True, True),
    "on the left": (lambda x: jnp.sum(jnp.cosh(x @ A)), False, True),
    "computed matrix": (lambda x: jnp.sum(jax.nn.softplus((A * b).T @ x)), False, True),
    "einsum": (lambda x: jax.nn.logsumexp(jnp.einsum("ij,j->i", A, x)), False, True),
    "rule": (lambda x: jnp.sum(with_a_rule(A @ x) ** 2), False, True),
    "form": (lambda x: x @ A @ x + b @ x, True, False),
    "ridge": (lambda x: twice(x) + x @ x, True, False),
    "two matrices": (lambda x: (A @ x) @ (B @ x), True, False),
    "both sides": (lambda x: (A @ x) @ (x @ A), True, False),
    "differences": (lambda x: jnp.sum(jnp.diff(x) ** 2 / jnp.exp(b[1:])), True, False),
    "masked": (lambda x: jnp.sum(jnp.where(b > 0, x, 0)[jnp.array([0, 3])] ** 2), True, False),
    "constant": (lambda x: b.sum(), True, False),
    "cubic": (lambda x: (x * x) @ x, False, False),
    "quartic": (lambda x: twice(x) ** 2, False, True),
    "quotient": (lambda x: jnp.sum(b / x), False, False),
    "hinge": (lambda x: jnp.sum(jnp.where(x > 0, x, 0) ** 2), False, False),
    "rounded": (lambda x: jnp.sum(x.astype(int) * x), False, False),
    "stopped": (lambda x: jax.lax.stop_gradient(x) @ x, False, False),
    "matrix of x": (lambda x: jnp.sum((A * x) @ x), True, False),
    "printing": (lambda x: jax.debug.callback(lambda: None) or twice(x), False, False),
    "checkpointed": (jax.checkpoint(twice), False, False),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_is_read_is_true(name):
    function, quadratic, linear = FUNCTIONS[name]
    hoisted = hoist(function, x)
    assert is_quadratic(hoisted) == quadratic
    found = as_linear_model(hoisted)
    assert (found is not None) == linear
    if linear:
        loss, matrix = found
        value, dual = jax.value_and_grad(loss)(matrix @ x)
        assert_allclose(value, function(x), rtol=1e-13)
        assert_allclose(dual @ matrix, jax.grad(function)(x), rtol=1e-12)


def test_a_function_that_is_read_has_the_solution_and_derivative_of_one_that_is_not():
    def loss(x, A):
        return jnp.sum(jnp.cosh(x @ A - b))

    def solved(function):
        def weighted(A):
            return b @ fw.minimize(function, fw.L1Ball(1.0), 0 * x, args=(A,), rtol=1e-12).x

        return jax.jit(jax.vmap(jax.value_and_grad(weighted)))(jnp.stack([A, B]))

    for read, hidden in zip(solved(loss), solved(jax.checkpoint(loss)), strict=True):
        assert_allclose(read, hidden, atol=1e-8)


@pytest.mark.parametrize("rows", [500_000, 50_000_000])
def test_reading_tall_data_costs_an_oracle_no_atoms(rows):
    def slots(function):
        def solve(A):
            return fw.minimize(function, fw.L2Ball(), jnp.zeros(20), args=(A,)).active_set.weights

        return jax.eval_shape(solve, jax.ShapeDtypeStruct((rows, 20), float)).shape

    def loss(x, A):
        return jnp.sum(jnp.cosh(A @ x))

    assert slots(loss) == slots(jax.checkpoint(loss))
