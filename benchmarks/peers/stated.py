"""The peers of the problems with constraints or penalties. CVXPY's own work is not timed."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.stated import ALPHA, LEVEL, Balancing, Correlation, QuantileFit, Stated
from benchmarks.timing import Run, Solver


def _through_cvxpy(solver: str, options: Callable[[float], dict], problem: Stated) -> Run:
    import cvxpy as cp

    x, objective, constraints = problem.program(cp)
    program = cp.Problem(cp.Minimize(objective), constraints)
    data, chain, inverse = program.get_problem_data(solver, solver_opts={})

    def unpacked(found: object) -> np.ndarray:
        program.unpack_results(found, chain, inverse)
        return x.value

    def run(tolerance: float) -> np.ndarray:
        found = chain.solver.solve_via_data(data, False, False, options(tolerance), {})
        return _Later(partial(unpacked, found))  # type: ignore[return-value]

    return run


class _Later:
    """An answer that is only unpacked for the judge, outside the timing."""

    def __init__(self, unpack: Callable[[], np.ndarray]) -> None:
        self._unpack = unpack

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        return np.asarray(self._unpack())


def _of_interior_points(tolerance: float) -> dict:
    return dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)


def _of_moreau(tolerance: float) -> dict:
    return {"ipm_settings": _of_interior_points(tolerance)}


def _of_scs(tolerance: float) -> dict:
    return {"eps_abs": tolerance, "eps_rel": tolerance}


def _of_highs(_: float) -> dict:
    return {"highs_options": {"solver": "ipm"}}


def _alternating(problem: Correlation) -> Run:
    """Higham, "Computing the Nearest Correlation Matrix", with Dykstra's correction."""

    def run(tolerance: float) -> np.ndarray:
        shifted = problem.data[0].copy()  # the correction only ever changes its diagonal
        while True:
            values, vectors = np.linalg.eigh(shifted)
            kept = vectors[:, values > 0]
            x = (kept * values[values > 0]) @ kept.T
            if abs(miss := 1 - np.diag(x)).max() <= tolerance:
                return x + np.diag(miss)
            shifted += np.diag(miss)

    return run


def _quantile_regressor(problem: QuantileFit) -> Run:
    from sklearn.linear_model import QuantileRegressor

    model = QuantileRegressor(quantile=LEVEL, alpha=ALPHA, fit_intercept=False)
    return lambda _: model.fit(*problem.data).coef_


def _dual(problem: Balancing) -> Run:
    return problem.by_dual


CLARABEL = Solver("Clarabel", partial(_through_cvxpy, "CLARABEL", _of_interior_points), guess=1e-7)
MOREAU = Solver("Moreau", partial(_through_cvxpy, "MOREAU", _of_moreau), guess=1e-7)
SCS = Solver("SCS", partial(_through_cvxpy, "SCS", _of_scs), guess=1e-4)
HIGHS = Solver("HiGHS", partial(_through_cvxpy, "HIGHS", _of_highs), ladder=(1.0,))
ALTERNATING = Solver("Higham's alternating projections in NumPy", _alternating)
QUANTILE_REGRESSOR = Solver("scikit-learn's QuantileRegressor", _quantile_regressor, ladder=(1.0,))
DUAL = Solver("SciPy's BFGS on the dual", _dual)
