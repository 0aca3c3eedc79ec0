"""The curved sets, as the contract suites take them."""

from functools import partial

import cvxpy as cp
import numpy as np
from set_entry import Entry

from fwjax.sets.balls import L2Ball, LpBall
from fwjax.sets.ellipsoid import Ellipsoid
from fwjax.sets.group import GroupBall
from fwjax.sets.rank_one import NuclearBall, Spectraplex
from fwjax.sets.spectral import Fantope, SchattenBall

POINT = {"radius": 0.0}
_root = np.random.default_rng(0).normal(size=(4, 4))


def lp_ball(x, radius, p):
    return [cp.norm(x, p) <= radius]


def group_ball(x, radius, p, q):
    norms = cp.Variable(x.shape[0])
    return [cp.norm(x[i], q) <= norms[i] for i in range(x.shape[0])] + lp_ball(norms, radius, p)


def ellipsoid(x, matrix, center, radius):
    return [cp.norm(np.linalg.cholesky((matrix + matrix.T) / 2).T @ (x - center)) <= radius]


def schatten_ball(x, radius, p):
    """The singular values are weakly majorised by a falling vector in the ℓp ball."""
    rows, cols = x.shape
    dilation = cp.bmat([[np.zeros((rows, rows)), x], [x.T, np.zeros((cols, cols))]])
    bounds = cp.Variable(min(rows, cols), nonneg=True)
    sums = [
        cp.lambda_sum_largest(dilation, k) <= cp.sum(bounds[:k]) for k in range(1, bounds.size + 1)
    ]
    return [*sums, bounds[:-1] >= bounds[1:], *lp_ball(bounds, radius, p)]


def spectraplex(x, trace):
    return [x == x.T, x >> 0, cp.trace(x) == trace]


def fantope(x, k):
    return [*spectraplex(x, k), np.eye(x.shape[0]) - x >> 0]


def ball(name, build, constraints, shape, fixed=None, **params):
    """Exponents 1 and ∞ are `fixed`: a difference quotient cannot step across them."""
    build, constraints = partial(build, **fixed or {}), partial(constraints, **fixed or {})
    return Entry(name, build, params, shape, constraints, collapse=POINT, any_size=len(shape) == 1)


CURVED = [
    Entry(
        "L2Ball-center",
        L2Ball,
        {"radius": 1.2, "center": np.linspace(-0.5, 0.7, 4)},
        (4,),
        lambda x, radius, center: lp_ball(x - center, radius, 2),
        collapse=POINT,
    ),
    ball("L2Ball", L2Ball, partial(lp_ball, p=2), (5,), radius=1.3),
    ball("LpBall-1.5", LpBall, lp_ball, (5,), radius=1.3, p=1.5),
    ball("LpBall-3", LpBall, lp_ball, (5,), radius=0.9, p=3.0),
    ball("LpBall-1", LpBall, lp_ball, (5,), {"p": 1}, radius=1.3),
    ball("LpBall-inf", LpBall, lp_ball, (5,), {"p": np.inf}, radius=0.7),
    Entry(
        "Ellipsoid",
        Ellipsoid,
        {
            "matrix": _root @ _root.T + np.eye(4),
            "center": np.array([0.5, -1.0, 0.2, 0.3]),
            "radius": 1.2,
        },
        (4,),
        ellipsoid,
        collapse=POINT,
    ),
    ball("GroupBall-lasso", GroupBall, group_ball, (4, 3), {"p": 1}, radius=1.7, q=2.0),
    ball("GroupBall-3-1.5", GroupBall, group_ball, (4, 3), radius=1.1, p=3.0, q=1.5),
    ball(
        "NuclearBall", NuclearBall, lambda x, radius: [cp.normNuc(x) <= radius], (3, 4), radius=2.1
    ),
    ball("SchattenBall-3", SchattenBall, schatten_ball, (4, 3), radius=1.1, p=3.0),
    Entry("Spectraplex", Spectraplex, {"trace": 1.9}, (4, 4), spectraplex, collapse={"trace": 0.0}),
    Entry("Fantope", Fantope, {"k": 1.7}, (4, 4), fantope, collapse={"k": 0.0}),
]
