"""Frank-Wolfe solvers in JAX: compiled, batched, differentiable and certified."""

from fwjax import _export, bounds, optim, penalties, steps
from fwjax._support.module import static
from fwjax._support.platforms import accelerator_path
from fwjax.api import format_1 as _format_1
from fwjax.api.iterate import iterate
from fwjax.api.minimize import minimize
from fwjax.api.solution import Solution
from fwjax.api.solver import Solver
from fwjax.geometry.active_set import ActiveSet
from fwjax.methods.base import Method
from fwjax.methods.corrective.method import FullyCorrective
from fwjax.methods.first_order import (
    AwayStep,
    BlendedPairwise,
    DecompositionInvariant,
    FrankWolfe,
    Pairwise,
)
from fwjax.methods.view import StepKind
from fwjax.objectives.base import Objective
from fwjax.objectives.inexact import InexactGradient, InexactObjective
from fwjax.objectives.library import (
    LeastSquares,
    LinearModel,
    Logistic,
    MatrixCompletion,
    PowerLoss,
    Quadratic,
)
from fwjax.plotting import plot
from fwjax.sets.approximate import ApproximateOracle
from fwjax.sets.balls import L2Ball, LpBall
from fwjax.sets.base import Set
from fwjax.sets.birkhoff import Birkhoff
from fwjax.sets.box import Box
from fwjax.sets.capped import CappedSimplex, KSparse
from fwjax.sets.ellipsoid import Ellipsoid
from fwjax.sets.group import GroupBall
from fwjax.sets.host import HostOracle
from fwjax.sets.hull import ConvexHull
from fwjax.sets.low_rank import LowRank
from fwjax.sets.oracle import Oracle
from fwjax.sets.ordered import OrderedWeightBall, Permutahedron
from fwjax.sets.polytope import Polytope
from fwjax.sets.product import Product
from fwjax.sets.rank_one import NuclearBall, Spectraplex
from fwjax.sets.simplex import L1Ball, Simplex, SubSimplex
from fwjax.sets.spectral import Fantope, SchattenBall
from fwjax.sets.transport import Transport
from fwjax.solver.history import History
from fwjax.solver.restarts import Lazy, Restarted
from fwjax.solver.stopping import Status
from fwjax.terms.intersection import Constraint, Intersection

_export.register()
_format_1.register()

__all__ = [
    "ActiveSet",
    "ApproximateOracle",
    "AwayStep",
    "Birkhoff",
    "BlendedPairwise",
    "Box",
    "CappedSimplex",
    "Constraint",
    "ConvexHull",
    "DecompositionInvariant",
    "Ellipsoid",
    "Fantope",
    "FrankWolfe",
    "FullyCorrective",
    "GroupBall",
    "History",
    "HostOracle",
    "InexactGradient",
    "InexactObjective",
    "Intersection",
    "KSparse",
    "L1Ball",
    "L2Ball",
    "Lazy",
    "LeastSquares",
    "LinearModel",
    "Logistic",
    "LowRank",
    "LpBall",
    "MatrixCompletion",
    "Method",
    "NuclearBall",
    "Objective",
    "Oracle",
    "OrderedWeightBall",
    "Pairwise",
    "Permutahedron",
    "Polytope",
    "PowerLoss",
    "Product",
    "Quadratic",
    "Restarted",
    "SchattenBall",
    "Set",
    "Simplex",
    "Solution",
    "Solver",
    "Spectraplex",
    "Status",
    "StepKind",
    "SubSimplex",
    "Transport",
    "accelerator_path",
    "bounds",
    "iterate",
    "minimize",
    "optim",
    "penalties",
    "plot",
    "static",
    "steps",
]
