"""The assignment oracle, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_array_equal
from scipy.optimize import linear_sum_assignment

from benchmarks.assignment import KINDS, cost_sequence
from fwjax.sets.algorithms.assignment import MIN_ONE_KERNEL, assign

SMALL, LARGE = 7, MIN_ONE_KERNEL
DTYPES = [np.float32, np.float64]


def assert_optimal(costs, columns):
    """The excess over SciPy's assignment is at most a rounding error in each chosen cost."""
    rows, epsilon = np.arange(len(costs)), np.finfo(costs.dtype).eps
    assert columns.dtype == np.int32
    assert_array_equal(np.sort(columns), rows)
    costs = np.ldexp(costs.astype(float), -np.frexp(abs(costs).max())[1])
    best = costs[linear_sum_assignment(costs)]
    assert (costs[rows, columns] - best).sum() <= len(costs) * epsilon * abs(best).max()


def hard_costs(n, rng):
    steps = np.arange(n, dtype=float)
    support = sum(np.eye(n)[rng.permutation(n)] for _ in range(4)) > 0
    yield rng.standard_normal((n, n))
    yield np.zeros((n, n))
    yield -np.zeros((n, n))
    yield rng.integers(0, 3, (n, n))
    yield np.outer(steps, steps)  # every search scans every matched column
    yield np.outer(rng.standard_normal(n), rng.standard_normal(n))
    yield rng.integers(-2, 3, (n, 2)) @ rng.integers(-2, 3, (2, n))
    # A gradient at an optimum, whose reduced costs on the support are rounding errors.
    yield rng.random((n, 1)) + rng.random(n) + np.where(support, 0, rng.random((n, n)))
    yield 1e4 + rng.random((n, n))
    # Large penalties must not cost the other entries their digits.
    yield np.where(support, rng.random((n, n)), 1e20)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 2, SMALL, LARGE])
def test_ties_low_rank_and_penalties(n, dtype):
    for seed in range(5):
        for costs in hard_costs(n, np.random.default_rng(seed)):
            assert_optimal(costs.astype(dtype), assign(costs.astype(dtype)))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_gradients_of_a_solve(kind, dtype):
    for costs in cost_sequence(kind, LARGE).astype(dtype):
        assert_optimal(costs, assign(costs))


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_largest_and_smallest_scales(dtype):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    signs = rng.choice([-1, 1], (LARGE, LARGE))
    costs = (signs * rng.uniform(0.5, 1, signs.shape)).astype(dtype)
    for scale in (limits.max, 2 * limits.tiny):
        assert_optimal(scale * costs, assign(scale * costs))


@pytest.mark.parametrize("n", [1, SMALL, LARGE])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_costs_that_are_not_finite_count_as_zero(n, bad):
    rng = np.random.default_rng(0)
    for share in (0.1, 1):
        costs, is_bad = rng.standard_normal((n, n)), rng.random((n, n)) < share
        assert_optimal(np.where(is_bad, 0, costs), assign(np.where(is_bad, bad, costs)))


def test_half_precision():
    costs = np.random.default_rng(0).random((SMALL, SMALL)).astype(jnp.bfloat16)
    assert_optimal(costs.astype(np.float32), assign(costs))


@pytest.mark.usefixtures("both_paths")
def test_a_batch_under_shard_map():
    # An accelerator runs the instances of a batch in step, where a CPU takes one after another.
    batch = np.stack(list(hard_costs(LARGE, np.random.default_rng(0))))
    mesh = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,))
    batched = jax.vmap(assign)
    solve = jax.jit(jax.shard_map(batched, mesh=mesh, in_specs=P("i"), out_specs=P("i")))
    for costs, columns in zip(batch, np.asarray(solve(batch)), strict=True):
        assert_optimal(costs, columns)


def test_the_gradient_of_the_least_cost_is_the_assignment():
    costs = np.random.default_rng(0).random((LARGE, LARGE))
    gradient = jax.jit(jax.grad(lambda c: c[jnp.arange(LARGE), assign(c)].sum()))(costs)
    assert_array_equal(gradient, np.eye(LARGE)[linear_sum_assignment(costs)[1]])


def test_export():
    costs = np.random.default_rng(0).random((LARGE, LARGE))
    exported = jax.export.export(assign, platforms=["cpu", "cuda", "tpu"])(costs)
    assert_optimal(costs, exported.call(costs))


@pytest.mark.optimised
@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="`one_kernel` sets no tag")
def test_xla_adds_no_tag_inside_or_around_the_kernel():
    """The smallest tagged problem is the test, as larger ones only handle more data in a turn."""

    def repeated(costs, count):
        return lax.fori_loop(0, count, lambda _, c: c.at[0, assign(c)[0]].add(1), costs)

    program = jax.jit(repeated).lower(np.zeros((LARGE, LARGE), np.float32), 3).compile()
    tagged = [line for line in program.as_text().splitlines() if "xla_cpu_small_call" in line]
    # The older code generator also makes a tagged loop of a scatter that precedes the kernel.
    tagged = [line for line in tagged if "jit(assign)/scatter-min" not in line]
    assert len(tagged) == (jax.device_count() == 1)
