"""Every set, with CVXPY constraints that describe it independently. See `set_entry.Entry`."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from curved_catalogue import CURVED
from set_entry import Entry

import fwjax as fw
from fwjax.sets.approximate import ApproximateOracle
from fwjax.sets.birkhoff import Birkhoff
from fwjax.sets.capped import CappedSimplex, KSparse
from fwjax.sets.host import HostOracle
from fwjax.sets.ordered import OrderedWeightBall, Permutahedron
from fwjax.sets.polytope import Polytope

rng = np.random.default_rng(0)


def in_hull(x, vertices):
    weights = cp.Variable(len(vertices), nonneg=True)
    return [x == weights @ vertices, cp.sum(weights) == 1]


def doubly_stochastic(x):
    return [x >= 0, cp.sum(x, axis=0) == 1, cp.sum(x, axis=1) == 1]


def couplings(rows, columns):
    """The columns are rescaled, so that any change of the parameters leaves the totals equal."""
    return fw.Transport(rows, columns * rows.sum() / columns.sum())


def in_couplings(x, rows, columns):
    columns = columns * rows.sum() / columns.sum()
    return [x >= 0, cp.sum(x, axis=1) == rows, cp.sum(x, axis=0) == columns]


def in_permutahedron(x, weights):
    mixing = cp.Variable((len(weights), len(weights)))
    return [x == mixing @ weights, *doubly_stochastic(mixing)]


def in_polytope(x, A_ub, b_ub, A_eq, b_eq, bounds):
    return [A_ub @ x <= b_ub, A_eq @ x == b_eq, x >= bounds[:, 0], x <= bounds[:, 1]]


def in_cube(x, radius=1.0):
    return [cp.abs(x) <= radius]


def cube(radius):
    return fw.Oracle(
        lambda g: jnp.where(g > 0, -radius, radius),
        lambda x: jnp.all(abs(x) <= radius * (1 + 1e-6)),
    )


def approximate_cube(radius):
    return ApproximateOracle(
        lambda g, delta: jnp.where(g > delta / (2 * radius * g.size + 1), -radius, radius),
        0.0,
        lambda x: jnp.all(abs(x) <= radius * (1 + 1e-6)),
    )


HOST_CUBE = HostOracle(lambda g: np.where(g > 0, -1, 1), lambda x: np.all(abs(x) <= 1 + 1e-6))
SCALABLE = {"collapse": {"radius": 0.0}, "any_size": True}

POLYTOPES = [
    Entry(
        "Simplex",
        fw.Simplex,
        {"radius": 2.0},
        (6,),
        lambda x, radius: [x >= 0, cp.sum(x) == radius],
        **SCALABLE,
    ),
    Entry(
        "Simplex-axis",
        lambda radius: fw.Simplex(radius, axis=0),
        {"radius": 1.5},
        (3, 2),
        lambda x, radius: [x >= 0, cp.sum(x, axis=0) == radius],
        **SCALABLE,
    ),
    Entry(
        "SubSimplex",
        fw.SubSimplex,
        {"radius": 1.2},
        (6,),
        lambda x, radius: [x >= 0, cp.sum(x) <= radius],
        **SCALABLE,
    ),
    Entry(
        "L1Ball",
        fw.L1Ball,
        {"radius": 2.0},
        (6,),
        lambda x, radius: [cp.norm1(x) <= radius],
        **SCALABLE,
    ),
    Entry(
        "Simplex-radii",
        lambda radii: fw.Simplex(radii, axis=0),
        {"radii": np.array([1.5, 0.4])},
        (3, 2),
        lambda x, radii: [x >= 0, cp.sum(x, axis=0) == radii],
        collapse={"radii": np.zeros(2)},
    ),
    Entry(
        "L1Ball-weighted",
        fw.L1Ball,
        {"radius": 2.0, "center": np.linspace(-0.5, 0.7, 6), "weights": np.geomspace(2, 0.7, 6)},
        (6,),
        lambda x, radius, center, weights: [weights @ cp.abs(x - center) <= radius],
        collapse={"radius": 0.0},
    ),
    Entry(
        "Box",
        fw.Box,
        {"lower": -rng.uniform(0.2, 1, 6), "upper": rng.uniform(0.2, 1, 6)},
        (6,),
        lambda x, lower, upper: [x >= lower, x <= upper],
        collapse={"lower": np.ones(6), "upper": np.ones(6)},
    ),
    Entry(
        "CappedSimplex",
        CappedSimplex,
        {"radius": 2.0, "cap": 0.8},
        (6,),
        lambda x, radius, cap: [x >= 0, x <= cap, cp.sum(x) == radius],
        collapse={"radius": 0.0},
    ),
    Entry(
        "CappedSimplex-floor",
        CappedSimplex,
        {"radius": 1.0, "cap": np.geomspace(0.3, 0.9, 6), "floor": np.linspace(-0.6, 0.13, 6)},
        (6,),
        lambda x, radius, cap, floor: [x >= floor, x <= cap, cp.sum(x) == radius],
        collapse={"radius": -3.0, "floor": np.full(6, -0.5)},
    ),
    Entry(
        "KSparse",
        KSparse,
        {"radius": 0.8, "k": 2.5},
        (6,),
        lambda x, radius, k: [cp.abs(x) <= radius, cp.norm1(x) <= k * radius],
        **SCALABLE,
    ),
    Entry(
        "ConvexHull",
        fw.ConvexHull,
        {"vertices": rng.standard_normal((9, 6))},
        (6,),
        in_hull,
        collapse={"vertices": np.tile(rng.standard_normal(6), (9, 1))},
    ),
    Entry("Birkhoff", Birkhoff, {}, (4, 4), doubly_stochastic, any_size=True),
    Entry(
        "Transport",
        couplings,
        {"rows": np.array([0.9, 1.7, 0.55]), "columns": np.array([0.4, 1.1, 0.75, 0.62])},
        (3, 4),
        in_couplings,
        collapse={"rows": np.array([0.0, 2.0, 0.0])},
    ),
    Entry(
        "Permutahedron",
        Permutahedron,
        {"weights": np.array([0.3, -1.0, 1.2, 0.1, 0.8, -0.4])},
        (6,),
        in_permutahedron,
        collapse={"weights": np.full(6, 0.3)},
    ),
    Entry(
        "OrderedWeightBall",
        OrderedWeightBall,
        {"radius": 2.0, "weights": np.array([1.5, 1.2, 0.9, 0.5, 0.3, 0.1])},
        (6,),
        lambda x, radius, weights: [cp.dotsort(cp.abs(x), weights) <= radius],
        collapse={"radius": 0.0},
    ),
    Entry(
        "Polytope",
        Polytope,
        {
            "A_ub": rng.standard_normal((5, 6)),
            "b_ub": rng.uniform(0.5, 1, 5),
            "A_eq": rng.standard_normal((1, 6)),
            "b_eq": np.array([0.1]),
            "bounds": rng.uniform(0.5, 1, (6, 2)) * [-1, 1],
        },
        (6,),
        in_polytope,
        collapse={"b_eq": np.zeros(1), "bounds": np.zeros((6, 2))},
    ),
]

ORACLES = [
    Entry("Oracle", cube, {"radius": 0.7}, (6,), in_cube, False, **SCALABLE),
    Entry("ApproximateOracle", approximate_cube, {"radius": 0.7}, (6,), in_cube, False, **SCALABLE),
    Entry("HostOracle", lambda: HOST_CUBE, {}, (6,), in_cube, False, any_size=True),
]

CATALOGUE = POLYTOPES + CURVED + ORACLES
