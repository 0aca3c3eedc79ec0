"""The problems, and the NumPy judge that every solver's answer goes before."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import linalg, optimize, sparse, special
from scipy.sparse.linalg import svds

from benchmarks.datasets import Ratings

ROUNDING = 1e-12  # How far outside its set, relatively, a point may lie and count as feasible.
POWER = 1.5


class Problem:
    """A solver passes when the `error` of its answer is at most `accuracy`."""

    accuracy = 1e-8

    def error(self, x: Any) -> float:
        """The gap at `x` over the gap at the reference point; infinite if `x` is infeasible."""
        raise NotImplementedError

    def lenient_error(self, x: Any) -> float:
        """The error of a peer's answer, which is moved onto the set for free."""
        return self.error(x)


@dataclass(frozen=True)
class OnL1Ball(Problem):
    """A loss of `A x` on the l1 ball. `penalty` is the weight of the equivalent l1 penalty."""

    A: Any
    b: np.ndarray
    radius: float
    loss: Literal["squares", "logistic", "power"] = "squares"
    optimum: float | None = None
    penalty: float | None = None

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        fit = self.A @ x
        if self.loss == "logistic":
            slope = -self.b * special.expit(-self.b * fit) / len(fit)
            return np.logaddexp(0, -self.b * fit).mean(), slope @ self.A
        residual = fit - self.b
        if self.loss == "power":
            slope = np.sign(residual) * np.abs(residual) ** (POWER - 1) / len(fit)
            return slope @ residual / POWER, slope @ self.A
        return residual @ residual / 2, residual @ self.A

    def error(self, x: np.ndarray) -> float:
        if not np.abs(x).sum() <= self.radius * (1 + ROUNDING):
            return np.inf
        gradient, at_origin = (self.value_and_gradient(point)[1] for point in (x, 0 * x))
        gap = gradient @ x + self.radius * np.abs(gradient).max()
        return gap / (self.radius * np.abs(at_origin).max())

    def onto_boundary(self, x: np.ndarray) -> np.ndarray:
        return x * (self.radius / np.abs(x).sum()) if x.any() else x

    def lenient_error(self, x: np.ndarray) -> float:
        return min(self.error(x), self.error(self.onto_boundary(x)))


@dataclass(frozen=True)
class LassoPath(Problem):
    """One Lasso for each radius, judged by the worst."""

    A: np.ndarray
    b: np.ndarray
    radii: np.ndarray

    def error(self, x: np.ndarray) -> float:
        lassos = (OnL1Ball(self.A, self.b, radius) for radius in self.radii)
        return max(lasso.error(point) for lasso, point in zip(lassos, x, strict=True))


@dataclass(frozen=True)
class OnSimplices(Problem):
    """x'Qx/2 + c'x, with x cut into `blocks` unit simplices.

    A batch has one row of `c` for each instance, and `Q` shared or stacked. The worst one counts.
    """

    Q: np.ndarray
    c: np.ndarray
    blocks: int = 1

    def _split(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(*self.c.shape[:-1], self.blocks, -1)

    def _gaps(self, x: np.ndarray) -> np.ndarray:
        gradient = self._split((x.reshape(self.c.shape)[..., None, :] @ self.Q)[..., 0, :] + self.c)
        return (x * (gradient - gradient.min(axis=-1, keepdims=True))).sum(axis=(-2, -1))

    def error(self, x: np.ndarray) -> float:
        x = self._split(x)
        if not (x.min() >= -ROUNDING and np.abs(x.sum(axis=-1) - 1).max() <= ROUNDING):
            return np.inf
        first_vertex = np.zeros_like(x)
        first_vertex[..., 0] = 1
        return np.max(self._gaps(x) / self._gaps(first_vertex))

    def lenient_error(self, x: np.ndarray) -> float:
        x = self._split(x).clip(min=0)
        return OnSimplices.error(self, x / x.sum(axis=-1, keepdims=True))


@dataclass(frozen=True, kw_only=True)
class Frontier(OnSimplices):
    """The batch whose `c` is minus `mean` times each of `tradeoffs`."""

    mean: np.ndarray
    tradeoffs: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Layer(OnSimplices):
    """An answer is x, and the derivatives of `sum(cotangent * x)` by `Q` and by `c`."""

    cotangent: np.ndarray

    def error(self, answer: tuple[np.ndarray, ...]) -> float:
        x, _, by_c = answer
        for Q, point, cotangent, got in zip(self.Q, x, self.cotangent, by_c, strict=True):
            face = point > 0
            along = linalg.null_space(np.ones((1, face.sum())))
            curvature = along.T @ Q[np.ix_(face, face)] @ along
            wanted = np.zeros_like(point)
            wanted[face] = -along @ np.linalg.solve(curvature, cotangent[face] @ along)
            if not np.allclose(got, wanted, rtol=1e-5, atol=1e-5):
                return np.inf
        return super().error(x)

    def lenient_error(self, answer: tuple[np.ndarray, ...]) -> float:
        # qpax smooths its derivatives by design, so a peer's need only be finite.
        finite = all(np.isfinite(part).all() for part in answer)
        return super().lenient_error(answer[0]) if finite else np.inf


@dataclass(frozen=True)
class Completion(Problem):
    """Half the squared error on the entries seen, on the nuclear ball."""

    ratings: Ratings
    radius: float
    accuracy = 1e-2

    def gap(self, x: np.ndarray) -> float:
        rows, cols, values, shape = self.ratings
        fit = x[rows, cols]
        gradient = sparse.csr_matrix((fit - values, (rows, cols)), shape)
        top = svds(gradient, k=1, return_singular_vectors=False, random_state=0)[0]
        return (fit - values) @ fit + self.radius * top

    def error(self, x: np.ndarray) -> float:
        x = x.reshape(self.ratings.shape)
        if not (np.isfinite(x).all() and linalg.svdvals(x.T).sum() <= self.radius * (1 + ROUNDING)):
            return np.inf
        return self.gap(x) / self.gap(np.zeros_like(x))


@dataclass(frozen=True)
class NearestDoublyStochastic(Problem):
    """Half the squared distance to `point` on the Birkhoff polytope, from the identity."""

    point: np.ndarray
    accuracy = 1e-6

    def _gap(self, x: np.ndarray) -> float:
        gradient = x - self.point
        return np.vdot(gradient, x) - gradient[optimize.linear_sum_assignment(gradient)].sum()

    def error(self, x: np.ndarray) -> float:
        sums = np.concatenate([x.sum(axis=0), x.sum(axis=1)])
        if not (x.min() >= -ROUNDING and np.abs(sums - 1).max() <= ROUNDING):
            return np.inf
        return self._gap(x) / self._gap(np.eye(len(x)))
