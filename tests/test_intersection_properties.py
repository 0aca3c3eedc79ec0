"""Random intersections and penalties on raw scales: Clarabel judges f, x and the multipliers.

`make long-test` draws more problems, and counts them as `test_properties` does.
"""

import collections
import os
import warnings
import zlib

import cvxpy as cp
import jax
import numpy as np
import pytest
from random_intersections import SIZE, drawn

import fwjax as fw

PROGRAMS = [
    ("squares", "simplex rows turnover", "l1"),
    ("squares", "simplex rows cone", ""),
    ("squares", "free many_rows", ""),
    ("linear", "box risk smooth", ""),
    ("linear", "ball rows", "max"),
    ("logistic", "free rows", "group"),
    ("squares", "oracle cone", ""),
    ("squares", "ball oracle", "l2"),
    ("none", "free", "quantile l1"),
    ("none", "simplex many_rows", "cvar"),
    ("squares", "box smooth", "hinge"),
]
EXAMPLES = int(os.environ.get("FWJAX_PROBLEMS", 0)) // 100 or 14
ACCURACY = {"float64": 1e-6, "float32": 1e-3}
FLOOR = 0.95
solve = jax.jit(fw.minimize)


def least(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings(action="ignore"):
        return problem.solve(cp.CLARABEL, tol_feas=1e-10, tol_gap_abs=1e-10, tol_gap_rel=1e-10)


def check_multipliers(case, sol, z, best, allowed):
    """They are right if the Lagrangian that they give has the same minimum."""
    near, lagrangian, size = cp.Variable(SIZE), 0, abs(best)
    for member, own in zip(case.members, sol.multipliers, strict=True):
        y = np.hstack(jax.tree.leaves(own)).astype(float) * member.scale / case.draw.level
        if np.isinf(member.support(y)) and abs(y).max() < allowed:  # a free x has only rounding
            continue
        lagrangian += cp.sum(cp.multiply(y, member.u(near))) - member.support(y)
        size += abs(y).sum()
    bound = least(case.value(near) + lagrangian, [cp.abs(near - z) <= 0.1])
    assert bound >= best - allowed * size, f"poor multipliers: {bound} for {best}"


def judged(case, sol):
    """Raises AssertionError if the solution says anything false."""
    variable, level, accuracy = cp.Variable(SIZE), case.draw.level, ACCURACY[sol.x.dtype.name]
    each = [own.constraints(own.u(variable)) for own in case.members]
    best = least(case.value(variable), [own for listed in each for own in listed])
    if best == np.inf:
        assert not sol.converged, "converged on sets that do not meet"
        return sol.status == fw.Status.INVALID_INPUT and sol.violation == np.inf
    assert sol.status <= fw.Status.STALLED, sol

    variable.value = z = np.asarray(sol.x, float) / case.draw.units
    value, eps = case.value(variable).value, np.finfo(sol.x.dtype).eps
    misses = [max((np.max(own.violation()) for own in listed), default=0) for listed in each]
    rounding = 100 * eps * (1 + abs(value)) + 1e-8 * abs(best) + 2e-10  # and the judge's
    assert misses[0] <= 30 * eps * max(abs(z).max(), 1), "outside the first set"
    assert abs(sol.fun / level - value) <= rounding, f"a false value: {sol.fun / level} for {value}"
    assert sol.lower_bound / level <= best + rounding, (
        f"a false bound: {sol.lower_bound / level} for {best}"
    )
    if sol.converged:
        assert abs(value - best) <= accuracy * abs(best) + rounding, f"poor: {value} for {best}"
        assert max(misses) <= accuracy / 30 * max(abs(z).max(), 1), f"misses by {misses}"
        check_multipliers(case, sol, z, best, accuracy**0.75)
    return sol.converged


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("dtype", list(ACCURACY))
@pytest.mark.parametrize(("objective", "sets", "penalties"), PROGRAMS)
def test_converged_means_solved(objective, sets, penalties, dtype, record_property):
    counts, faults = collections.Counter(problems=EXAMPLES), []
    first_seed = zlib.crc32(f"{objective} {sets} {penalties} {dtype}".encode())
    for seed in range(first_seed, first_seed + EXAMPLES):
        case = drawn(seed, dtype, objective, sets.split(), penalties.split())
        domain, x0 = fw.Intersection(*(own.ours for own in case.members)), np.zeros(SIZE, dtype)
        sol = jax.device_get(solve(case.objective, domain, x0, penalty=case.penalties))
        try:
            is_right = judged(case, sol)
        except AssertionError as fault:
            faults.append(f"seed {seed}: {fault}")
        else:  # an empty intersection that is found so counts as solved
            counts.update(CONVERGED=int(is_right), certified=int(sol.certified))
    record_property(f"default method with constraints, {dtype}", dict(counts))
    jax.clear_caches()
    assert not faults, "\n".join(faults)
    assert counts["CONVERGED"] >= min(FLOOR * EXAMPLES, EXAMPLES - 1), counts
