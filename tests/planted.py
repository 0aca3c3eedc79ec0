"""Badly scaled least squares with a planted optimum, and its derivatives from the KKT system.

Each family takes column scales s and a well-scaled z > 0, and gives a point near z / s, the set as
a function of one parameter, and the constraints c(x, parameter) ≤ 0 that are active at the point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import fwjax as fw

SIZE = 8
SIGNS = np.array([1, -1, -1, 1, 1, -1, 1, -1.0])
EYE = np.eye(SIZE)
ROWS = np.random.default_rng(0).uniform(0.5, 1.5, (2, SIZE))


class Active(NamedTuple):
    x: np.ndarray
    parameter: float
    normals: np.ndarray  # ∂c/∂x
    slopes: list  # ∂c/∂parameter
    hessian: np.ndarray = 0 * EYE  # of the first constraint, the only one that may be curved
    fields: tuple = ()  # further arguments of the set


class Family(NamedTuple):
    build: Callable
    plant: Callable
    shape: tuple = (SIZE,)


def simplex(x, order):
    x[:2] = 0
    return Active(x, x.sum(), np.r_[np.ones((1, SIZE)), -EYE[:2]], [-1, 0, 0])


def l1_ball(x, order):
    return Active(SIGNS * x, x.sum(), SIGNS[None], [-1])


def loose(x, order):
    return Active(SIGNS * x, 1e3 * x.sum(), EYE[:0], [])


def box(x, order):
    upper = np.r_[x[:2], 0, 1e6 * np.ones(SIZE - 3)]
    x[2] = 0
    upper[2] = 1
    return Active(x, 1.0, np.r_[EYE[:2], -EYE[2:3]], [-x[0], -x[1], 0], fields=(upper,))


def capped(x, order):
    cap, top = x.max() * 1.5, order[0]
    x[top], x[order[3]] = cap, 0
    normals = np.array([np.ones(SIZE), EYE[top], -EYE[order[3]]])
    return Active(x, x.sum(), normals, [-1, 0, 0], fields=(cap,))


def k_sparse(x, order):
    x[order[0]] = cap = x.max() * 1.5
    normals = SIGNS * np.array([np.ones(SIZE), EYE[order[0]]])
    return Active(SIGNS * x, x.sum() / cap, normals, [-cap, 0], fields=(cap,))


def polytope(x, order):
    x[0] = 0
    return Active(x, 0.0, np.r_[ROWS[:1], -EYE[:1]], [-1, 0], fields=(ROWS @ x * [1, 2],))


def product(x, order):
    normals = np.array([np.r_[np.ones(4), np.zeros(4)], np.r_[np.zeros(4), SIGNS[4:]]])
    return Active(x * normals.sum(0), x[:4].sum(), normals, [-1, 0], fields=(x[4:].sum(),))


def lp_ball(p):
    def plant(x, order):
        radius = np.sum(x**p) ** (1 / p)
        normal = SIGNS * (x / radius) ** (p - 1)
        hessian = (p - 1) / radius * (np.diag((x / radius) ** (p - 2)) - np.outer(normal, normal))
        return Active(SIGNS * x, radius, normal[None], [-1], hessian)

    return plant


def ellipsoid(x, order):
    matrix = EYE + ROWS.T @ ROWS / 8
    radius = np.sqrt(x @ matrix @ x)
    normal = matrix @ x / radius
    hessian = (matrix - np.outer(normal, normal)) / radius
    return Active(x, radius, normal[None], [-1], hessian, (matrix,))


def nuclear_ball(x, order):
    """At full rank the nuclear norm is smooth, with gradient UVᵀ."""
    x = SIGNS * x
    left, values, right = np.linalg.svd(x.reshape(2, 4))

    def turned(change):
        core = left.T @ change.reshape(2, 4) @ right.T
        skew = (core[:, :2] - core[:, :2].T) / values.sum()
        return (left @ np.c_[skew, core[:, 2:] / values[:, None]] @ right).ravel()

    hessian = np.array([turned(change) for change in EYE])
    return Active(x, values.sum(), (left @ right[:2]).reshape(1, -1), [-1], hessian)


def group_ball(x, order):
    rows = (SIGNS * x).reshape(2, 4)
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    hessian = np.zeros((2, 4, 2, 4))
    for i, unit in enumerate(rows / norms):
        hessian[i, :, i] = (np.eye(4) - np.outer(unit, unit)) / norms[i]
    normal = (rows / norms).reshape(1, -1)
    return Active(rows.ravel(), norms.sum(), normal, [-1], hessian.reshape(SIZE, SIZE))


def ordered(x, order):
    weights = np.linspace(2, 1, SIZE)[np.argsort(np.argsort(-x))]
    return Active(SIGNS * x, weights @ x, (SIGNS * weights)[None], [-1])


FAMILIES = {
    "Simplex": Family(fw.Simplex, simplex),
    "L1Ball": Family(fw.L1Ball, l1_ball),
    "L1Ball-loose": Family(fw.L1Ball, loose),
    "Box": Family(lambda t, upper: fw.Box(0, t * upper), box),
    "CappedSimplex": Family(fw.CappedSimplex, capped),
    "KSparse": Family(lambda k, radius: fw.KSparse(radius, k), k_sparse),
    "Polytope": Family(
        lambda t, b: fw.Polytope(np.float32(ROWS), b + t * np.float32([1, 0])), polytope
    ),
    "Product": Family(lambda r, other: (fw.Simplex(r), fw.L1Ball(other)), product, None),
    "L2Ball": Family(fw.L2Ball, lp_ball(2)),
    "LpBall-1": Family(lambda r: fw.LpBall(r, 1), l1_ball),
    "LpBall-1.5": Family(lambda r: fw.LpBall(r, 1.5), lp_ball(1.5)),
    "Ellipsoid": Family(lambda r, matrix: fw.Ellipsoid(matrix, 0, r), ellipsoid),
    "NuclearBall": Family(fw.NuclearBall, nuclear_ball, (2, 4)),
    "GroupBall": Family(fw.GroupBall, group_ball, (2, 4)),
    "OrderedWeightBall": Family(
        lambda r: fw.OrderedWeightBall(r, np.linspace(2, 1, SIZE)), ordered
    ),
}


class Planted(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    active: Active
    slope: float  # of the minimum in the parameter
    x_by_parameter: np.ndarray
    x_by_b: np.ndarray


def planted(family, seed, decades):
    """A problem whose column scales run from 10^−decades to 10^decades, in a random order."""
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.permutation(
        np.r_[-decades, decades, rng.uniform(-decades, decades, SIZE - 2)]
    )
    unit = (rng.normal(size=(30, SIZE)) + 0.5 * rng.normal(size=(30, 1))) / 30**0.5
    active = family.plant(rng.uniform(0.5, 1.5, SIZE) / scales, np.argsort(scales))
    # All is solved in the variables scales·x, with rows of unit length.
    normals = active.normals / scales
    lengths = np.linalg.norm(normals, axis=1)
    prices = rng.uniform(0.3, 1, len(normals)) / lengths
    basis = np.linalg.qr(unit, mode="complete")[0]
    residual = (
        np.linalg.pinv(unit.T) @ (prices @ normals) + basis[:, SIZE:] @ rng.normal(size=22) / 5
    )
    curved = prices[:1].sum() * active.hessian / np.outer(scales, scales)
    normals = normals / lengths[:, None]
    system = np.block(
        [[unit.T @ unit + curved, normals.T], [normals, np.zeros((len(prices),) * 2)]]
    )
    inverse = np.linalg.inv(system)[:SIZE] / scales[:, None]
    return Planted(
        A=unit * scales,
        b=unit @ (scales * active.x) + residual,
        active=active,
        slope=prices @ np.array(active.slopes),
        x_by_parameter=-inverse[:, SIZE:] @ (active.slopes / lengths),
        x_by_b=inverse[:, :SIZE] @ unit.T,
    )
