"""The minima of the random problems, from CVXPY and from SciPy. The set has radius 1."""

import warnings

import cvxpy as cp
import jax
import numpy as np
from random_problems import SIZE, value_and_slopes
from scipy import optimize


@jax.jit
def _projected(domain, x):
    return domain.project(x)


def nearest_in(family, x):
    if family.feasible is not None:
        return family.feasible(x)
    return np.asarray(_projected(family.build(1.0), x.reshape(family.shape))).ravel()


def reference_minimiser(loss, A, b, family):
    """The best point that CVXPY finds at radius 1, and whether it calls that point optimal.

    A conic solver needs well-scaled data, which no one choice of units gives for both f and the
    set. So it tries several, each centred on the best point so far. The last leaves out the set,
    which may be so loose that it only does harm.
    """

    def value_at(x):
        return value_and_slopes(loss, A @ x, b)[0]

    def feasible(x):  # CVXPY's points miss the set by its tolerance
        return nearest_in(family, x)

    best, optimal, lengths = feasible(np.zeros(SIZE)), False, np.linalg.norm(A, axis=0)
    for by_columns, constrained in ((False, True), (True, True), (True, True), (True, False)):
        if optimal and not constrained:
            break
        fit = A @ best
        unit = max(np.linalg.norm(np.minimum(b * fit - 1, 0) if loss == "logistic" else fit - b), 0)
        unit = max(unit, 1) if loss == "logistic" else unit
        if unit == 0:
            return best, True
        step = cp.Variable(SIZE)
        units = unit / np.maximum(lengths, unit) if by_columns else np.ones(SIZE)
        change = (A * units) @ step
        if loss == "logistic":
            value = cp.sum(cp.logistic(-cp.multiply(b, fit + change))) / unit
        else:
            value = cp.norm((fit - b + change) / unit, 1.5 if loss == "power" else 2)
        x = best + cp.multiply(units, step)
        problem = cp.Problem(cp.Minimize(value), family.constraints(x) if constrained else [])
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(cp.CLARABEL, tol_feas=1e-10, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        except cp.SolverError:
            continue
        if step.value is not None:
            inside = constrained or value_at(feasible(x.value)) <= value_at(x.value) * (1 + 1e-9)
            optimal |= problem.status == cp.OPTIMAL and by_columns and inside
            best = min(best, feasible(x.value), key=value_at)
    if family.bounds and loss not in ("logistic", "power"):
        best = min(best, bounded_least_squares(A, b, *family.bounds), key=value_at)
    return best, optimal


def bounded_least_squares(A, b, lower, upper):
    """Unlike a conic solver, this follows singular values as small as the rounding of float32."""
    lengths = np.linalg.norm(A, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    bounds = lower * lengths, upper * lengths
    with warnings.catch_warnings(action="ignore"):
        found = optimize.lsq_linear(A / lengths, b, bounds, method="bvls", tol=1e-300, max_iter=200)
    return np.clip(found.x / lengths, lower, upper)


def lower_bound(loss, A, b, family, points):
    """A second reference: the minimum without the set, or else the bound from a point's gap."""
    basis = np.linalg.qr(A)[0]
    if loss in ("logistic", "power"):
        scale = abs(b - basis @ (b @ basis)).max() if loss == "power" else 1
        start = b @ basis / scale if loss == "power" and scale else np.zeros(basis.shape[1])

        def in_basis(u):
            value, slopes = value_and_slopes(loss, basis @ u, b / (scale or 1))
            return value, slopes @ basis

        found = optimize.minimize(in_basis, start, jac=True, options={"gtol": 1e-9})
        bounds = [found.fun * scale**1.5 if abs(found.jac).max() < 1e-7 else 0]
    else:
        bounds = [value_and_slopes(loss, basis @ (b @ basis), b)[0]]
    for x in points:
        value, slopes = value_and_slopes(loss, A @ x, b)
        bounds.append(value - slopes @ A @ x + family.least(slopes @ A))
    return max(bounds)
