"""The cost matrices that a solve on the Birkhoff polytope hands to its oracle."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

KINDS = ("qap", "gromov_wasserstein", "nearest", "uniform")


def cost_sequence(kind: str, n: int, calls: int = 30, seed: int = 0) -> np.ndarray:
    """The n × n gradients of Frank-Wolfe with exact steps from the centre, stacked.

    There are fewer than `calls` if the method reaches a stationary point. The kinds are:

    - "qap": ⟨A X B, X⟩ / 2, for sparse flows A and the distances B of points in the plane;
    - "gromov_wasserstein": the square loss between Gaussian clouds in two and three dimensions;
    - "nearest": half the squared distance to a matrix whose projection is far from any vertex;
    - "uniform": independent uniform costs, which come from no solve.
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}, not {kind!r}")
    rng = np.random.default_rng(seed)
    if kind == "uniform":
        return rng.random((calls, n, n))

    # Each gradient is left @ X @ right + offset.
    if kind == "qap":
        flows = np.triu(rng.integers(1, 10, (n, n)) * (rng.random((n, n)) < 0.3), 1)
        sites = rng.random((n, 2))
        left, right, offset = 1.0 * (flows + flows.T), cdist(sites, sites), np.zeros((n, n))
    elif kind == "gromov_wasserstein":
        clouds = rng.standard_normal((n, 2)), rng.standard_normal((n, 3))
        source, target = (cdist(cloud, cloud, "sqeuclidean") for cloud in clouds)
        left, right, offset = -2 * source, target, (source**2).sum(1)[:, None] + (target**2).sum(1)
    else:
        left, right, offset = np.eye(n), np.eye(n), -rng.random((n, n))

    x, gradients = np.full((n, n), 1 / n), []
    for _ in range(calls):
        gradient = left @ x @ right + offset
        gradients.append(gradient)
        direction = np.eye(n)[linear_sum_assignment(gradient)[1]] - x
        gap, curvature = -np.vdot(gradient, direction), np.vdot(left @ direction @ right, direction)
        if gap <= 1e-12 * abs(gradient).max():
            break
        x = x + (gap / curvature if curvature > gap else 1) * direction
    return np.stack(gradients)
