"""The problems of bounds and a few rows, and their judges."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, sparse

from benchmarks import datasets
from benchmarks.problems import ROUNDING, OnSimplices, Problem

PEER_ROUNDING = 1e-8  # How far outside its set, relatively, a peer's answer may lie.


@dataclass(frozen=True, kw_only=True)
class OnPolytope(Problem):
    """x'Qx/2 + c'x for `rows @ x <= totals`, with equality where `equal`, within finite bounds.

    A batch has one row of `c` for each instance, and the worst one counts.
    """

    Q: np.ndarray
    c: np.ndarray
    rows: np.ndarray
    totals: np.ndarray
    equal: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    accuracy: float = 1e-8

    def _linear_programs(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A best vertex for each row of `costs`, and a proven lower bound on its cost."""
        count, scale = len(costs), abs(costs).max(axis=1, keepdims=True) / 1e3
        options: dict[str, Any] = {"options": {"dual_feasibility_tolerance": 1e-10}}
        for kind, chosen in (("eq", self.equal), ("ub", ~self.equal)):
            options[f"A_{kind}"] = sparse.kron(sparse.eye(count), self.rows[chosen], "csr")
            options[f"b_{kind}"] = np.tile(self.totals[chosen], count)
        bounds = np.tile(np.c_[self.lower, self.upper], (count, 1))
        found = optimize.linprog((costs / scale).ravel(), bounds=bounds, **options)
        multipliers = np.zeros((count, len(self.rows)))
        multipliers[:, self.equal] = found.eqlin.marginals.reshape(count, -1)
        multipliers[:, ~self.equal] = found.ineqlin.marginals.reshape(count, -1).clip(max=0)
        reduced = costs - (scale * multipliers) @ self.rows
        least = np.minimum(reduced * self.lower, reduced * self.upper).sum(axis=1)
        return found.x.reshape(costs.shape), least + (scale * multipliers) @ self.totals

    def _gaps(self, x: np.ndarray) -> np.ndarray:
        gradient = x @ self.Q + np.atleast_2d(self.c)
        return (gradient * x).sum(axis=1) - self._linear_programs(gradient)[1]

    @functools.cached_property
    def _first_gaps(self) -> np.ndarray:
        return self._gaps(self._linear_programs(1.0 + np.arange(len(self.Q))[None])[0])

    def error(self, x: np.ndarray, rounding: float = ROUNDING) -> float:
        x = np.atleast_2d(x)
        excess, size = x @ self.rows.T - self.totals, abs(x).max()
        margin = rounding * (abs(x) @ abs(self.rows.T) + size)
        outside = abs(x - x.clip(self.lower, self.upper)).max()
        if not (
            outside <= rounding * size
            and np.all(np.where(self.equal, abs(excess), excess) <= margin)
        ):
            return np.inf
        return np.max(abs(self._gaps(x)) / self._first_gaps)

    def lenient_error(self, x: np.ndarray) -> float:
        return self.error(x, max(PEER_ROUNDING, self.accuracy))


@dataclass(frozen=True, kw_only=True)
class LimitedFrontier(OnPolytope):
    """The batch whose `c` is minus `mean` times each of `tradeoffs`."""

    mean: np.ndarray
    tradeoffs: np.ndarray


def limited_frontier(number: int, cap: float, sectors: int = 0) -> LimitedFrontier:
    """With `sectors`, each of so many equal blocks of assets may hold at most a quarter."""
    Q, mean = datasets.portfolio(number)
    tradeoffs, ones = np.geomspace(1e-3, 1, 1024), np.ones(len(mean))
    in_sector = np.arange(sectors)[:, None] == np.arange(len(mean)) * sectors // len(mean)
    return LimitedFrontier(
        Q=Q,
        c=-np.outer(tradeoffs, mean),
        rows=np.vstack([ones, in_sector]),
        totals=np.r_[1, np.full(sectors, 0.25)],
        equal=np.arange(1 + sectors) == 0,
        lower=0 * ones,
        upper=cap * ones,
        mean=mean,
        tradeoffs=tradeoffs,
    )


def svm(samples: int = 2000, C: float = 1.0) -> OnPolytope:
    """The dual of a support vector machine. Its one row holds the labels."""
    from sklearn.datasets import make_classification
    from sklearn.metrics.pairwise import rbf_kernel

    X, y = make_classification(samples, 20, n_informative=10, flip_y=0.03, random_state=0)
    y, ones = 2.0 * y - 1, np.ones(samples)
    return OnPolytope(
        Q=np.outer(y, y) * rbf_kernel(datasets.standardise(X), gamma=1 / 20),
        c=-ones,
        rows=y[None],
        totals=np.zeros(1),
        equal=np.ones(1, bool),
        lower=0 * ones,
        upper=C * ones,
        accuracy=1e-6,
    )


def maros_meszaros(name: str) -> OnPolytope:
    """The file's last rows are the bounds. Of its other rows, each finite side is one here."""
    qp = datasets.maros_meszaros(name)
    size = len(qp.q)
    A, low, high = qp.A[:-size], qp.lower[:-size], qp.upper[:-size]
    above, below = high < np.inf, (low > -np.inf) & (low < high)
    return OnPolytope(
        Q=qp.P,
        c=qp.q,
        rows=np.vstack([A[above], -A[below]]),
        totals=np.r_[high[above], -low[below]],
        equal=np.r_[(low == high)[above], np.zeros(below.sum(), bool)],
        lower=qp.lower[-size:],
        upper=qp.upper[-size:],
    )


@dataclass(frozen=True)
class OnKSparse(Problem):
    """x'Qx/2 + c'x where no entry exceeds 1 in size, and the sizes add up to at most `k`."""

    Q: np.ndarray
    c: np.ndarray
    k: int
    accuracy = 1e-6

    def _gap(self, x: np.ndarray) -> float:
        gradient = x @ self.Q + self.c
        return gradient @ x + np.sort(abs(gradient))[-self.k :].sum()

    def error(self, x: np.ndarray) -> float:
        feasible = max(abs(x).max(), abs(x).sum() / self.k) <= 1 + ROUNDING
        return self._gap(x) / self._gap(0 * x) if feasible else np.inf

    def lenient_error(self, x: np.ndarray) -> float:
        return self.error(x / max(abs(x).max(), abs(x).sum() / self.k, 1))


def k_sparse(size: int = 1000, k: int = 100) -> OnKSparse:
    rng = np.random.default_rng(0)
    factor = rng.standard_normal((2 * size, size))
    return OnKSparse(factor.T @ factor / (2 * size), rng.standard_normal(size), k)


@dataclass(frozen=True, kw_only=True)
class Unmixing(OnSimplices):
    """Least squares on the simplex, for one `A` and each row of `b`."""

    A: np.ndarray
    b: np.ndarray

    @classmethod
    def of(cls, A: np.ndarray, b: np.ndarray) -> "Unmixing":
        return cls(A.T @ A, -b @ A, A=A, b=b)


def unmixing(sources: int = 12, pixels: int = 20_000) -> Unmixing:
    rng, bands = np.random.default_rng(0), np.linspace(0, 1, 200)[:, None, None]
    centres, widths, heights = rng.uniform([0, 0.03, 0.2], [1, 0.15, 1], (5, sources, 3)).T
    A = 0.2 + (heights * np.exp(-(((bands - centres) / widths) ** 2) / 2)).sum(axis=2)
    mixed = rng.dirichlet(np.full(sources, 0.3), pixels) @ A.T
    return Unmixing.of(A, mixed + 0.01 * rng.standard_normal(mixed.shape))


def codes(atoms: int = 100, signals: int = 20_000) -> Unmixing:
    from sklearn.datasets import load_digits

    rng, digits = np.random.default_rng(0), load_digits().data / 16
    others = digits[rng.integers(atoms, len(digits), signals)]
    return Unmixing.of(digits[:atoms].T.copy(), others + 0.05 * rng.standard_normal(others.shape))


class OnSimplex(Problem):
    """A function on the unit simplex, whose gap itself is the error."""

    def gradient(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def error(self, x: np.ndarray) -> float:
        if not (x.min() >= 0 and abs(x.sum() - 1) <= ROUNDING):
            return np.inf
        gradient = self.gradient(x)
        return gradient @ x - gradient.min()


@dataclass(frozen=True)
class Mixture(OnSimplex):
    """Minus the mean logarithm of `likelihoods @ x`."""

    likelihoods: np.ndarray

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return -(1 / (self.likelihoods @ x)) @ self.likelihoods / len(self.likelihoods)


def mixture(draws: int = 20_000, points: int = 200) -> Mixture:
    rng = np.random.default_rng(0)
    z = rng.choice([-3.0, 0.0, 2.5], draws, p=[0.3, 0.5, 0.2]) + rng.standard_normal(draws)
    return Mixture(np.exp(-((z[:, None] - np.linspace(z.min(), z.max(), points)) ** 2) / 2))


@dataclass(frozen=True)
class Design(OnSimplex):
    """Minus the log determinant of the second moments of `points`, weighted by x."""

    points: np.ndarray
    accuracy = 2e-5

    def gradient(self, x: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(self.points.T * x @ self.points)
        return -np.sum(self.points @ inverse * self.points, axis=1)


def design(count: int = 5000, dimensions: int = 20) -> Design:
    return Design(np.random.default_rng(0).standard_normal((count, dimensions)))
