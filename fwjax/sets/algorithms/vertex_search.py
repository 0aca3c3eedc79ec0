"""Write a point of a set as a convex combination of its extreme points, on the host."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

# A search that needs more calls of the oracle is probably on a curved face.
CALLS_PER_VERTEX = 100
MAX_CALLS = 50_000
MAX_VERTICES = 2000


class Combination(NamedTuple):
    weights: np.ndarray  # positive, with a sum of one
    points: np.ndarray  # flat, one in each row


def coupled(weights: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """From weights for each factor of a product: its weights, and each factor's index for them."""
    # Each factor's weights cut [0, 1] into pieces, one for each of its vertices. Between two
    # neighbouring cuts of any factor, each has one vertex, and so has their product.
    totals = [np.cumsum(own, dtype=np.float64) for own in weights]
    ends = [own / own[-1] for own in totals]
    cuts = np.unique(np.concatenate([[0], *ends]))
    index = np.stack([np.searchsorted(own, cuts[:-1], side="right") for own in ends], axis=1)
    return np.diff(cuts), index


def vertices_by_oracle(oracle: Callable, x: np.ndarray) -> Combination | None:
    """The answers of `oracle`, on flat vectors, that combine into `x`; None if none were found.

    This is the method of Wolfe, "Finding the Nearest Point in a Polytope", for a point that lies in
    the set. It ends on any face that is a polytope.
    """
    eps, first = np.finfo(x.dtype).eps, np.asarray(oracle(-x if x.any() else x + 1), float)
    scale = max(abs(first).max(), abs(x).max(), np.finfo(x.dtype).tiny)
    weights, points, offsets = np.ones(1), [first], [(first - x) / scale]
    # With a one atop each offset, least squares gives the affine combination nearest to x.
    q, r = scipy.linalg.qr(np.r_[1, offsets[0]][:, None], mode="economic")
    residual, calls = offsets[0], 0
    while abs(residual).max() > 4 * eps and len(weights) <= min(x.size, MAX_VERTICES):
        direction = (residual / abs(residual).max()).astype(x.dtype)
        vertex, calls = np.asarray(oracle(direction), float), calls + 1
        offset = (vertex - x) / scale
        limit = min(CALLS_PER_VERTEX * len(weights), MAX_CALLS)
        if not residual @ offset < residual @ residual / 2 or calls > limit:
            break
        try:
            q, r = scipy.linalg.qr_insert(q, r, np.r_[1, offset], len(r), "col", rcond=1e-12)
        except scipy.linalg.LinAlgError:  # the vertex adds no direction, beyond rounding
            break
        weights, points, offsets = np.r_[weights, 0], [*points, vertex], [*offsets, offset]
        while (target := scipy.linalg.solve_triangular(r, q[0])).min() <= 0:
            target /= target.sum()
            limits = np.where(target <= 0, weights / np.maximum(weights - target, 1e-300), np.inf)
            leaving = int(limits.argmin())
            weights = np.delete(weights + limits[leaving] * (target - weights), leaving)
            del points[leaving], offsets[leaving]
            q, r = scipy.linalg.qr_delete(q, r, leaving, which="col")
            q, r = q[:, : len(weights)], r[: len(weights)]
        weights = target / target.sum()
        residual = weights @ np.array(offsets)
    is_found = abs(residual).max() <= max(2 * x.size, 24) * eps
    return Combination(weights, np.array(points)) if is_found else None


def vertices_on_support(oracle: Callable, x: np.ndarray) -> Combination | None:
    """The same for a set {x ≥ 0 : Ax = b}, as in the theorem of Birkhoff and von Neumann.

    Take as much as possible of a vertex within the support, which empties an entry, and repeat.
    """
    eps, rest = np.finfo(x.dtype).eps, x.astype(float)
    weights: list[float] = []
    points: list[np.ndarray] = []
    while rest.max() > eps * x.max() and len(weights) < x.size:
        vertex = np.asarray(oracle((rest <= 0).astype(x.dtype)), float)
        is_used = vertex > 4 * eps * vertex.max()
        limits = np.divide(rest, vertex, out=np.full(x.size, np.inf), where=is_used)
        if not 0 < (share := limits.min()) < np.inf:
            break
        weights.append(share)
        points.append(vertex)
        rest = np.where(limits > share, rest - share * vertex, 0)
    is_found = weights and rest.max() <= 2 * x.size * eps * x.max()
    return Combination(np.array(weights) / sum(weights), np.array(points)) if is_found else None


def in_frame(oracle: Callable, left: Any, values: Any, right: Any) -> Combination | None:
    """The same for left · diag(values) · right, with an `oracle` of the set that holds `values`."""
    found = vertices_by_oracle(oracle, np.asarray(values))
    if found is None:
        return None
    points = np.asarray(left) * found.points[:, None, :] @ np.asarray(right)
    return Combination(found.weights, points.reshape(len(points), -1))


def permutations_of(ranked: np.ndarray, x: np.ndarray) -> Combination | None:
    """The permutations of the falling `ranked` that combine into `x`.

    Take as much as possible of the one that is ordered like x, which leaves a point on a smaller
    face. See Yasutake et al., "Online Linear Optimization over Permutations".
    """
    limits, rest, left = np.cumsum(ranked, dtype=float), x.astype(float), 1.0
    weights: list[float] = []
    points: list[np.ndarray] = []
    noise = 4 * np.finfo(float).eps * abs(ranked).sum()
    # What x exceeds a limit by is its own rounding error, which no step can remove.
    noise += max((np.cumsum(np.sort(rest)[::-1]) - limits).max(), 0)
    while left > 0 and len(weights) <= 2 * len(x):
        vertex, share = ranked[np.argsort(np.argsort(-rest))].astype(float), left
        for _ in x:
            order = np.argsort(share * vertex - rest)
            excess = np.cumsum((rest - share * vertex)[order]) - (left - share) * limits
            slopes = limits - np.cumsum(vertex[order])
            worst = np.argmax(np.where(slopes > noise, excess, -np.inf))
            if excess[worst] <= noise or slopes[worst] <= noise:
                break
            share -= excess[worst] / slopes[worst]
        if not share > 0:
            break
        weights, points = [*weights, share], [*points, vertex]
        rest, left = rest - share * vertex, left - share
    allowed = 4 * len(x) * np.finfo(x.dtype).eps * abs(ranked).max()
    is_found = abs(rest - left * points[-1]).max() <= allowed if points else False
    return Combination(np.array(weights) / sum(weights), np.array(points)) if is_found else None
