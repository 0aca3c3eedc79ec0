"""General solvers: OSQP, Clarabel and qpax. Their matrices are assembled outside the timing."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from benchmarks import losses
from benchmarks.bounded import OnPolytope
from benchmarks.problems import Layer
from benchmarks.timing import Run, Solver, on_device


def _osqp(problem: OnPolytope, polishing: bool) -> Run:
    import osqp

    P, size = sparse.csc_matrix(np.triu(problem.Q)), len(problem.Q)
    M = sparse.vstack([sparse.csr_matrix(problem.rows), sparse.eye(size)], "csc")
    lower = np.r_[np.where(problem.equal, problem.totals, -np.inf), problem.lower]
    upper = np.r_[problem.totals, problem.upper]

    def run(tol: float) -> np.ndarray:
        solver = osqp.OSQP()
        options = {"eps_abs": tol, "eps_rel": tol, "polishing": polishing, "max_iter": 10**6}
        solver.setup(P, problem.c, M, lower, upper, verbose=False, **options)
        return solver.solve(raise_error=False).x.copy()

    return run


def _clarabel(problem: OnPolytope) -> Run:
    import clarabel

    P, eye = sparse.csc_matrix(np.triu(problem.Q)), sparse.eye(len(problem.Q))
    order, equalities = np.argsort(~problem.equal), problem.equal.sum()
    M = sparse.vstack([sparse.csr_matrix(problem.rows[order]), -eye, eye], "csc")
    h = np.r_[problem.totals[order], -problem.lower, problem.upper]
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(h) - equalities)]

    def run(tol: float) -> np.ndarray:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        return np.array(clarabel.DefaultSolver(P, problem.c, M, h, cones, settings).solve().x)

    return run


def _qpax(problem: Layer) -> Run:
    import qpax

    def solve(Q: jax.Array, c: jax.Array, tol: float) -> jax.Array:
        n = c.size
        simplex = jnp.ones((1, n)), jnp.ones(1), -jnp.eye(n), jnp.zeros(n)
        return qpax.solve_qp_primal(Q, c, *simplex, solver_tol=tol, max_iter=60)

    differentiated = losses.with_derivatives(jax.vmap(solve, (0, 0, None)))
    return partial(differentiated, *on_device(problem.cotangent, problem.Q, problem.c))


OSQP = Solver("OSQP", partial(_osqp, polishing=False), guess=1e-9)
OSQP_POLISHED = Solver("OSQP, polished", partial(_osqp, polishing=True))
CLARABEL_QP = Solver("Clarabel", _clarabel, guess=1e-9)
QPAX = Solver("qpax", _qpax, guess=1e-8, jitted=True)
