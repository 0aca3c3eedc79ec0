"""Random constraints and penalties, each stated twice: on raw scales, and for CVXPY in units of 1.

Our x is `units` times CVXPY's z, our f is `level` times its f, and each row has a scale of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
from scipy import sparse, special

import fwjax as fw

SIZE = 10


class Member(NamedTuple):
    """One set. CVXPY's `u`(z) lies in it, and ours is `scale` times that."""

    ours: Any
    u: Callable
    constraints: Callable
    support: Callable
    scale: Any


class Draw:
    """`anchor` lies in every set, with `room` to spare."""

    def __init__(self, seed, dtype, has_columns):
        self.rng = rng = np.random.default_rng(seed)
        self.dtype, self.room = dtype, [0.3, 0.3, 0.03, 1e-3][seed % 4]
        self.level, self.unit = 2.0 ** rng.integers(-16, 17), 2.0 ** rng.integers(-10, 11)
        self.units = self.unit * 2.0 ** (has_columns * rng.integers(-7, 8, SIZE))
        self.anchor = rng.dirichlet(np.ones(SIZE))

    def normal(self, *shape):
        """Exact in float32, as are all the scales, so both sides have the very same data."""
        return self.rng.standard_normal(shape).astype(np.float32).astype(float)

    def cast(self, value):
        return np.asarray(value, self.dtype)

    def scales(self, *shape):
        return 2.0 ** self.rng.integers(-13, 14, shape)


def _box_support(lower, upper):
    return lambda y: np.sum(y * np.where(y > 0, upper, np.where(y < 0, lower, 0)))


def _between(lower, upper):
    low, high = np.isfinite(lower), np.isfinite(upper)
    return lambda u: [u[low] >= lower[low], u[high] <= upper[high]]


def box(d, lower=None, upper=None):
    lower = d.anchor - d.room * d.rng.random(SIZE) if lower is None else np.full(SIZE, lower)
    upper = d.anchor + d.rng.random(SIZE) if upper is None else np.full(SIZE, upper)
    ours = fw.Box(d.cast(d.units * lower), d.cast(d.units * upper))
    return Member(ours, lambda z: z, _between(lower, upper), _box_support(lower, upper), d.units)


def free(d):
    return box(d, -np.inf, np.inf)._replace(constraints=lambda u: [])


def simplex(d):
    ours = fw.Simplex(d.unit)
    return Member(ours, lambda z: z, lambda u: [u >= 0, cp.sum(u) == 1], np.max, d.unit)


def _ball(d, order, build):
    center = d.anchor + d.normal(SIZE) / 8
    radius = np.linalg.norm(d.anchor - center, order) * (1 + d.room)
    return Member(
        build(d.cast(d.unit * radius), d.cast(d.unit * center)),
        lambda z: z,
        lambda u: [cp.norm(u - center, order) <= radius],
        lambda y: y @ center + radius * np.linalg.norm(y, np.inf if order == 1 else 2),
        d.unit,
    )


def turnover(d):
    return _ball(d, 1, fw.L1Ball)


def ball(d):
    return _ball(d, 2, fw.L2Ball)


class OnlyOracle(fw.Set):
    hidden: fw.Set

    def lmo(self, direction):
        return self.hidden.lmo(direction)


def oracle(d):
    return _ball(d, 1, lambda *fields: OnlyOracle(fw.L1Ball(*fields)))


def rows(d, count=6, is_sparse=False):
    """Upper limits, lower limits, an equality, and a row that repeats another."""
    G = d.normal(count, SIZE)
    if is_sparse:
        G *= np.arange(SIZE) % 3 == np.arange(count)[:, None] % 3
    G[1] = G[0]
    middle, scale = G @ d.anchor, d.scales(count)
    lower, upper = middle - d.room * d.rng.random(count), middle + d.room * d.rng.random(count)
    lower[2::2], upper[3::2] = -np.inf, np.inf
    lower[0] = upper[0] = middle[0]
    raw = d.cast(scale[:, None] * G / d.units)
    limits = fw.Box(d.cast(scale * lower), d.cast(scale * upper))
    ours = fw.Constraint(sparse.csr_array(raw) if is_sparse else raw, limits)
    return Member(ours, lambda z: G @ z, _between(lower, upper), _box_support(lower, upper), scale)


def many_rows(d):
    return rows(d, 70, is_sparse=True)


def cone(d):
    R, scale = d.normal(4, SIZE), d.scales()
    radius = np.linalg.norm(R @ d.anchor) * (1 + d.room)
    return Member(
        fw.Constraint(d.cast(scale * R / d.units), fw.L2Ball(d.cast(scale * radius))),
        lambda z: R @ z,
        lambda u: [cp.norm(u) <= radius],
        lambda y: radius * np.linalg.norm(y),
        scale,
    )


def _factor_model(loadings, specific, x):
    return x @ loadings, specific * x


def risk(d):
    """A function that reads x twice, and so is not taken for a matrix."""
    R, scale = np.vstack([d.normal(2, SIZE), np.diag(d.normal(SIZE))]), d.scales()
    raw, radius = d.cast(scale * R / d.units), np.linalg.norm(R @ d.anchor) * (1 + d.room)
    G = jax.tree_util.Partial(_factor_model, raw[:2].T, np.diag(raw[2:]))
    return Member(
        fw.Constraint(G, fw.L2Ball(d.cast(scale * radius))),
        lambda z: R @ z,
        lambda u: [cp.norm(u) <= radius],
        lambda y: radius * np.linalg.norm(y),
        scale,
    )


def _soft_maximum(B, scale, x):
    return scale * jax.nn.logsumexp(B @ x)


def smooth(d):
    B, scale = d.normal(5, SIZE), d.scales()
    limit = special.logsumexp(B @ d.anchor) + d.room
    g = jax.tree_util.Partial(_soft_maximum, d.cast(B / d.units), d.cast(scale))
    return Member(
        fw.Constraint(g, fw.Box(-np.inf, d.cast(scale * limit))),
        lambda z: cp.log_sum_exp(B @ z),
        lambda u: [u <= limit],
        _box_support(-np.inf, limit),
        scale,
    )


SETS = {f.__name__: f for f in (box, free, simplex, turnover, ball, oracle)}
SETS |= {f.__name__: f for f in (rows, many_rows, cone, risk, smooth)}


def squares(d):
    A, b, root = d.normal(14, SIZE), d.normal(14), d.level**0.5
    A[d.rng.choice([7, 14]) :] = 0  # half of these have flat directions
    ours = fw.LeastSquares(d.cast(root * A / d.units), d.cast(root * b))
    return ours, lambda z: cp.sum_squares(A @ z - b) / 2


def linear(d):
    c = d.normal(SIZE)
    return fw.Quadratic(d.cast(np.zeros((SIZE, SIZE))), d.cast(d.level * c / d.units)), c.__matmul__


def logistic(d):
    A, y = d.normal(40, SIZE), np.sign(d.normal(40))
    d.level = 1.0
    return fw.Logistic(d.cast(A / d.units), y), lambda z: cp.sum(cp.logistic(-(y * A.T).T @ z)) / 40


OBJECTIVES = {"squares": squares, "linear": linear, "logistic": logistic}
OBJECTIVES["none"] = lambda d: (None, lambda z: 0)


def _residual(A, b, x):
    return b - A @ x


def _of_residual(d, build, value):
    A, b, scale = d.normal(30, SIZE), d.normal(30), d.scales()
    of = jax.tree_util.Partial(_residual, d.cast(scale * A / d.units), d.cast(scale * b))
    return build(weight=d.cast(d.level / scale), of=of), lambda z: value(b - A @ z)


def l1(d):
    weights = d.rng.random(SIZE).astype(np.float32) * d.rng.choice([0.1, 2])
    return fw.penalties.L1(d.cast(d.level * weights / d.units)), lambda z: weights @ cp.abs(z)


def quantile(d):
    def build(**options):
        return fw.penalties.Quantile(0.75, **options)

    return _of_residual(d, build, lambda u: cp.sum(cp.maximum(0.75 * u, -0.25 * u)))


def cvar(d):
    def build(**options):
        return fw.penalties.CVaR(0.8, **options)

    return _of_residual(d, build, lambda u: cp.sum_largest(u, 6) / 6)


def _in_pairs(x):
    return x.reshape(-1, 2)


def group(d):
    weight = d.rng.choice([0.25, 2])
    ours = fw.penalties.Group(d.cast(d.level * weight / d.unit), of=_in_pairs)
    return ours, lambda z: weight * cp.sum(cp.norm(cp.reshape(z, (5, 2), "C"), axis=1))


PENALTIES = {f.__name__: f for f in (l1, quantile, cvar, group)}
PENALTIES["hinge"] = lambda d: _of_residual(d, fw.penalties.Hinge, lambda u: cp.sum(cp.pos(u)))
PENALTIES["max"] = lambda d: _of_residual(d, fw.penalties.Max, cp.max)
PENALTIES["l2"] = lambda d: (fw.penalties.L2(d.cast(d.level / d.unit)), cp.norm)
NEEDS_ONE_UNIT = {"simplex", "turnover", "ball", "oracle", "group", "l2"}


class Case(NamedTuple):
    objective: Any
    members: list[Member]
    penalties: list
    value: Callable  # of z, for CVXPY
    draw: Draw


def drawn(seed, dtype, objective, sets, penalties):
    """In every seventh case the later sets lie around another point, and so may miss the first."""
    d = Draw(seed, dtype, NEEDS_ONE_UNIT.isdisjoint([*sets, *penalties]))
    f, value = OBJECTIVES[objective](d)
    members = []
    for name in sets:
        members.append(SETS[name](d))
        d.anchor = d.anchor - (seed % 7 == 0) * d.rng.random(SIZE)
    terms = [PENALTIES[name](d) for name in penalties]

    def total(z):
        return value(z) + sum(term(z) for _, term in terms)

    return Case(f, members, [ours for ours, _ in terms], total, d)
