"""Problems with constraints or penalties, stated for fwjax, for CVXPY and for a NumPy judge."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import fwjax as fw
from benchmarks.problems import OnL1Ball, Problem


class Penalised(OnL1Ball):
    """Solved with the matching penalty, and so judged as the peers of its twin are."""

    def error(self, x: np.ndarray) -> float:
        return OnL1Ball(self.A, self.b, self.radius, self.loss).lenient_error(x)


@dataclass(frozen=True)
class Stated(Problem):
    """`optimum` is from a peer at a far tighter tolerance, which `with_optimum` runs."""

    data: tuple
    optimum: float = np.nan

    accuracy = 1e-6

    @staticmethod
    def solve(*data: Any, rtol: float) -> fw.Solution:
        raise NotImplementedError

    def program(self, cp: Any) -> tuple[Any, Any, list]:
        """CVXPY's variable, objective and constraints."""
        raise NotImplementedError

    def value(self, x: np.ndarray) -> float:
        raise NotImplementedError

    def misses(self, x: np.ndarray) -> list[float]:
        """Of each constraint, over its own size."""
        return []

    def error(self, x: np.ndarray) -> float:
        x = np.asarray(x)
        return np.max([abs(self.value(x) / self.optimum - 1), *self.misses(x)])


def with_optimum(build: Callable[[], Stated], peer: Any, tolerance: float) -> Stated:
    problem = build()
    return replace(problem, optimum=problem.value(np.asarray(peer.prepare(problem)(tolerance))))


GROSS, TURNOVER, SECTOR, VOLATILITY, COST, CAP = 1.6, 0.5, 0.02, 0.11, 0.002, 0.02


class Rebalance(Stated):
    """The greatest return after costs. The covariance is LLᵀ + diag(specific²)."""

    @classmethod
    def drawn(cls, assets: int = 500, factors: int = 20, sectors: int = 10) -> "Rebalance":
        rng = np.random.default_rng(0)
        loadings = 0.04 * rng.standard_normal((assets, factors))
        loadings[:, 0] += 0.12
        specific, returns = rng.uniform(0.15, 0.4, assets), rng.normal(0.05, 0.05, assets)
        members = 1.0 * (rng.integers(sectors, size=assets) == np.arange(sectors)[:, None])
        old = rng.normal(1, 1.6, assets)
        return cls((returns, loadings, specific, members, old / old.sum()))

    @staticmethod
    def solve(*data: Any, rtol: float) -> fw.Solution:
        returns, loadings, specific, members, old = data
        weights = members @ old
        domain = fw.Intersection(
            fw.Box(-CAP, CAP),
            fw.Constraint(jnp.sum, fw.Box(1, 1)),
            fw.Constraint(members, fw.Box(weights - SECTOR, weights + SECTOR)),
            fw.L1Ball(GROSS),
            fw.L1Ball(TURNOVER, center=old),
            fw.Constraint(lambda w: (w @ loadings, specific * w), fw.L2Ball(VOLATILITY)),
        )
        costs = fw.penalties.L1(COST, of=lambda w: w - old)
        return fw.minimize(lambda w: -returns @ w, domain, old, penalty=costs, rtol=rtol)

    def program(self, cp: Any) -> tuple[Any, Any, list]:
        returns, loadings, specific, members, old = self.data
        w = cp.Variable(len(old))
        trades = cp.norm1(w - old)
        limits = [w >= -CAP, w <= CAP, cp.sum(w) == 1, cp.norm1(w) <= GROSS, trades <= TURNOVER]
        limits += [members @ (w - old) <= SECTOR, members @ (w - old) >= -SECTOR]
        limits += [cp.norm(cp.hstack([w @ loadings, cp.multiply(specific, w)])) <= VOLATILITY]
        return w, COST * trades - returns @ w, limits

    def value(self, x: np.ndarray) -> float:
        return COST * abs(x - self.data[-1]).sum() - self.data[0] @ x

    def misses(self, x: np.ndarray) -> list[float]:
        _, loadings, specific, members, old = self.data
        return [
            abs(x).max() / CAP - 1,
            abs(x.sum() - 1),
            abs(members @ (x - old)).max() / SECTOR - 1,
            abs(x).sum() / GROSS - 1,
            abs(x - old).sum() / TURNOVER - 1,
            np.linalg.norm(np.r_[x @ loadings, specific * x]) / VOLATILITY - 1,
        ]


class Correlation(Stated):
    """The nearest correlation matrix to a symmetric one with uniform entries."""

    @classmethod
    def drawn(cls, side: int = 200) -> "Correlation":
        upper = np.triu(np.random.default_rng(0).uniform(-1, 1, (side, side)), 1)
        return cls((upper + upper.T + np.eye(side),))

    @staticmethod
    def objective(x: Any, matrix: Any) -> Any:
        return ((x - matrix) ** 2).sum() / 2

    @classmethod
    def solve(cls, *data: Any, rtol: float) -> fw.Solution:
        side = len(data[0])
        domain = fw.Spectraplex(side) & fw.Constraint(jnp.diag, fw.Box(1, 1))
        return fw.minimize(cls.objective, domain, jnp.eye(side), args=data, rtol=rtol)

    def program(self, cp: Any) -> tuple[Any, Any, list]:
        x = cp.Variable(self.data[0].shape, PSD=True)
        return x, cp.sum_squares(x - self.data[0]) / 2, [cp.diag(x) == 1]

    def value(self, x: np.ndarray) -> float:
        return self.objective(x, *self.data)

    def misses(self, x: np.ndarray) -> list[float]:
        values = np.linalg.eigvalsh(x)
        return [abs(np.diag(x) - 1).max(), -values[0] / values[-1]]


class MaxCut(Correlation):
    """Goemans and Williamson's relaxation, on a graph in which each edge has a chance of 0.05."""

    accuracy = 1e-4

    @classmethod
    def drawn(cls, side: int = 400) -> "MaxCut":
        upper = np.triu(np.random.default_rng(0).random((side, side)) < 0.05, 1)
        edges = 1.0 * (upper | upper.T)
        return cls(((edges - np.diag(edges.sum(0))) / 4,))

    @staticmethod
    def objective(x: Any, matrix: Any) -> Any:
        return (x * matrix).sum()

    def program(self, cp: Any) -> tuple[Any, Any, list]:
        x, _, limits = super().program(cp)
        return x, cp.sum(cp.multiply(x, self.data[0])), limits


class Shortfall(Stated):
    """The long portfolio of least mean loss in the worst twentieth of the scenarios."""

    @classmethod
    def drawn(cls, scenarios: int = 10_000, assets: int = 200) -> "Shortfall":
        rng = np.random.default_rng(0)
        common = rng.standard_t(4, (scenarios, 5)) @ rng.normal(0.004, 0.004, (5, assets))
        own = rng.standard_t(4, (scenarios, assets)) * rng.uniform(0.005, 0.02, assets)
        return cls((common + own - rng.uniform(0, 0.001, assets),))

    @staticmethod
    def solve(*data: Any, rtol: float) -> fw.Solution:
        risk = fw.penalties.CVaR(0.95, of=data[0])
        return fw.minimize(None, fw.Simplex(), penalty=risk, rtol=rtol)

    def program(self, cp: Any) -> tuple[Any, Any, list]:
        (losses,) = self.data
        w, level = cp.Variable(losses.shape[1], nonneg=True), cp.Variable()
        return w, level + 20 * cp.mean(cp.pos(losses @ w - level)), [cp.sum(w) == 1]

    def value(self, x: np.ndarray) -> float:
        losses = np.sort(self.data[0] @ x)
        return losses[-len(losses) // 20 :].mean()

    def misses(self, x: np.ndarray) -> list[float]:
        return [-x.min(), abs(x.sum() - 1)]


LEVEL, ALPHA = 0.75, 0.01


class QuantileFit(Stated):
    """The mean pinball loss and an ℓ1 penalty, as scikit-learn states them."""

    @classmethod
    def drawn(cls, rows: int = 5000, columns: int = 200) -> "QuantileFit":
        rng = np.random.default_rng(0)
        A = rng.standard_normal((rows, columns))
        return cls((A, A[:, :20] @ rng.standard_normal(20) + rng.standard_t(3, rows)))

    @staticmethod
    def solve(*data: Any, rtol: float) -> fw.Solution:
        A, y = data
        loss = fw.penalties.Quantile(LEVEL, 1 / len(y), of=lambda w: y - A @ w)
        x0 = np.zeros(A.shape[1])
        return fw.minimize(None, None, x0, penalty=[loss, fw.penalties.L1(ALPHA)], rtol=rtol)

    def program(self, cp: Any) -> tuple[Any, Any, list]:
        A, y = self.data
        w, u = cp.Variable(A.shape[1]), cp.Variable(len(y))
        loss = cp.mean(cp.pos(u)) + (LEVEL - 1) * cp.mean(u)
        return w, loss + ALPHA * cp.norm1(w), [u == y - A @ w]

    def value(self, x: np.ndarray) -> float:
        u = self.data[1] - self.data[0] @ x
        return np.maximum(LEVEL * u, (LEVEL - 1) * u).mean() + ALPHA * abs(x).sum()


class Balancing(Stated):
    """The weights nearest to equal ones, in entropy, that give raw covariates the wanted means."""

    @classmethod
    def drawn(cls, units: int = 20_000) -> "Balancing":
        """The means are those of an exponential tilt, which is therefore the solution."""
        rng = np.random.default_rng(0)
        age, income = rng.uniform(18, 90, units), rng.lognormal(10.5, 0.7, units)
        regions = rng.integers(10, size=units) == np.arange(9)[:, None]
        G = np.vstack([np.ones(units), age, age**2, income, regions])
        tilt = special.softmax(0.01 * age - 4e-6 * income + rng.normal(0, 0.2, 9) @ regions)
        return cls((G, G @ tilt), tilt @ np.log(units * tilt))

    @staticmethod
    def solve(*data: Any, rtol: float) -> fw.Solution:
        G, means = data
        size = G.shape[1]
        domain = fw.Box(0, 1) & fw.Constraint(G, fw.Box(means, means))
        return fw.minimize(_entropy, domain, np.full(size, 1 / size), rtol=rtol)

    def by_dual(self, tolerance: float) -> np.ndarray:
        G, means = (part[1:] for part in self.data)
        Z = (G - means[:, None]) / G.std(axis=1, keepdims=True)

        def dual(y: np.ndarray) -> tuple:
            scores = y @ Z
            total = special.logsumexp(scores)
            return total, Z @ np.exp(scores - total)

        found = optimize.minimize(dual, np.zeros(len(Z)), jac=True, tol=tolerance)
        return special.softmax(found.x @ Z)

    def value(self, x: np.ndarray) -> float:
        return special.xlogy(x, len(x) * x).sum()

    def misses(self, x: np.ndarray) -> list[float]:
        return [abs(self.data[0] @ x / self.data[1] - 1).max()]


def _entropy(w: Any) -> Any:
    return jnp.sum(w * jnp.log(w.size * w))
