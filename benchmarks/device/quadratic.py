"""Batches of quadratic programs on the simplex, perhaps with rows G x ≤ h: solvers and a judge."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from scipy import optimize

import fwjax as fw

JUDGED = 8  # instances of a batch


class Programs(NamedTuple):
    Q: Array
    c: Array
    G: Array
    h: Array
    curvature: Array  # the largest eigenvalue of a Q, which JAXopt is given for free


def draw(key: Array, count: int, size: int, rows: int, own_matrices: bool) -> Programs:
    keys = random.split(key, 3)
    F = random.normal(keys[0], (count, size, size) if own_matrices else (size, size))
    Q, G = F @ F.mT / size + 0.1 * jnp.eye(size), random.uniform(keys[1], (rows, size))
    c = 0.1 * random.normal(keys[2], (count, size))
    return Programs(Q, c, G, G.mean(1) + 0.01, jnp.linalg.eigvalsh(Q).max())


def over_batch(solve: Callable, backward: bool) -> Callable:
    """`solve` for all instances. With `backward`, its x comes with the gradients of Σ x²."""

    def solve_all(data: Programs, *tolerance: Array) -> Any:
        def forward(Q: Array, c: Array) -> tuple:
            return solve(data._replace(Q=Q, c=c), *tolerance)

        def both(Q: Array, c: Array) -> tuple:
            x, pull_back, solved = jax.vjp(forward, Q, c, has_aux=True)
            return (x, *pull_back(2 * x)), solved

        each = jax.vmap(both if backward else forward, (0 if data.Q.ndim == 3 else None, 0))
        return each(data.Q, data.c)

    return solve_all


def ours(data: Programs) -> tuple[Array, Array]:
    ones = jnp.ones((1, data.c.size))
    domain = fw.Polytope(data.G, data.h, ones, ones[:, 0]) if len(data.h) else fw.Simplex()
    sol = fw.minimize(fw.Quadratic(data.Q, data.c), domain)
    return sol.x, sol.converged


def _qpax(data: Programs, tolerance: Array) -> tuple[Array, bool]:
    import qpax

    ones = jnp.ones_like(data.c)
    G, h = jnp.vstack([-jnp.diag(ones), data.G]), jnp.concatenate([0 * ones, data.h])
    rows = ones[None], ones[:1], G, h
    return qpax.solve_qp_primal(data.Q, data.c, *rows, solver_tol=tolerance, max_iter=60), True


def _jaxopt(data: Programs, tolerance: Array) -> tuple[Array, bool]:
    import jaxopt

    solver = jaxopt.ProjectedGradient(
        lambda x, Q, c: x @ (x @ Q / 2 + c),
        jaxopt.projection.projection_simplex,
        stepsize=lambda _: 1 / data.curvature,
        maxiter=10_000,
        tol=tolerance,
    )
    return solver.run(jnp.full_like(data.c, 1 / data.c.size), 1.0, data.Q, data.c).params, True


PEERS = {"qpax": _qpax, "JAXopt": _jaxopt}


def error(data: Programs, answer: Any) -> float:
    """The worst relative error of f beside SciPy's SLSQP, or the worst violation of a row."""
    xs, cs = (np.asarray(array[:JUDGED], float) for array in (jax.tree.leaves(answer)[0], data.c))
    Qs = np.asarray(data.Q[:JUDGED] if data.Q.ndim == 3 else [data.Q] * JUDGED, float)
    G, h = np.asarray(data.G, float), np.asarray(data.h, float)
    return np.max([_error(*instance, G, h) for instance in zip(xs, Qs, cs, strict=True)])


def _error(x: np.ndarray, Q: np.ndarray, c: np.ndarray, G: np.ndarray, h: np.ndarray) -> float:
    def f(x: np.ndarray) -> tuple[float, np.ndarray]:
        return x @ (Q @ x / 2 + c), Q @ x + c

    constraints = [optimize.LinearConstraint(np.ones(len(c)), 1, 1)]
    constraints += [optimize.LinearConstraint(G, ub=h)] if len(h) else []
    options = {"bounds": optimize.Bounds(0, 1), "constraints": constraints, "tol": 1e-10}
    least = optimize.minimize(f, np.full(len(c), 1 / len(c)), jac=True, **options).fun
    return np.max([abs(f(x)[0] / least - 1), abs(x.sum() - 1), -x.min(), *(G @ x - h)])
