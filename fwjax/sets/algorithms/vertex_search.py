"""Write a point of a set as a convex combination of its oracle's answers, on the host.

This is the method of Wolfe, "Finding the Nearest Point in a Polytope", for a point that lies in the
set. It ends on any face that is a polytope.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

CALLS_PER_VERTEX = 50  # of the oracle; a search that needs more is on a curved face
MAX_VERTICES = 2000


class Combination(NamedTuple):
    weights: np.ndarray  # positive, with a sum of one
    points: np.ndarray  # flat, one in each row


def vertices_by_oracle(oracle: Callable, x: np.ndarray) -> Combination | None:
    """The answers of `oracle`, on flat vectors, that combine into `x`; None if none were found."""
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
        if not residual @ offset < residual @ residual / 2 or calls > CALLS_PER_VERTEX * len(r):
            break
        try:
            q, r = scipy.linalg.qr_insert(q, r, np.r_[1, offset], len(r), "col")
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
    is_found = abs(residual).max() <= max(4 * x.size**0.5, 16) * eps
    return Combination(weights, np.array(points)) if is_found else None
