"""Projected-gradient and Frank-Wolfe peers: JAXopt, copt and spgl1."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import losses
from benchmarks.bounded import OnKSparse
from benchmarks.problems import Completion, Layer, OnL1Ball, OnSimplices
from benchmarks.timing import DECADES, Run, Solver, on_device

MANY = 10**6  # Only the tolerance or the time limit stops a peer.


def _jaxopt_ball(problem: OnL1Ball, momentum: bool = True, exact_step: bool = False) -> Run:
    import jaxopt

    loss = {"squares": losses.squares, "power": losses.power}[problem.loss]
    step = float(np.linalg.norm(problem.A, 2) ** -2) if exact_step else 0.0  # 0 is backtracking.

    @jax.jit
    def solve(A: jax.Array, b: jax.Array, tol: float) -> jax.Array:
        project = jaxopt.projection.projection_l1_ball
        solver = jaxopt.ProjectedGradient(
            loss, project, stepsize=step, maxiter=MANY, tol=tol, acceleration=momentum
        )
        return solver.run(jnp.zeros(A.shape[1]), problem.radius, A, b).params

    return partial(solve, *on_device(problem.A, problem.b))


def _jaxopt_simplices(problem: OnSimplices, momentum: bool = True) -> Run:
    import jaxopt

    # A batch shares the step of its hardest instance.
    step = float(1 / np.linalg.eigvalsh(problem.Q).max())

    def value_and_gradient(x: jax.Array, Q: jax.Array, c: jax.Array) -> tuple:
        product = x @ Q
        return x @ (product / 2 + c), product + c

    def project(x: jax.Array, _: None) -> jax.Array:
        return jax.vmap(jaxopt.projection.projection_simplex)(x.reshape(problem.blocks, -1)).ravel()

    def solve(Q: jax.Array, c: jax.Array, tol: float) -> jax.Array:
        options = {"stepsize": step, "maxiter": MANY, "tol": tol, "acceleration": momentum}
        solver = jaxopt.ProjectedGradient(value_and_gradient, project, True, **options)
        return solver.run(jnp.full_like(c, problem.blocks / c.size), None, Q, c).params

    if problem.c.ndim == 2:
        solve = jax.vmap(solve, (0 if problem.Q.ndim == 3 else None, 0, None))
    data = on_device(problem.Q, problem.c)
    if isinstance(problem, Layer):
        return partial(losses.with_derivatives(solve), *on_device(problem.cotangent), *data)
    return partial(jax.jit(solve), *data)


def _jaxopt_k_sparse(problem: OnKSparse, momentum: bool = True) -> Run:
    import jaxopt

    step = float(1 / np.linalg.eigvalsh(problem.Q).max())

    def value_and_gradient(x: jax.Array, Q: jax.Array, c: jax.Array) -> tuple:
        product = x @ Q
        return x @ (product / 2 + c), product + c

    def project(y: jax.Array, _: None) -> jax.Array:
        """JAXopt has no such projection, so bisect on the amount by which the entries shrink."""

        def halve(_: int, ends: tuple) -> tuple:
            middle = (ends[0] + ends[1]) / 2
            too_long = jnp.clip(abs(y) - middle, 0, 1).sum() > problem.k
            return jnp.where(too_long, middle, ends[0]), jnp.where(too_long, ends[1], middle)

        shrinkage = jax.lax.fori_loop(0, 40, halve, (0.0, abs(y).max()))[1]
        return jnp.sign(y) * jnp.clip(abs(y) - shrinkage, 0, 1)

    @jax.jit
    def solve(Q: jax.Array, c: jax.Array, tol: float) -> jax.Array:
        options = {"stepsize": step, "maxiter": MANY, "tol": tol, "acceleration": momentum}
        solver = jaxopt.ProjectedGradient(value_and_gradient, project, True, **options)
        return solver.run(jnp.zeros_like(c), None, Q, c).params

    return partial(solve, *on_device(problem.Q, problem.c))


def _import_copt() -> Any:
    np.alltrue = np.all  # copt still calls this, which NumPy 2 removed.
    import copt

    return copt


def _copt_projected(problem: OnL1Ball) -> Run:
    copt = _import_copt()
    ball, x0 = copt.constraint.L1Ball(problem.radius), np.zeros(problem.A.shape[1])
    solve = partial(copt.minimize_proximal_gradient, jac=True, max_iter=MANY)
    return lambda tol: solve(problem.value_and_gradient, x0, ball.prox, tol=tol).x


def _copt_pairwise(problem: OnL1Ball) -> Run:
    copt = _import_copt()
    ball, origin = copt.constraint.L1Ball(problem.radius), np.zeros(problem.A.shape[1])

    def oracle(direction: np.ndarray, x: np.ndarray, weights: dict) -> tuple:
        # copt leaves dropped vertices in its active set, and then stalls on steps of length 0.
        return ball.lmo_pairwise(direction, x, {v: w for v, w in weights.items() if w > 0})

    def exact_step(state: dict) -> float:
        image = problem.A @ state["update_direction"]
        return min(state["certificate"] / (image @ image), state["max_step_size"])

    def run(tol: float) -> np.ndarray:
        gradient = problem.value_and_gradient(origin)[1]
        x0, vertex, *_ = ball.lmo(-gradient, origin)
        step = exact_step if problem.loss == "squares" else "backtracking"
        options = {"jac": True, "step": step, "max_iter": MANY, "tol": -tol * (gradient @ x0)}
        return copt.minimize_frank_wolfe(
            problem.value_and_gradient, x0, oracle, vertex, "pairwise", **options
        ).x

    return run


def _copt_completion(problem: Completion) -> Run:
    copt = _import_copt()
    rows, cols, values, shape = problem.ratings
    seen = np.ravel_multi_index((rows, cols), shape)
    ball, origin = copt.constraint.TraceBall(problem.radius, shape), np.zeros(shape)
    first_gap = problem.gap(origin)

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual, gradient = x[seen] - values, np.zeros(x.size)
        gradient[seen] = residual
        return residual @ residual / 2, gradient

    def exact_step(state: dict) -> float:
        image = state["update_direction"][seen]
        return min(state["certificate"] / (image @ image), 1.0)

    options = {"jac": True, "step": exact_step, "lipschitz": 1.0, "max_iter": MANY}
    solve = partial(copt.minimize_frank_wolfe, value_and_gradient, origin.ravel(), ball.lmo)
    return lambda tol: solve(tol=tol * first_gap, **options).x


def _spgl1(problem: OnL1Ball) -> Run:
    from spgl1 import spgl1

    solve = partial(spgl1, problem.A, problem.b, tau=problem.radius, iter_lim=10**5)
    return lambda tol: solve(opt_tol=tol, bp_tol=0, ls_tol=0)[0]


def jaxopt_solver(variant: str, prepare: Any, **options: bool) -> Solver:
    return Solver(f"JAXopt{variant}", partial(prepare, **options), guess=1e-4, jitted=True)


JAXOPT = jaxopt_solver("", _jaxopt_ball)
JAXOPT_PLAIN = jaxopt_solver(", no momentum", _jaxopt_ball, momentum=False)
JAXOPT_EXACT = jaxopt_solver(", exact step", _jaxopt_ball, exact_step=True)
JAXOPT_SIMPLICES = jaxopt_solver(", exact step", _jaxopt_simplices)
JAXOPT_SIMPLICES_PLAIN = jaxopt_solver(
    ", exact step, no momentum", _jaxopt_simplices, momentum=False
)
JAXOPT_K_SPARSE = jaxopt_solver(", exact step", _jaxopt_k_sparse)
JAXOPT_K_SPARSE_PLAIN = jaxopt_solver(", exact step, no momentum", _jaxopt_k_sparse, momentum=False)
COPT_PROJECTED = Solver("copt, projected gradient", _copt_projected, guess=1e-4)
COPT_PAIRWISE = Solver("copt, pairwise", _copt_pairwise, guess=1e-7)
# Its tolerance is the judge's own measure, so no looser one can pass.
COPT_COMPLETION = Solver("copt", _copt_completion, ladder=DECADES[2:], guess=1e-2)
SPGL1 = Solver("spgl1", _spgl1, guess=1e-4)
