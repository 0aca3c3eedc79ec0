"""Random problems on raw data. See `test_properties.py`."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, spatial, special

import fwjax as fw

ROWS, SIZE = 12, 9
WEIGHTS = np.linspace(0.2, 1, SIZE)
POINTS = np.random.default_rng(0).integers(-1, 2, (14, SIZE)).astype(float)
CENTRE = np.linspace(-0.04, 0.04, SIZE)
FLOORS = np.arange(SIZE) % 3 / 32
SECTORS = np.kron(np.eye(3), np.ones(3))
EXPOSURES, LIMITS = (
    np.vstack([SECTORS[:2], np.arange(SIZE) % 4 / 4 - 0.25]),
    np.array([0, 0.5, 0.25]),
)


def exposure_vertices():
    """By Qhull, in coordinates of the plane Σx = 0."""
    plane = linalg.null_space(np.ones((1, SIZE)))
    rows = np.vstack([EXPOSURES, np.eye(SIZE), -np.eye(SIZE)])
    totals = np.r_[LIMITS, WEIGHTS, np.full(SIZE, 0.5)]
    inside = np.repeat([-0.1, 0, 0.1], 3) @ plane
    found = spatial.HalfspaceIntersection(np.c_[rows @ plane, -totals], inside).intersections
    return found @ plane.T


EXPOSURE_VERTICES = exposure_vertices()


class Family(NamedTuple):
    """A set of radius r: for fwjax, as the least ⟨g, v⟩ at radius 1, and for CVXPY at radius 1."""

    build: Callable
    least: Callable
    constraints: Callable
    shape: tuple = (SIZE,)
    feasible: Callable | None = None  # a point of the set near x, if `project` may miss the set
    terms: float = 0  # the size of those that may cancel in x
    bounds: tuple | None = None  # if the set is a box


def square(x):
    return cp.reshape(x, (3, 3), "C")


def in_hull(x):
    weights = cp.Variable(len(POINTS), nonneg=True)
    return [x == weights @ POINTS, cp.sum(weights) == 1]


def combination_near(x):
    """`ConvexHull.project` may leave a point 1e-11 outside, where f is below its minimum."""
    weights = optimize.nnls(np.r_[POINTS.T, np.ones((1, len(POINTS)))], np.r_[x, 1])[0]
    return weights @ POINTS / weights.sum()


def cheapest_assignment(g):
    return g.reshape(3, 3)[optimize.linear_sum_assignment(g.reshape(3, 3))].sum()


def cheapest_between_bounds(g):
    """By duality. The best multiplier of Σx = 1 is one of the entries of g."""
    reduced = g - g[:, None]
    return (g + np.minimum(reduced * FLOORS, reduced * WEIGHTS / 2).sum(1)).max()


def cheapest_long_short(g):
    """By duality. The best multiplier of Σx = 0 is one of the entries of g."""
    reduced = g - g[:, None]
    return np.minimum(-reduced / 2, reduced * WEIGHTS).sum(1).max()


SETS = {
    "Simplex": Family(fw.Simplex, np.min, lambda x: [x >= 0, cp.sum(x) == 1]),
    "Simplices": Family(
        lambda r: fw.Simplex(r, axis=1),
        lambda g: g.reshape(3, 3).min(1).sum(),
        lambda x: [x >= 0, cp.sum(square(x), axis=1) == 1],
        (3, 3),
    ),
    "L1Ball": Family(fw.L1Ball, lambda g: -abs(g).max(), lambda x: [cp.norm1(x) <= 1]),
    "Box": Family(
        lambda r: fw.Box(-r, r * WEIGHTS),
        lambda g: np.minimum(-g, g * WEIGHTS).sum(),
        lambda x: [x >= -1, x <= WEIGHTS],
        bounds=(-1, WEIGHTS),
    ),
    "ConvexHull": Family(
        lambda r: fw.ConvexHull(r * POINTS),
        lambda g: (POINTS @ g).min(),
        in_hull,
        feasible=combination_near,
        terms=1,
    ),
    "KSparse": Family(
        lambda r: fw.KSparse(r, 3),
        lambda g: -np.sort(abs(g))[-3:].sum(),
        lambda x: [cp.abs(x) <= 1, cp.norm1(x) <= 3],
    ),
    "L2Ball": Family(fw.L2Ball, lambda g: -np.linalg.norm(g), lambda x: [cp.norm(x) <= 1]),
    "LpBall": Family(
        lambda r: fw.LpBall(r, 3), lambda g: -np.linalg.norm(g, 1.5), lambda x: [cp.norm(x, 3) <= 1]
    ),
    "NuclearBall": Family(
        fw.NuclearBall,
        lambda g: -np.linalg.norm(g.reshape(3, 3), 2),
        lambda x: [cp.normNuc(square(x)) <= 1],
        (3, 3),
    ),
    "Birkhoff": Family(
        lambda r: fw.Birkhoff(),
        cheapest_assignment,
        lambda x: [x >= 0, cp.sum(square(x), axis=0) == 1, cp.sum(square(x), axis=1) == 1],
        (3, 3),
    ),
    "CappedSimplex": Family(
        lambda r: fw.CappedSimplex(r, r / 2),
        lambda g: np.sort(g)[:2].sum() / 2,
        lambda x: [x >= 0, x <= 0.5, cp.sum(x) == 1],
    ),
    "Polytope": Family(
        lambda r: fw.Polytope(SECTORS, np.full(3, r)),
        lambda g: np.minimum(g.reshape(3, 3).min(1), 0).sum(),
        lambda x: [x >= 0, SECTORS @ x <= 1],
    ),
    "WeightedL1Ball": Family(
        lambda r: fw.L1Ball(r, r * CENTRE, 1 / WEIGHTS),
        lambda g: g @ CENTRE - abs(g * WEIGHTS).max(),
        lambda x: [cp.abs(x - CENTRE) @ (1 / WEIGHTS) <= 1],
        terms=CENTRE.max(),
    ),
    "FloorsAndCaps": Family(
        lambda r: fw.CappedSimplex(r, r * WEIGHTS / 2, r * FLOORS),
        cheapest_between_bounds,
        lambda x: [x >= FLOORS, x <= WEIGHTS / 2, cp.sum(x) == 1],
    ),
    # Near the origin this set's points are far smaller than its vertices, yet must sum to 0.
    "LongShort": Family(
        lambda r: fw.CappedSimplex(0, r * WEIGHTS, -r / 2),
        cheapest_long_short,
        lambda x: [x >= -0.5, x <= WEIGHTS, cp.sum(x) == 0],
    ),
    # Rows that overlap, with an equality among them, near the origin of a loose box.
    "Exposures": Family(
        lambda r: fw.Polytope(
            EXPOSURES, r * LIMITS, np.ones((1, SIZE)), [0], (-r / 2, r * WEIGHTS)
        ),
        lambda g: (EXPOSURE_VERTICES @ g).min(),
        lambda x: [x >= -0.5, x <= WEIGHTS, cp.sum(x) == 0, EXPOSURES @ x <= LIMITS],
    ),
    "GroupBall": Family(
        fw.GroupBall,
        lambda g: -np.hypot.reduce(g.reshape(3, 3), axis=1).max(),
        lambda x: [cp.sum(cp.norm(square(x), axis=1)) <= 1],
        (3, 3),
    ),
}
LOSSES = ["squares", "quadratic", "logistic", "power", "plain", "read"]


class Case(NamedTuple):
    """A problem in the dtype of its solve. f depends on x through A @ x."""

    loss: str
    A: np.ndarray
    b: np.ndarray
    radius: float
    x0: np.ndarray
    description: str
    constant: float = 0.0  # which a plain function adds


def draw(seed, loss, name, dtype):
    """Synthetic data, with extreme scales."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(["gaussian", "low rank", "correlated", "uneven", "ties"])
    A = rng.standard_normal((ROWS, SIZE))
    if kind == "low rank":
        A = A[:, :3] @ rng.standard_normal((3, SIZE))
    elif kind == "correlated":
        A = A[:, :1] + 1e-3 * A
    elif kind == "uneven":
        A *= np.geomspace(1e-3, 1, SIZE)
    elif kind == "ties":
        A = np.round(A * 0.6)
    size, noise = rng.choice([0, 0.05, 0.5, 5]), rng.choice([0, 0.1, 1])
    b = A @ (size * rng.standard_normal(SIZE)) + noise * rng.standard_normal(ROWS)
    b = np.where(b > 0, 1, -1) if loss == "logistic" else b

    # Each column gets a unit of its own, and the set may be far wider than the answer.
    decades, looseness = rng.choice([0, 2, 4]), rng.choice([1, 1, 1e3, 1e6])
    A = (A * looseness * 10 ** rng.uniform(-decades, decades, SIZE))[:, rng.permutation(SIZE)]
    radius = 1.0 if name == "Birkhoff" else float(np.dtype(dtype).type(10.0 ** rng.integers(-8, 9)))
    gain = 1.0 if loss == "logistic" else 10.0 ** (rng.integers(-8, 9) / 2)
    # Float32 must be able to hold the squares of the data.
    span = abs(A).max() * gain / radius
    gain *= 1.0 if loss == "logistic" else min(1e16 / span, 1e16 / (span * radius), 1)

    start = rng.choice([0, 0.05, 10])  # the last is outside, and leads to a far vertex
    x0 = (start * radius * rng.standard_normal(SETS[name].shape)).astype(dtype)
    description = (
        f"seed {seed}: {kind}, truth {size}, noise {noise}, columns 1e±{decades}, "
        f"looseness {looseness:g}, start {start}"
    )
    A, b = (A * gain / radius).astype(dtype), (b * gain).astype(dtype)
    return Case(loss, A, b, radius, x0, description)


MEASURED = ["large mean", "census", "time stamps", "counts", "SI units", "near duplicates"]


def measured_data(rng, kind, rows, size, dtype):
    """A, b and the true x, in the units in which people have them."""
    A, mean = rng.standard_normal((rows, size)), 0.0
    if kind == "large mean":
        A[:, 0], mean = 1, 10 ** rng.uniform(2, 6 if dtype == "float32" else 10)
    elif kind == "census":
        years, ages = rng.integers(1990, 2025, rows), rng.integers(18, 90, rows)
        A[:, :4] = np.c_[np.ones(rows), years, rng.lognormal(11, 0.5, rows).round(), ages]
    elif kind == "time stamps":
        A[:, :2] = np.c_[np.ones(rows), 1.7e9 + np.sort(rng.uniform(0, 3e7, rows))]
    elif kind == "counts":
        A = rng.poisson(10 ** rng.uniform(0, 5, size), (rows, size)).astype(float)
    elif kind == "SI units":
        A = 3e-13 * rng.random((rows, size))
    elif kind == "near duplicates":
        A[:, 1::3] = A[:, :-1:3] * (1 + 1e-4 * A[:, 1::3])
    unit = 1e-8 if kind == "SI units" else 1.0
    truth = unit * rng.standard_normal(size) / np.where(A.std(0) > 0, A.std(0), 1)
    truth[0] += mean
    return A, A @ truth + 0.3 * unit * rng.standard_normal(rows), truth


def draw_measured(seed, loss, name, dtype):
    rng = np.random.default_rng(seed)
    kind, looseness = rng.choice(MEASURED), rng.choice([0.3, 3, 1000])
    A, b, truth = measured_data(rng, kind, ROWS, SIZE, dtype)
    radius = float(np.dtype(dtype).type(looseness * abs(truth).max()))
    if loss == "logistic":
        A, b = A / b.std(), np.where(b > np.median(b), 1, -1)
    if name == "Birkhoff":
        A, radius = A * radius, 1.0
    constant = rng.choice([0, 1e4, -1e7]) * b.var() * (loss in ("plain", "read"))
    x0 = np.zeros(SETS[name].shape, dtype)
    description = f"seed {seed}: {kind}, looseness {looseness:g}, constant {constant:.3g}"
    A, b, constant = (np.asarray(part, dtype) for part in (A, b, constant))
    return Case(loss, A, b, radius, x0, description, float(constant))


def squares(x, A, b, constant):
    return jnp.sum((A @ x.ravel() - b) ** 2) / 2 + constant


hidden_squares = jax.checkpoint(squares)  # the solver cannot read its structure


def objective(case):
    """`fun` and `args` for `minimize`."""
    A, b, wide = case.A, case.b, case.A.astype(float)
    return {
        "squares": lambda: (fw.LeastSquares(A, b), ()),
        "quadratic": lambda: (fw.Quadratic((wide.T @ wide).astype(A.dtype), -(b @ wide)), ()),
        "logistic": lambda: (fw.Logistic(A, b), ()),
        "power": lambda: (fw.PowerLoss(A, b, 1.5), ()),
        "plain": lambda: (hidden_squares, (A, b, A.dtype.type(case.constant))),
        "read": lambda: (squares, (A, b, A.dtype.type(case.constant))),
    }[case.loss]()


def value_and_slopes(loss, fit, b):
    """f, and its derivative in the fit. A `Quadratic` leaves out the constant ½‖b‖²."""
    if loss == "logistic":
        return np.logaddexp(0, -b * fit).mean(), -b * special.expit(-b * fit) / ROWS
    if loss == "power":
        slope = np.sign(fit - b) * abs(fit - b) ** 0.5 / ROWS
        return slope @ (fit - b) / 1.5, slope
    return np.sum((fit - b) ** 2) / 2, fit - b
