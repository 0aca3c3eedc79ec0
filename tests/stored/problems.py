"""What `release_0.1.0.tar.xz` was made from. Its pickles name this module and its functions.

Data comes from `RandomState`, whose streams NumPy keeps fixed. Only public names are used, so that
the same lines serve that release and every later one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import fwjax as fw


def uniform(seed, *shape):
    return np.random.RandomState(seed).uniform(-1, 1, shape)


def cube_lmo(direction):
    return jnp.where(direction > 0, -0.5, 0.5)


def rough_cube_lmo(direction, delta):
    return cube_lmo(direction)


def host_cube_lmo(direction):
    return np.where(direction > 0, -0.5, 0.5)


def half_square(z):
    return jnp.sum(z**2) / 2


def identity(x, delta):
    return x


def value_and_gradient(x, delta=None):
    return half_square(x), x


def harmonic(step):
    return 1 / (step + 1)


class Cube(fw.Set):
    """A user's set, which cannot test membership."""

    radius: float

    def lmo(self, direction):
        return jnp.where(direction > 0, -self.radius, self.radius)


class Case(NamedTuple):
    """Least squares over a set, with the same set as CVXPY constraints."""

    domain: Any
    shape: tuple
    constraints: Callable
    method: Any
    steps: int  # after which the stored run was stopped
    dtype: Any = np.float64
    history: int = 0
    copies: int = 1  # of each row of the data
    completion: bool = False  # the rows pick entries of a matrix
    parts: int = 1  # x is a list of so many vectors

    def data(self):
        size = int(np.prod(self.shape))
        seen = uniform(0, size) > -0.6
        A = np.eye(size)[seen] if self.completion else uniform(0, 4 * size, size)
        return A, A @ uniform(1, size) + 0.1 * uniform(2, len(A))

    def arguments(self):
        A, b = (array.astype(self.dtype) for array in self.data())
        if self.completion:
            rows, cols = np.unravel_index(A.argmax(1), self.shape)
            fun = fw.MatrixCompletion(rows, cols, b, self.shape)
        else:
            fun = fw.LeastSquares(np.tile(A, (self.copies, 1)), np.tile(b, self.copies))
        x0 = np.zeros(self.shape, self.dtype)
        return {
            "fun": fun,
            "domain": self.domain,
            "x0": x0 if self.parts == 1 else np.split(x0, self.parts),
            "method": self.method,
            "history": self.history,
        }

    def minimum(self):
        (A, b), x = self.data(), cp.Variable(self.shape)
        objective = cp.Minimize(cp.sum_squares(A @ cp.vec(x, order="C") - b) / 2)
        return self.copies * cp.Problem(objective, self.constraints(x)).solve(cp.CLARABEL)


def k_sparse(x):
    return [cp.abs(x) <= 0.5, cp.norm1(x) <= 15]


def rows_sum_to_one(x):
    return [x >= 0, cp.sum(x, axis=1) == 1]


AWAY, BLENDED = fw.Restarted(fw.AwayStep()), fw.Restarted(fw.BlendedPairwise())
A_UB = uniform(3, 6, 12)
CASES = {
    "simplex": Case(
        fw.Simplex(5.0), (100,), lambda x: [x >= 0, cp.sum(x) == 5], AWAY, 20, history=16
    ),
    "l1_ball": Case(fw.L1Ball(20.0), (200,), lambda x: [cp.norm1(x) <= 20], None, 1, np.float32),
    "box": Case(fw.Box(-0.5, 0.5), (100,), lambda x: [cp.abs(x) <= 0.5], BLENDED, 5),
    "simplices": Case(
        fw.Simplex(axis=1),
        (10, 8),
        rows_sum_to_one,
        fw.Restarted(fw.DecompositionInvariant()),
        3,
        np.float32,
    ),
    "full_buffer": Case(fw.KSparse(0.5, 30), (100,), k_sparse, fw.Pairwise(), 145),
    "no_membership": Case(Cube(0.5), (30,), lambda x: [cp.abs(x) <= 0.5], BLENDED, 20),
    "two_slots": Case(fw.L2Ball(2.0), (64,), lambda x: [cp.norm2(x) <= 2], fw.FrankWolfe(), 2),
    # With 307,200 rows the images of the atoms, and not the atoms, set the number of slots.
    "tall": Case(
        fw.L2Ball(2.0), (60,), lambda x: [cp.norm2(x) <= 2], AWAY, 2, np.float32, copies=1280
    ),
    "capped_simplex": Case(
        fw.CappedSimplex(10.0, 0.5), (64,), lambda x: [x >= 0, x <= 0.5, cp.sum(x) == 10], None, 1
    ),
    "polytope": Case(
        fw.Polytope(A_UB, np.full(6, 0.25), bounds=(-0.5, 0.5)),
        (12,),
        lambda x: [A_UB @ x <= 0.25, cp.abs(x) <= 0.5],
        fw.Lazy(fw.BlendedPairwise()),
        5,
    ),
    "birkhoff": Case(
        fw.Birkhoff(), (8, 8), lambda x: rows_sum_to_one(x) + rows_sum_to_one(x.T), BLENDED, 20
    ),
    "spectraplex": Case(
        fw.Spectraplex(1.0),
        (8, 8),
        lambda x: [x == x.T, x >> 0, cp.trace(x) == 1],
        BLENDED,
        4,
        np.float32,
    ),
    "completion": Case(
        fw.NuclearBall(2.0), (12, 10), lambda x: [cp.normNuc(x) <= 2], None, 2, completion=True
    ),
    "product": Case(
        [fw.L1Ball(2.0), fw.CappedSimplex(2.0, 0.5)],
        (40,),
        lambda x: [cp.norm1(x[:20]) <= 2, x[20:] >= 0, x[20:] <= 0.5, cp.sum(x[20:]) == 2],
        BLENDED,
        5,
        parts=2,
    ),
}

OPTIMISERS = {
    "frank_wolfe": fw.optim.frank_wolfe({"w": fw.L2Ball(1.0), "b": None}, 0.1),
    "adagrad_frank_wolfe": fw.optim.adagrad_frank_wolfe({"w": fw.L2Ball(1.0), "b": None}, 0.1),
}
PARAMS = {"w": np.float32(0.1 * uniform(4, 8, 4)), "b": np.zeros(4, np.float32)}
GRADIENTS = [{"w": np.float32(uniform(k, 8, 4)), "b": np.float32(uniform(k, 4))} for k in (5, 6)]

# Each with the shape of a point.
SETS = {
    "Simplex": (fw.Simplex(2.0), (4,)),
    "Simplex-axis": (fw.Simplex(2.0, axis=0), (2, 2)),
    "SubSimplex": (fw.SubSimplex(1.5), (4,)),
    "CappedSimplex": (fw.CappedSimplex(2.0, 0.75), (4,)),
    "L1Ball": (fw.L1Ball(3.0), (4,)),
    "Box": (fw.Box(-1, [1, 2, 3, 4]), (4,)),
    "KSparse": (fw.KSparse(0.5, 2), (4,)),
    "ConvexHull": (fw.ConvexHull(uniform(7, 5, 4)), (4,)),
    "Birkhoff": (fw.Birkhoff(), (2, 2)),
    "Permutahedron": (fw.Permutahedron([1, 3, 2, 5]), (4,)),
    "OrderedWeightBall": (fw.OrderedWeightBall(2.0, [4, 3, 2, 1]), (4,)),
    "Polytope": (fw.Polytope([[1, 2, 0, 1]], [2], [[1, 1, 1, 1]], [1], [(0, None)] * 4), (4,)),
    "L2Ball": (fw.L2Ball(1.25), (4,)),
    "LpBall": (fw.LpBall(1.25, 3), (4,)),
    "Ellipsoid": (fw.Ellipsoid(np.diag([1, 4, 16, 64]), [1, 0, 0, 2], 0.5), (4,)),
    "GroupBall": (fw.GroupBall(2.0, 1, 2), (2, 2)),
    "NuclearBall": (fw.NuclearBall(2.5), (2, 2)),
    "SchattenBall": (fw.SchattenBall(2.5, 3), (2, 2)),
    "Spectraplex": (fw.Spectraplex(1.75), (2, 2)),
    "Fantope": (fw.Fantope(1), (2, 2)),
    "Product": (fw.Product({"u": fw.L2Ball(2.0), "v": fw.Simplex()}), {"u": (2,), "v": (2,)}),
    "Set": (Cube(0.5), (4,)),
    "HostOracle": (fw.HostOracle(host_cube_lmo), (4,)),
    "Oracle": (fw.Oracle(cube_lmo), (4,)),
    "ApproximateOracle": (fw.ApproximateOracle(rough_cube_lmo, 1e-9), (4,)),
}


def point_of(name):
    shapes = SETS[name][1]
    return jax.tree.map(lambda s: uniform(8, *s), shapes, is_leaf=lambda s: isinstance(s, tuple))


def checksum_of(name):
    def solved():
        method = fw.FrankWolfe(fw.steps.OpenLoop())
        fun = fw.Quadratic(np.eye(4))
        return fw.minimize(fun, SETS[name][0], point_of(name), method=method, max_steps=0)

    return int(jax.jit(lambda: solved().memory.checksum)())


_A, _B = uniform(9, 6, 4), uniform(10, 6)
OBJECTIVES = {
    "LeastSquares": fw.LeastSquares(_A, _B),
    "Quadratic": fw.Quadratic(np.diag([1, 2, 3, 4]), _B[:4]),
    "Logistic": fw.Logistic(_A, _B > 0),
    "PowerLoss": fw.PowerLoss(_A, _B, 3),
    "LinearModel": fw.LinearModel(half_square, _A),
    "MatrixCompletion": fw.MatrixCompletion([0, 1], [1, 1], [0.5, -1], (2, 2)),
    "InexactGradient": fw.InexactGradient(half_square, identity, 1e-9),
    "InexactObjective": fw.InexactObjective(value_and_gradient, 1e-9),
}
METHODS = {
    "FrankWolfe": fw.FrankWolfe(fw.steps.OpenLoop()),
    "AwayStep": fw.AwayStep(fw.steps.Adaptive()),
    "Pairwise": fw.Pairwise(fw.steps.ShortStep(4.0)),
    "BlendedPairwise": fw.BlendedPairwise(fw.steps.Secant()),
    "DecompositionInvariant": fw.DecompositionInvariant(fw.steps.Bisection()),
    "FullyCorrective": fw.FullyCorrective(fw.steps.Exact()),
    "Restarted": fw.Restarted(fw.AwayStep(), gamma=[0.5, 1.0], max_restarts=1000),
    "Lazy": fw.Lazy(fw.Pairwise()),
}
STEP_RULES = {
    "Curvature": fw.steps.Curvature(8.0),
    "Averaging": fw.steps.Averaging(),
    "Constant": fw.steps.Constant(0.01),
    "WarmStart": fw.steps.WarmStart(8.0),
    "Dynamic": fw.steps.Dynamic(8.0),
    "Schedule": fw.steps.Schedule(harmonic),
}
PARTS = {
    "sets": {name: domain for name, (domain, _) in SETS.items()},
    "objectives": OBJECTIVES,
    "methods": METHODS,
    "step_rules": STEP_RULES,
}
