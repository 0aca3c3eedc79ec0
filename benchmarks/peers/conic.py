"""General solvers: OSQP, Clarabel and qpax. Their matrices are assembled outside the timing."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from benchmarks import losses
from benchmarks.problems import POWER, Layer, OnL1Ball, OnSimplices
from benchmarks.timing import Run, Solver, on_device


def _simplex_matrices(problem: OnSimplices) -> tuple[Any, Any, np.ndarray]:
    """Q's upper triangle, and M and h: `h - M x` is zero for each block, then is x."""
    n, blocks = len(problem.Q), problem.blocks
    sums = sparse.kron(sparse.eye(blocks), np.ones((1, n // blocks)))
    M = sparse.vstack([sums, -sparse.eye(n)], "csc")
    M.eliminate_zeros()
    return sparse.csc_matrix(np.triu(problem.Q)), M, np.r_[np.ones(blocks), np.zeros(n)]


def _osqp(problem: OnSimplices, polishing: bool) -> Run:
    import osqp

    P, M, upper = _simplex_matrices(problem)
    lower, costs = np.where(upper == 1, 1, -np.inf), np.atleast_2d(problem.c)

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


def _clarabel_simplices(problem: OnSimplices) -> Run:
    import clarabel

    P, M, h = _simplex_matrices(problem)
    cones = [clarabel.ZeroConeT(problem.blocks), clarabel.NonnegativeConeT(len(problem.Q))]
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
CLARABEL_SIMPLICES = Solver("Clarabel", _clarabel_simplices, guess=1e-9)
CLARABEL_BALL = Solver("Clarabel", _clarabel_ball, guess=1e-7)
QPAX = Solver("qpax", _qpax, guess=1e-8, jitted=True)
