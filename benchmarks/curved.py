"""The problems on curved, low-rank and assignment sets, and their judges."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from benchmarks import datasets
from benchmarks.problems import ROUNDING, Completion, NearestDoublyStochastic, Problem

GROUP = 10  # entries


@dataclass(frozen=True)
class OnGroupBall(Problem):
    """Least squares on the ball of the group Lasso. With one group that is the l2 ball."""

    A: np.ndarray
    b: np.ndarray
    radius: float
    groups: int
    penalty: float | None = None  # the weight of the equivalent penalty
    accuracy = 1e-6

    def norms(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x.reshape(self.groups, -1), axis=1)

    def error(self, x: np.ndarray) -> float:
        if not self.norms(x).sum() <= self.radius * (1 + ROUNDING):
            return np.inf
        gradient = (self.A @ x.ravel() - self.b) @ self.A
        gap = gradient @ x.ravel() + self.radius * self.norms(gradient).max()
        return gap / (self.radius * self.norms(self.b @ self.A).max())

    def lenient_error(self, x: np.ndarray) -> float:
        on_boundary = x * self.radius / self.norms(x).sum() if x.any() else x
        return min(self.error(x), self.error(on_boundary))


def _grouped_data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((500, 2000)), np.zeros((200, GROUP))
    truth[:20] = rng.standard_normal((20, GROUP))
    return A, A @ truth.ravel() + 0.5 * rng.standard_normal(500)


def group_lasso() -> OnGroupBall:
    """The radius is that of the solution for a tenth of the largest penalty."""
    from celer import GroupLasso

    A, b = _grouped_data()
    problem = OnGroupBall(A, b, np.inf, A.shape[1] // GROUP)
    penalty = problem.norms(b @ A).max() / 10
    x = GroupLasso(GROUP, penalty / len(b), tol=1e-14, fit_intercept=False).fit(A, b).coef_
    return OnGroupBall(A, b, problem.norms(x).sum(), problem.groups, penalty)


def ridge() -> OnGroupBall:
    A, b = _grouped_data()
    return OnGroupBall(A, b, np.linalg.norm(linalg.lstsq(A, b)[0]) / 2, groups=1)


@dataclass(frozen=True)
class CompletionOfRank(Completion):
    """Our answer must also have the optimum's `rank`."""

    rank: int = 5
    accuracy = 1e-6

    def error(self, x: np.ndarray) -> float:
        return super().error(x) if np.linalg.matrix_rank(x) == self.rank else np.inf

    def lenient_error(self, x: np.ndarray) -> float:
        return super().error(x)


def completion_tight(side: int = 300, rank: int = 5) -> CompletionOfRank:
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((side, rank)) @ rng.standard_normal((rank, side))
    rows, cols = np.nonzero(rng.random(matrix.shape) < 0.3)
    ratings = datasets.Ratings(rows, cols, matrix[rows, cols], matrix.shape)
    return CompletionOfRank(ratings, 0.9 * linalg.svdvals(matrix).sum(), rank)


def _with_marginals(x: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A nearby coupling, as in Altschuler, Weed and Rigollet, "Near-Linear Time Approximation
    Algorithms for Optimal Transport via Sinkhorn Iteration"."""
    x = x.clip(min=0)
    x = x * np.minimum(rows / x.sum(axis=1), 1)[:, None]
    x = x * np.minimum(columns / x.sum(axis=0), 1)
    row_lack, column_lack = (rows - x.sum(axis=1)).clip(0), (columns - x.sum(axis=0)).clip(0)
    return x + np.outer(row_lack, column_lack) / max(row_lack.sum(), 1e-300)


@dataclass(frozen=True)
class BirkhoffProjection(NearestDoublyStochastic):
    def lenient_error(self, x: np.ndarray) -> float:
        return self.error(_with_marginals(x, *np.ones((2, len(x)))))


def birkhoff(side: int = 50) -> BirkhoffProjection:
    return BirkhoffProjection(np.random.default_rng(0).random((side, side)))


@dataclass(frozen=True)
class Gromov(Problem):
    """Gromov-Wasserstein with the square loss and equal masses, from the product coupling.

    It is not convex, so our answer must also be as low as POT's.
    """

    left: np.ndarray  # the distances within one cloud
    right: np.ndarray
    accuracy = 1e-6

    @property
    def masses(self) -> list[np.ndarray]:
        return [np.full(len(cloud), 1 / len(cloud)) for cloud in (self.left, self.right)]

    def _value(self, x: np.ndarray) -> float:
        """Less the terms that the marginals fix."""
        return -2 * np.vdot(self.left @ x @ self.right, x)

    def _gap(self, x: np.ndarray) -> float:
        import ot

        gradient = -4 * self.left @ x @ self.right
        return np.vdot(gradient, x - ot.emd(*self.masses, gradient - gradient.min(), 10**8))

    def lenient_error(self, x: np.ndarray) -> float:
        rows, columns = self.masses
        excess = np.r_[x.sum(axis=1) - rows, x.sum(axis=0) - columns]
        if not (x.min() >= 0 and abs(excess).max() <= ROUNDING):
            return np.inf
        return self._gap(x) / self._gap(np.outer(rows, columns))

    @functools.cached_property
    def _value_of_pot(self) -> float:
        import ot

        return self._value(ot.gromov.gromov_wasserstein(self.left, self.right, *self.masses))

    def error(self, x: np.ndarray) -> float:
        is_as_low = self._value(x) <= self._value_of_pot * (1 - ROUNDING)
        return self.lenient_error(x) if is_as_low else np.inf


def gromov(left: int, right: int) -> Gromov:
    from scipy.spatial.distance import cdist

    rng = np.random.default_rng(0)
    clouds = rng.standard_normal((left, 2)), rng.standard_normal((right, 3))
    distances = [cdist(cloud, cloud) for cloud in clouds]
    return Gromov(*(matrix / matrix.max() for matrix in distances))


@dataclass(frozen=True)
class QuadraticAssignment(Problem):
    """`steps` Frank-Wolfe steps on tr(flows X distances Xᵀ) from each start, then rounding.

    An answer is a permutation for each start. Our best must be as good as SciPy's.
    """

    flows: np.ndarray
    distances: np.ndarray
    starts: np.ndarray
    steps: int = 30  # SciPy's default

    def _best(self, permutations: Any) -> float:
        return min(np.vdot(self.flows, self.distances[np.ix_(p, p)]) for p in permutations)

    def by_scipy(self, _: float = 0) -> list[np.ndarray]:
        options = ({"P0": x, "maxiter": self.steps, "tol": 1e-300} for x in self.starts)
        solve = functools.partial(optimize.quadratic_assignment, self.flows, self.distances)
        return [solve(options=own).col_ind for own in options]

    def lenient_error(self, permutations: Any) -> float:
        return 0 if np.all(np.sort(permutations) == np.arange(len(self.flows))) else np.inf

    def error(self, permutations: Any) -> float:
        is_as_good = self._best(permutations) <= self._best(self.by_scipy())
        return self.lenient_error(permutations) if is_as_good else np.inf


def qap(name: str = "sko100a", starts: int = 10) -> QuadraticAssignment:
    """The barycentre, and its midpoints with means of a few random permutations."""
    flows, distances = datasets.qaplib(name)
    rng, side = np.random.default_rng(0), len(flows)
    noise = [
        np.mean([rng.permutation(np.eye(side)) * w for w in side * rng.dirichlet([1] * side)], 0)
        for _ in range(starts - 1)
    ]
    centre = np.full((side, side), 1 / side)
    return QuadraticAssignment(flows, distances, (centre + np.array([centre, *noise])) / 2)


@dataclass(frozen=True)
class Multinomial(Problem):
    """The mean cross-entropy of `X @ W` on the l1 ball. `penalty` is as for `OnL1Ball`."""

    X: np.ndarray
    labels: np.ndarray
    radius: float
    penalty: float
    accuracy = 1e-6

    def gradient(self, W: np.ndarray) -> np.ndarray:
        errors = special.softmax(self.X @ W, axis=1) - np.eye(W.shape[1])[self.labels]
        return self.X.T @ errors / len(errors)

    def error(self, W: np.ndarray) -> float:
        if not abs(W).sum() <= self.radius * (1 + ROUNDING):
            return np.inf
        gradient = self.gradient(W)
        gap = np.vdot(gradient, W) + self.radius * abs(gradient).max()
        return gap / (self.radius * abs(self.gradient(0 * W)).max())

    def lenient_error(self, W: np.ndarray) -> float:
        return min(self.error(W), self.error(W * self.radius / abs(W).sum()))


def multinomial(radius: float = 98.16) -> Multinomial:
    """The penalty is the largest slope at the optimum, which the judge confirms to 1e-10."""
    from sklearn.datasets import load_digits

    import fwjax as fw
    from benchmarks import losses

    X, labels = load_digits(return_X_y=True)
    problem = Multinomial(X / 16, labels, radius, penalty=np.nan)
    arguments = losses.cross_entropy, fw.L1Ball(radius), np.zeros((X.shape[1], 10))
    W = np.asarray(fw.minimize(*arguments, args=(problem.X, labels), rtol=1e-12).x)
    if not problem.error(W) <= 1e-10:
        raise ValueError(f"the reference solution has gap {problem.error(W):.0e}")
    return Multinomial(problem.X, labels, radius, abs(problem.gradient(W)).max())
