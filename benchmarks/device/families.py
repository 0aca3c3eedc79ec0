"""A set of each family, with its linear minimum and its constraints written out in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.linalg import eigvalsh, norm, svdvals
from scipy import optimize

import fwjax as fw


class Family(NamedTuple):
    make: Callable[[], Any]
    shape: tuple[int, ...]
    least: Callable[[np.ndarray], float]  # min ⟨g, v⟩ over the set
    excess: Callable[[np.ndarray], float]  # by how much x misses the set, whose size is about 1


def falling(values: np.ndarray) -> np.ndarray:
    return np.sort(values)[::-1]


def ball(make: Callable, shape: tuple[int, ...], length: Callable, dual: Callable) -> Family:
    return Family(make, shape, lambda g: -dual(g), lambda x: length(x) - 1)


def polytope(make: Callable, shape: tuple[int, ...], bounds: tuple, **rows: np.ndarray) -> Family:
    """`rows` are the arguments of `linprog`."""

    def least(g: np.ndarray) -> float:
        options = {"dual_feasibility_tolerance": 1e-10}
        return optimize.linprog(g.ravel(), bounds=bounds, options=options, **rows).fun

    def excess(x: np.ndarray) -> float:
        x, misses = x.ravel(), [bounds[0] - x.min(), x.max() - bounds[1]]
        if "A_ub" in rows:
            misses.append(np.max(rows["A_ub"] @ x - rows["b_ub"]))
        if "A_eq" in rows:
            misses.append(abs(rows["A_eq"] @ x - rows["b_eq"]).max())
        return max(misses)

    return Family(make, shape, least, excess)


def simplices(make: Callable, count: int, size: int, cap: float = 1) -> Family:
    sums = np.kron(np.eye(count), np.ones(size))
    return polytope(make, (count, size), (0, cap), A_eq=sums, b_eq=np.ones(count))


def couplings(make: Callable, row_sums: np.ndarray, column_sums: np.ndarray) -> Family:
    m, n = len(row_sums), len(column_sums)
    sums = np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))])
    return polytope(make, (m, n), (0, np.inf), A_eq=sums, b_eq=np.r_[row_sums, column_sums])


def with_rows(count: int, size: int) -> Family:
    G, h = np.random.default_rng(0).normal(size=(count, size)) / size, np.full(count, 0.05)
    return polytope(lambda: fw.Polytope(G, h, bounds=(-1, 1)), (size,), (-1, 1), A_ub=G, b_ub=h)


def with_spectrum(make: Callable, side: int, trace: int) -> Family:
    """Symmetric matrices whose eigenvalues lie in [0, 1]."""

    def excess(x: np.ndarray) -> float:
        values = eigvalsh(x)
        return max(-values[0], values[-1] - 1, abs(values.sum() / trace - 1), abs(x - x.T).max())

    return Family(make, (side, side), lambda g: eigvalsh((g + g.T) / 2)[:trace].sum(), excess)


def spectral(side: int) -> dict[str, Family]:
    def schatten(make: Callable, p: float, dual: float, shape: tuple[int, int]) -> Family:
        return ball(make, shape, lambda x: norm(svdvals(x), p), lambda g: norm(svdvals(g), dual))

    return {
        "nuclear-ball": schatten(fw.NuclearBall, 1, np.inf, (side, side)),
        "schatten-ball": schatten(lambda: fw.SchattenBall(1, 3), 3, 1.5, (side, side // 4)),
        "spectraplex": with_spectrum(fw.Spectraplex, side, 1),
        "fantope": with_spectrum(lambda: fw.Fantope(3), side, 3),
    }


def _cube(make: Callable, size: int) -> Family:
    return ball(make, (size,), lambda x: norm(x, np.inf), lambda g: norm(g, 1))


def _hull() -> Family:
    points = np.random.default_rng(0).normal(size=(60, 20))

    def excess(x: np.ndarray) -> float:
        return optimize.nnls(np.vstack([points.T, np.ones(60)]), np.r_[x, 1])[1]

    return Family(lambda: fw.ConvexHull(points), (20,), lambda g: np.min(points @ g), excess)


def _permutahedron() -> Family:
    weights = np.linspace(1, 0, 40)

    def excess(x: np.ndarray) -> float:
        surplus = np.cumsum(falling(x) - weights) / weights.sum()
        return max(surplus.max(), -surplus[-1])

    return Family(lambda: fw.Permutahedron(weights), (40,), lambda g: np.sort(g) @ weights, excess)


def _ordered_weights() -> Family:
    weights = np.linspace(0.4, 0.1, 40)
    return ball(
        lambda: fw.OrderedWeightBall(1, weights),
        (40,),
        lambda x: falling(abs(x)) @ weights,
        lambda g: np.max(np.cumsum(falling(abs(g))) / np.cumsum(weights)),
    )


def _ellipsoid() -> Family:
    matrix = 0.5 ** abs(np.arange(40) - np.arange(40)[:, None])
    return ball(
        lambda: fw.Ellipsoid(matrix),
        (40,),
        lambda x: np.sqrt(x @ matrix @ x),
        lambda g: np.sqrt(g @ np.linalg.solve(matrix, g)),
    )


_ROW_SUMS, _COLUMN_SUMS = np.arange(1, 9) / 4, np.full(6, 1.5)
FAMILIES = {
    "simplex": simplices(fw.Simplex, 1, 300),
    "simplices": simplices(lambda: fw.Simplex(axis=1), 10, 20),
    "l1-ball": ball(
        lambda: fw.L1Ball(8.0), (300,), lambda x: norm(x, 1) / 8, lambda g: 8 * norm(g, np.inf)
    ),
    "hull": _hull(),
    "box": _cube(lambda: fw.Box(-1, 1), 100),
    "capped-simplex": simplices(lambda: fw.CappedSimplex(1, 0.125), 1, 100, cap=0.125),
    "k-sparse": ball(
        lambda: fw.KSparse(1, 10),
        (100,),
        lambda x: max(norm(x, np.inf), norm(x, 1) / 10),
        lambda g: falling(abs(g))[:10].sum(),
    ),
    "few-rows": with_rows(8, 40),
    "many-rows": with_rows(600, 12),
    "birkhoff": couplings(fw.Birkhoff, np.ones(8), np.ones(8)),
    "transport": couplings(lambda: fw.Transport(_ROW_SUMS, _COLUMN_SUMS), _ROW_SUMS, _COLUMN_SUMS),
    "permutahedron": _permutahedron(),
    "ordered-weights": _ordered_weights(),
    "l2-ball": ball(fw.L2Ball, (100,), norm, norm),
    "lp-ball": ball(lambda: fw.LpBall(1, 3), (100,), lambda x: norm(x, 3), lambda g: norm(g, 1.5)),
    "ellipsoid": _ellipsoid(),
    "group-ball": ball(
        fw.GroupBall, (20, 5), lambda x: norm(x, axis=1).sum(), lambda g: norm(g, axis=1).max()
    ),
    **spectral(12),
    "oracle": _cube(lambda: fw.Oracle(lambda g: jnp.where(g > 0, -1.0, 1.0)), 20),
    "host-oracle": _cube(lambda: fw.HostOracle(lambda g: np.where(g > 0, -1.0, 1.0)), 20),
}
