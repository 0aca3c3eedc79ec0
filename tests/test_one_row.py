"""The linear program over bounds and one row, against exact arithmetic."""

from fractions import Fraction

import jax
import numpy as np
import pytest

from fwjax.sets.algorithms.dual_simplex import minimise_linear

SIZE, PROBLEMS = 12, 300


def draw(rng):
    """Ties, zeros, fixed variables and bounds that are loose on one side; the slack comes last."""
    is_whole = rng.random() < 0.5
    costs, row = rng.integers(-2, 3, (2, SIZE)) if is_whole else rng.standard_normal((2, SIZE))
    below, above = rng.choice([0, 1, 2, 1e20], (2, SIZE), p=[0.3, 0.3, 0.3, 0.1])
    costs[-1], row[-1] = 0, 1
    return costs, row, rng.choice([0, 0.5, -3]), -below, above


def least_cost(*problem):
    """The best dual bound, which lies at one of the prices."""
    costs, row, total, lower, upper = (np.vectorize(Fraction)(v.astype(float)) for v in problem)

    def bound(multiplier):
        reduced = costs - multiplier * row
        return multiplier * total + np.minimum(reduced * lower, reduced * upper).sum()

    return float(max(bound(price) for price in costs[row != 0] / row[row != 0]))


def solved(costs, row, total, lower, upper):
    def solve(costs, row, total, lower, upper):
        return minimise_linear(costs, row[None], total[None], (lower, upper), 0 * total[None])

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(solve))(costs, row, total, lower, upper))


@pytest.mark.optimised
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_answer_is_a_best_vertex_with_its_multiplier(both_paths, dtype):
    rng, tol = np.random.default_rng(0), 8 * np.finfo(dtype).eps
    problems = [np.array(v, dtype) for v in zip(*(draw(rng) for _ in range(PROBLEMS)), strict=True)]
    for *problem, w, multiplier, reduced, is_empty in zip(
        *problems, *solved(*problems), strict=True
    ):
        costs, row, total, lower, upper = problem
        ends = np.sort([row * lower, row * upper], axis=0).sum(1)
        assert is_empty == (not ends[0] <= total <= ends[1])
        if is_empty:
            continue
        assert np.all((lower <= w) & (w <= upper)) and np.sum((lower < w) & (w < upper)) <= 1
        assert abs(row @ w - total) <= tol * (abs(row) @ abs(w))
        sizes = abs(costs) + abs(multiplier * row)
        assert abs(costs @ w - least_cost(*problem)) <= tol * (sizes @ abs(w))
        assert np.all(abs(costs - multiplier * row - reduced) <= tol * sizes)
        assert np.all((w == lower)[reduced > 0]) and np.all((w == upper)[reduced < 0])


def test_rows_that_leave_no_choice_and_costs_of_nan(both_paths):
    costs = np.array([[1.0, -1, 0]] * 4 + [[np.nan, np.nan, 0]])
    rows = np.array([[0.0, 0, 1]] * 2 + [[1, 1, 1]] * 3)
    upper = np.tile([1.0, 1, 0], (5, 1))
    found = solved(costs, rows, np.array([0.0, 1, 2, 3, 1]), 0 * upper, upper)
    assert found.is_empty[:4].tolist() == [False, True, False, True]
    assert found.point[:4].tolist() == [[0, 1, 0]] * 2 + [[1, 1, 0]] * 2
    assert np.isnan(found.reduced[4, :2]).all()


@pytest.mark.optimised
def test_a_long_row_of_equal_terms_is_met_in_float32(both_paths):
    """Adding them one by one would miss the total by more than one of them."""
    costs = np.random.default_rng(1).standard_normal((1, 16000), np.float32)
    upper = np.full_like(costs, 0.1)
    upper[0, -1] = 0
    found = solved(costs, np.ones_like(costs), np.float32([1500.05]), 0 * upper, upper)
    assert found.point.sum(dtype=float) == pytest.approx(1500.05, rel=1e-6)
    assert not found.is_empty
