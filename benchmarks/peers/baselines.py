"""Methods that are published but not packaged, written in NumPy for this benchmark."""

import numpy as np
from scipy import linalg, optimize

from benchmarks.bounded import Design, Mixture
from benchmarks.timing import Run, Solver

MAX_STEPS = 10**6
FIRST_SUPPORT = 10


def _constrained_newton(problem: Mixture) -> Run:
    """Wang, "On Fast Computation of the Non-Parametric Maximum Likelihood Estimate of a Mixing
    Distribution": add the local maxima of the gradient, then take a Newton step by nnls."""
    columns = np.ascontiguousarray(problem.likelihoods.T)
    size, count = columns.shape

    def run(tol: float) -> np.ndarray:
        x = np.zeros(size)
        x[np.linspace(0, size - 1, FIRST_SUPPORT).astype(int)] = 1 / FIRST_SUPPORT
        density = x[x > 0] @ columns[x > 0]
        for _ in range(1000):
            ascent = columns @ (1 / density) / count
            if ascent.max() - 1 <= tol:
                break
            padded = np.r_[-np.inf, ascent, -np.inf]
            chosen = (x > 0) | ((ascent >= padded[:-2]) & (ascent >= padded[2:]) & (ascent > 1))
            own = columns[chosen]
            # The Newton step minimises |ratios @ w - 2| on the simplex.
            factor = linalg.qr((own / density - 2).T, mode="r")[0][: len(own)] / count**0.5
            rows, target = np.vstack([np.ones(len(own)), factor]), np.eye(len(own) + 1)[0]
            weights = optimize.nnls(rows, target, maxiter=MAX_STEPS)[0]
            shift = weights / weights.sum() - x[chosen]
            change, step = shift @ own, 1.0
            slope = np.sum(change / density)
            while step > 1e-9 and not np.log1p(step * change / density).sum() >= step * slope / 3:
                step /= 2
            x[chosen] = np.maximum(x[chosen] + step * shift, 0)
            density = x[chosen] @ own
        return x / x.sum()

    return run


def _wolfe_atwood(problem: Design) -> Run:
    """Exact steps towards or away from one point, with rank-one updates, as in Todd,
    "Minimum-Volume Ellipsoids"."""
    points = problem.points
    count, dimensions = points.shape

    def run(tol: float) -> np.ndarray:
        x = np.full(count, 1 / count)
        inverse = np.linalg.inv(points.T @ points / count)
        variances = np.sum(points @ inverse * points, axis=1)
        for _ in range(MAX_STEPS):
            best, worst = variances.argmax(), np.where(x > 0, variances, np.inf).argmin()
            if variances[best] - dimensions <= tol:
                break
            i = best if variances[best] + variances[worst] > 2 * dimensions else worst
            step = -x[i]
            if variances[i] > 1:
                step = max((variances[i] - dimensions) / ((dimensions - 1) * variances[i]), step)
            column = inverse @ points[i]
            share = step / (1 + step * variances[i])
            inverse = (1 + step) * (inverse - share * np.outer(column, column))
            variances = (1 + step) * (variances - share * (points @ column) ** 2)
            x[i] += step
            x /= 1 + step
        return x / x.sum()

    return run


CONSTRAINED_NEWTON = Solver("Wang's method in NumPy", _constrained_newton, guess=1e-8)
WOLFE_ATWOOD = Solver("Wolfe-Atwood in NumPy", _wolfe_atwood, (2e-5, 1e-5, 1e-6), guess=2e-5)
