"""General solvers: OSQP, Clarabel and qpax. Their matrices are assembled outside the timing."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from benchmarks import losses
from benchmarks.bounded import OnPolytope
from benchmarks.problems import POWER, Layer, OnL1Ball, OnSimplices
from benchmarks.timing import Run, Solver, on_device


def _matrices(problem: OnSimplices | OnPolytope) -> tuple[Any, Any, np.ndarray, int]:
    """Q's upper triangle, M, h and a count: `h - M x` is zero in so many rows, then at least 0."""
    eye = sparse.eye(n := len(problem.Q))
    if isinstance(problem, OnSimplices):
        count = problem.blocks
        parts = [sparse.kron(sparse.eye(count), np.ones((1, n // count))), -eye]
        h = np.r_[np.ones(count), np.zeros(n)]
    else:
        count, order = problem.equal.sum(), np.argsort(~problem.equal)
        parts = [sparse.csr_matrix(problem.rows[order]), -eye, eye]
        h = np.r_[problem.totals[order], -problem.lower, problem.upper]
    M = sparse.vstack(parts, "csc")
    M.eliminate_zeros()
    return sparse.csc_matrix(np.triu(problem.Q)), M, h, count


def _osqp(problem: OnSimplices | OnPolytope, polishing: bool) -> Run:
    import osqp

    P, M, upper, equalities = _matrices(problem)
    lower = np.where(np.arange(len(upper)) < equalities, upper, -np.inf)
    costs = np.atleast_2d(problem.c)
    if isinstance(problem, OnPolytope):  # OSQP takes both of a variable's bounds in one row.
        n = len(problem.Q)
        lower[-2 * n : -n] = -problem.upper
        M, lower, upper = M[:-n], lower[:-n], upper[:-n]

    def run(tol: float) -> np.ndarray:
        solver = osqp.OSQP()
        options = {"eps_abs": tol, "eps_rel": tol, "polishing": polishing, "max_iter": 10**6}
        solver.setup(P, costs[0], M, lower, upper, verbose=False, warm_starting=True, **options)
        points = []
        for c in costs:
            solver.update(q=c)
            points.append(solver.solve(raise_error=False).x.copy())
        return np.array(points)

    return run


def _clarabel_settings(tol: float) -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False  # Presolve would forbid updating the cost.
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    return settings


def _clarabel_qp(problem: OnSimplices | OnPolytope) -> Run:
    import clarabel

    P, M, h, equalities = _matrices(problem)
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(h) - equalities)]
    costs = np.atleast_2d(problem.c)

    def run(tol: float) -> np.ndarray:
        solver = clarabel.DefaultSolver(P, costs[0], M, h, cones, _clarabel_settings(tol))
        points = []
        for c in costs:
            solver.update(q=c)
            points.append(solver.solve().x)
        return np.array(points)

    return run


def _clarabel_ball(problem: OnL1Ball) -> Run:
    """The variables are x, bounds on |x|, and for each row its residual or a bound on its loss."""
    import clarabel

    A, b, (m, n) = sparse.csc_matrix(problem.A), problem.b, problem.A.shape
    eye, of_rows = sparse.eye(n), np.r_[np.zeros(2 * n), np.ones(m)]
    blocks = [[eye, -eye, None], [-eye, -eye, None], [None, np.ones((1, n)), None]]
    h, cones = np.r_[np.zeros(2 * n), problem.radius], [clarabel.NonnegativeConeT(2 * n + 1)]
    if problem.loss == "squares":
        P, q = sparse.diags(of_rows, format="csc"), 0 * of_rows
        blocks.append([A, None, -sparse.eye(m)])
        h = np.r_[h, b]
        cones.append(clarabel.ZeroConeT(m))
    else:  # Each triple (bound, 1, residual) lies in a power cone.
        P, q = sparse.csc_matrix((len(of_rows),) * 2), of_rows / (POWER * m)
        bounds = sparse.kron(sparse.eye(m), [[-1], [0], [0]], "csc")
        blocks.append([sparse.kron(A, [[0], [0], [1]], "csc"), None, bounds])
        h = np.r_[h, np.c_[np.zeros(m), np.ones(m), b].ravel()]
        cones += [clarabel.PowerConeT(1 / POWER)] * m
    M = sparse.bmat(blocks, "csc")
    M.eliminate_zeros()
    solver = partial(clarabel.DefaultSolver, P, q, M, h, cones)
    return lambda tol: np.array(solver(_clarabel_settings(tol)).solve().x[:n])


def _qpax(problem: OnSimplices) -> Run:
    import qpax

    def solve(Q: jax.Array, c: jax.Array, tol: float) -> jax.Array:
        n = c.size
        simplex = jnp.ones((1, n)), jnp.ones(1), -jnp.eye(n), jnp.zeros(n)
        return qpax.solve_qp_primal(Q, c, *simplex, solver_tol=tol, max_iter=60)

    batched = jax.vmap(solve, (0 if problem.Q.ndim == 3 else None, 0, None))
    data = on_device(problem.Q, problem.c)
    if isinstance(problem, Layer):
        return partial(losses.with_derivatives(batched), *on_device(problem.cotangent), *data)
    return partial(jax.jit(batched), *data)


OSQP = Solver("OSQP", partial(_osqp, polishing=False), guess=1e-9)
OSQP_POLISHED = Solver("OSQP, polished", partial(_osqp, polishing=True))
CLARABEL_QP = Solver("Clarabel", _clarabel_qp, guess=1e-9)
CLARABEL_BALL = Solver("Clarabel", _clarabel_ball, guess=1e-7)
QPAX = Solver("qpax", _qpax, guess=1e-8, jitted=True)
