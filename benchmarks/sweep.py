"""Every built-in set, on least squares whose optimum is planted on a face of middling dimension."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fwjax as fw
from benchmarks import losses
from benchmarks.problems import Problem
from benchmarks.timing import Run, Solver, on_device


class Planted(NamedTuple):
    """The optimum is the projection of `y` on the set, and the gradient there points back to it."""

    domain: Any
    y: np.ndarray


def planted_sets(side: int) -> dict[str, Callable[[], Planted]]:
    """Sets in side² variables."""
    size, rng = side**2, np.random.default_rng(0)
    y, ones, ranks = rng.standard_normal(size), np.ones(side), np.linspace(0.2, 1, size)
    Y, sizes = y.reshape(side, side), rng.exponential(size=(size // 4, 1))
    groups, factor = sizes * y.reshape(-1, 4), rng.standard_normal((size, size)) / side
    rows, masses = rng.standard_normal((8, size)), rng.uniform(0.5, 1.5, side)
    points = rng.standard_normal((size, size)) / side
    near_hull = rng.dirichlet(np.ones(size // 2)) @ points[: size // 2] + y / size / 2
    builders: dict[str, Callable[[], tuple]] = {
        "Simplex": lambda: (fw.Simplex(0.4 * size), y),
        "SubSimplex": lambda: (fw.SubSimplex(0.3 * size), y),
        "L1Ball": lambda: (fw.L1Ball(0.3 * size), y),
        "Box": lambda: (fw.Box(-0.7, 0.7), y),
        "CappedSimplex": lambda: (fw.CappedSimplex(size / 2), y),
        "KSparse": lambda: (fw.KSparse(1, size // 3), y),
        "Polytope": lambda: (fw.Polytope(rows, np.zeros(8), bounds=(-0.7, 0.7)), y),
        "ConvexHull": lambda: (fw.ConvexHull(points), near_hull),
        "L2Ball": lambda: (fw.L2Ball(0.7 * side), y),
        "LpBall": lambda: (fw.LpBall(0.7 * np.linalg.norm(y, 1.5), 1.5), y),
        "Ellipsoid": lambda: (fw.Ellipsoid(factor @ factor.T + np.eye(size), radius=side), y),
        "GroupBall": lambda: (fw.GroupBall(np.linalg.norm(groups, axis=1).sum() / 2), groups),
        "OrderedWeightBall": lambda: (fw.OrderedWeightBall(ranks, 0.3 * size), y),
        "Permutahedron": lambda: (fw.Permutahedron(np.sort(y)), y + 0.1 * rng.permutation(y)),
        "NuclearBall": lambda: (fw.NuclearBall(0.25 * side**1.5), Y),
        "SchattenBall": lambda: (fw.SchattenBall(0.8 * side**0.5, np.inf), Y),
        "Spectraplex": lambda: (fw.Spectraplex(0.3 * side**1.5), Y),
        "Fantope": lambda: (fw.Fantope(side // 2), Y / side**0.5),
        "Birkhoff": lambda: (fw.Birkhoff(), 2.5 * Y / side),
        "Transport": lambda: (fw.Transport(masses, masses.mean() * ones), 2.5 * Y / side),
    }
    return {name: partial(lambda build: Planted(*build()), own) for name, own in builders.items()}


def planted_data(
    planted: Planted, A: np.ndarray, residual: float = 0.3
) -> tuple[np.ndarray, np.ndarray]:
    """The optimum, and the b that gives it with a `residual` of this share of the fit. A is tall."""
    x = np.asarray(planted.domain.project(planted.y))
    lengths = np.linalg.norm(A, axis=0)
    push = np.linalg.lstsq((A / lengths).T, (planted.y - x).ravel() / lengths)[0]
    fit = A @ x.ravel()
    return x, fit + push * residual * np.linalg.norm(fit) / np.linalg.norm(push)


@dataclass(frozen=True)
class OnAnySet(Problem):
    """The judge uses the set's oracle, so it also checks the value against the planted optimum."""

    name: str
    side: int
    A: np.ndarray
    b: np.ndarray
    optimum: np.ndarray
    accuracy = 1e-6

    @property
    def domain(self) -> Any:
        return planted_sets(self.side)[self.name]().domain

    def start(self, domain: Any) -> np.ndarray:
        return np.asarray(domain.project(0 * self.optimum))

    def error(self, x: np.ndarray) -> float:
        domain = self.domain

        def measures(x: np.ndarray) -> np.ndarray:
            residual = self.A @ x.ravel() - self.b
            gradient = (residual @ self.A).reshape(x.shape)
            return np.array([residual @ residual / 2, np.vdot(gradient, x - domain.lmo(gradient))])

        (value, gap), least = measures(x), measures(self.optimum)[0]
        error = max(gap, abs(value - least)) / measures(self.start(domain))[1]
        return error if domain.contains(x) else np.inf


def on_any_set(name: str, side: int = 32) -> OnAnySet:
    A = np.random.default_rng(1).standard_normal((2 * side**2, side**2))
    x, b = planted_data(planted_sets(side)[name](), A)
    return OnAnySet(name, side, A, b, x)


def _ours(problem: OnAnySet) -> Run:
    domain = problem.domain
    A, b, x0 = on_device(problem.A, problem.b, problem.start(domain))
    return lambda rtol: fw.minimize(fw.LeastSquares(A, b), domain, x0, rtol=rtol).x


def _jaxopt(problem: OnAnySet) -> Run:
    import jaxopt

    domain, step = problem.domain, float(np.linalg.norm(problem.A, 2) ** -2)

    @jax.jit
    def solve(A: jax.Array, b: jax.Array, x0: jax.Array, tol: float) -> jax.Array:
        solver = jaxopt.ProjectedGradient(
            lambda x: losses.squares(jnp.ravel(x), A, b),
            lambda y, _: domain.project(y),
            stepsize=step,
            maxiter=10**6,
            tol=tol,
        )
        return solver.run(x0, None).params

    return partial(solve, *on_device(problem.A, problem.b, problem.start(domain)))


OURS = Solver("fwjax", _ours, (1e-6, 1e-7, 1e-8), guess=1e-6, peer=False)
JAXOPT = Solver("JAXopt, exact step", _jaxopt, guess=1e-5, jitted=True)
