"""The specialists for groups, low rank, assignment and transport."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from benchmarks import losses
from benchmarks.curved import GROUP, Gromov, Multinomial, OnGroupBall, QuadraticAssignment
from benchmarks.peers.first_order import MANY, jaxopt_solver
from benchmarks.problems import Completion, NearestDoublyStochastic
from benchmarks.timing import DECADES, Run, Solver, on_device


def _celer(problem: OnGroupBall) -> Run:
    from celer import celer_path

    A, alphas = np.asfortranarray(problem.A), [problem.penalty / len(problem.b)]
    solve = partial(celer_path, A, problem.b, "grouplasso", alphas=alphas, groups=GROUP, prune=True)
    return lambda tol: solve(tol=tol, max_iter=200)[1].ravel()


def _skglm(problem: OnGroupBall) -> Run:
    from skglm import GroupLasso

    A = np.asfortranarray(problem.A)
    model = partial(GroupLasso, GROUP, problem.penalty / len(problem.b), fit_intercept=False)
    model(tol=1e-2).fit(A, problem.b)  # Numba compiles here, outside the time limit
    return lambda tol: model(tol=tol).fit(A, problem.b).coef_


def _jaxopt_l2_ball(problem: OnGroupBall, momentum: bool = True) -> Run:
    import jaxopt

    options = {"stepsize": float(np.linalg.norm(problem.A, 2) ** -2), "acceleration": momentum}

    @jax.jit
    def solve(A: jax.Array, b: jax.Array, tol: float) -> jax.Array:
        project = jaxopt.projection.projection_l2_ball
        solver = jaxopt.ProjectedGradient(losses.squares, project, maxiter=MANY, tol=tol, **options)
        return solver.run(jnp.zeros(A.shape[1]), problem.radius, A, b).params

    return partial(solve, *on_device(problem.A, problem.b))


def _jaxopt_birkhoff(problem: NearestDoublyStochastic) -> Run:
    import jaxopt

    @jax.jit
    def solve(point: jax.Array, tol: float) -> jax.Array:
        def make_solver(fun: object) -> object:
            return jaxopt.LBFGS(fun, tol=tol, maxiter=5000, linesearch="zoom")

        return jaxopt.projection.projection_birkhoff(point, make_solver=make_solver)

    return partial(solve, *on_device(problem.point))


def _full_svd(problem: Completion) -> Run:
    """Accelerated projected gradient with the exact step and adaptive restarts."""
    rows, cols, values, shape = problem.ratings

    def project(y: np.ndarray) -> np.ndarray:
        left, sizes, right = linalg.svd(y, full_matrices=False, check_finite=False)
        shifts = (np.cumsum(sizes) - problem.radius) / np.arange(1, len(sizes) + 1)
        rank = np.count_nonzero(sizes > shifts)
        return left[:, :rank] * (sizes[:rank] - max(shifts[rank - 1], 0)) @ right[:rank]

    def run(tol: float) -> np.ndarray:
        x, previous, count = np.zeros(shape), np.zeros(shape), 0
        for _ in range(MANY):
            y = x + count / (count + 3) * (x - previous)
            stepped = y.copy()
            stepped[rows, cols] = values
            x, previous = project(stepped), x
            if np.linalg.norm(x - y) <= tol * np.linalg.norm(x):
                break
            count = count + 1 if np.vdot(x - y, x - previous) > 0 else 0
        return x

    return run


def _pot(problem: Gromov) -> Run:
    from ot.gromov import gromov_wasserstein

    solve = partial(gromov_wasserstein, problem.left, problem.right, *problem.masses)
    return lambda tol: solve(symmetric=True, tol_rel=tol, tol_abs=0)


def _faq(problem: QuadraticAssignment) -> Run:
    return problem.by_scipy


def _saga(problem: Multinomial) -> Run:
    from sklearn.linear_model import LogisticRegression

    C = 1 / (problem.penalty * len(problem.labels))
    options = {"solver": "saga", "fit_intercept": False, "max_iter": MANY, "random_state": 0}
    model = partial(LogisticRegression, l1_ratio=1, C=C, **options)
    return lambda tol: model(tol=tol).fit(problem.X, problem.labels).coef_.T


CELER = Solver("celer", _celer)
SKGLM = Solver("skglm", _skglm)
JAXOPT_L2 = jaxopt_solver(", exact step", _jaxopt_l2_ball)
JAXOPT_L2_PLAIN = jaxopt_solver(", exact step, no momentum", _jaxopt_l2_ball, momentum=False)
JAXOPT_BIRKHOFF = jaxopt_solver("'s projection_birkhoff", _jaxopt_birkhoff)
FULL_SVD = Solver("projected gradient with a full SVD in NumPy", _full_svd, guess=1e-6)
POT = Solver("POT", _pot, DECADES[1:], guess=1e-7)
FAQ = Solver("SciPy's quadratic_assignment", _faq, ladder=(1.0,))  # its steps are counted
SAGA = Solver("scikit-learn's saga", _saga, guess=1e-5)
