"""The rows of the main table: a problem, how fwjax is called, the peers and the target ratio."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import bounded, curved, datasets, ours, stated
from benchmarks.peers import active_set, baselines, conic, first_order, penalised
from benchmarks.peers import curved as specialists
from benchmarks.peers import stated as rivals
from benchmarks.problems import Completion, Frontier, Layer, OnL1Ball, OnSimplices, Problem
from benchmarks.timing import Solver, isolated


class Workload(NamedTuple):
    """Peers come likely fastest first. `limit` is the seconds that a peer may take for a call."""

    description: str
    build: Callable[[], Problem]
    ours: Solver
    peers: list[Solver]
    target: float
    limit: float = 5.0

    @property
    def needs_penalty(self) -> bool:
        return penalised.SKGLM in self.peers and self.ours is not ours.PENALISED


def lasso(m: int, n: int, k: int, radius: float, optimum: float | None = None) -> OnL1Ball:
    return OnL1Ball(*datasets.synthetic(m, n, k), radius, optimum=optimum)


def frontier(number: int, batch: int = 1024) -> Frontier:
    covariance, mean = datasets.portfolio(number)
    tradeoffs = np.geomspace(1e-3, 1, batch)
    return Frontier(covariance, -np.outer(tradeoffs, mean), mean=mean, tradeoffs=tradeoffs)


def layer(n: int = 100, batch: int = 256) -> Layer:
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((batch, n, n))
    c, cotangent = rng.standard_normal((2, batch, n))
    return Layer(factors @ factors.mT / n + 0.1 * np.eye(n), 0.1 * c, cotangent=cotangent)


_CD = [penalised.SKGLM, penalised.CELER, penalised.SKLEARN]
# Peers that have timed out on a row, or been ten times behind the fastest, are left out of it.
_LASSO = [*_CD, first_order.SPGL1, penalised.LARS]
_TALL_LASSO = [penalised.SKLEARN_GRAM, *_LASSO]
_LOGISTIC = [penalised.LIBLINEAR, penalised.CELER, penalised.SKGLM]
_SPARSE_LOGISTIC = [penalised.LIBLINEAR_SPARSE, penalised.SKGLM_SPARSE, penalised.CELER_SPARSE]
_GENERAL = [first_order.COPT_PROJECTED, first_order.JAXOPT_PLAIN, first_order.JAXOPT]
_QP = [conic.CLARABEL_QP, conic.OSQP_POLISHED, conic.OSQP]
_FRONTIER = [active_set.DAQP, active_set.CVXCLA]


def _synthetic(
    shape: tuple[int, int, int],
    radius: float,
    peers: list[Solver],
    target: float = 1,
    optimum: float | None = None,
) -> Workload:
    build = partial(lasso, *shape, radius, optimum)
    return Workload(f"`synthetic{shape}`, radius {radius}", build, ours.LINEAR_MODEL, peers, target)


def _frontier(number: int, target: float) -> Workload:
    description = f"OR-Library port{number}, 1,024 trade-offs from 1e-3 to 1 in one `vmap`"
    return Workload(description, partial(frontier, number), ours.FRONTIER, _FRONTIER, target)


def _limited_frontier(limits: str, target: float, *arguments: Any) -> Workload:
    build = partial(bounded.limited_frontier, *arguments)
    return Workload(limits, build, ours.LIMITED_FRONTIER, _FRONTIER, target)


def _polytope_qp(name: str) -> Workload:
    build = partial(bounded.maros_meszaros, name)
    return Workload(f"{name}, on a `Polytope`", build, ours.POLYTOPE_QP, _QP, 0.3)


def _gromov(left: int, right: int, target: float) -> Workload:
    description = (
        f"Gromov-Wasserstein between Gaussian clouds of {left} and {right} points on `Transport`, "
        "to 1e-6 and a value no worse than POT's"
    )
    build = partial(curved.gromov, left, right)
    return Workload(description, build, ours.GROMOV, [specialists.POT], target)


def _penalised(twin: str) -> stated.Penalised:
    return stated.Penalised(**vars(isolated(penalised.with_penalty, WORKLOADS[twin].build())))


def _stated(
    description: str, kind: Any, target: float, tight: float, *peers: Solver, limit: float = 60
) -> Workload:
    """The first peer gives the optimum, at the tolerance `tight`."""
    build = partial(isolated, stated.with_optimum, kind.drawn, peers[0], tight)
    return Workload(description, build, ours.stated(kind.accuracy), list(peers), target, limit)


WORKLOADS = {
    "lasso-small": _synthetic((200, 500, 50), 20, [*_CD, first_order.SPGL1], 1.5, 1219.11202176),
    "lasso-large": _synthetic((1000, 10000, 100), 80, _LASSO, 2.5, 1880.73023100),
    "lasso-genes": Workload(
        "riboflavin, standardised, radius 1.5",
        lambda: OnL1Ball(*datasets.riboflavin(), 1.5, optimum=2.46807998945),
        ours.LINEAR_MODEL,
        [*_CD, penalised.LARS],
        target=5,
    ),
    "logistic-genes": Workload(
        "colon, standardised, radius 5",
        lambda: OnL1Ball(*datasets.colon(), 5, "logistic", optimum=0.200809120246),
        ours.LINEAR_MODEL,
        _LOGISTIC,
        target=6,
    ),
    "logistic-tall": Workload(
        "a1a, radius 10",
        lambda: OnL1Ball(*datasets.a1a(), 10, "logistic", optimum=0.349634384185),
        ours.LINEAR_MODEL,
        [*_SPARSE_LOGISTIC, penalised.LIBLINEAR, penalised.SKGLM],
        target=1.5,
    ),
    "video": Workload(
        "video co-localisation, a quadratic on 33 simplices of 20",
        lambda: OnSimplices(*datasets.video(), blocks=33),
        ours.SIMPLICES,
        [first_order.JAXOPT_SIMPLICES, first_order.JAXOPT_SIMPLICES_PLAIN],
        target=2,
    ),
    "frontier-85": _frontier(2, target=1.5),
    "frontier-225": _frontier(5, target=1),
    "capped-85": _limited_frontier("frontier-85 on `CappedSimplex(1, 0.05)`", 0.5, 2, 0.05),
    "capped-225": _limited_frontier("frontier-225 on `CappedSimplex(1, 0.05)`", 1, 5, 0.05),
    "sectors": _limited_frontier(
        "frontier-85 on a `Polytope`: caps of 0.1, and at most 0.25 in each of five blocks",
        *(0.3, 2, 0.1, 5),
    ),
    "unmixing": Workload(
        "least squares on the simplex, 200 by 12, for 20,000 right-hand sides in one `vmap`",
        bounded.unmixing,
        ours.UNMIXING,
        [active_set.DAQP, active_set.NNLS],
        target=1.5,
    ),
    "codes": Workload(
        "the same for 20,000 noisy digits, with 100 other digits as the columns",
        bounded.codes,
        ours.UNMIXING,
        [active_set.NNLS],
        target=5,
    ),
    "svm": Workload(
        "the dual of an RBF-kernel SVM on 2,000 samples at C = 1, on a `Polytope`, to 1e-6",
        bounded.svm,
        ours.SVM,
        [active_set.SVC],
        target=1,
    ),
    "k-sparse": Workload(
        "a quadratic in 1,000 variables on `KSparse(1, 100)`, to 1e-6",
        bounded.k_sparse,
        ours.K_SPARSE,
        [first_order.JAXOPT_K_SPARSE_PLAIN, first_order.JAXOPT_K_SPARSE],
        target=1.5,
    ),
    "mixture": Workload(
        "the likelihood of 20,000 draws in 200 weights, from equal weights to a gap of 1e-8",
        bounded.mixture,
        ours.MIXTURE,
        [baselines.CONSTRAINED_NEWTON],
        target=1.5,
    ),
    "design": Workload(
        "D-optimal design on 5,000 points in 20 dimensions, from equal weights to a gap of 2e-5",
        bounded.design,
        ours.DESIGN,
        [baselines.WOLFE_ATWOOD],
        target=2,
    ),
    "polytope-qp-small": _polytope_qp("CVXQP2_S"),
    "polytope-qp-tall": _polytope_qp("DUALC1"),
    "polytope-qp-large": _polytope_qp("CVXQP1_M"),
    "group-lasso": Workload(
        "500 by 2,000 in groups of 10 on `GroupBall`, at a tenth of the largest penalty, to 1e-6",
        partial(isolated, curved.group_lasso),
        ours.ON_BALL,
        [specialists.CELER, specialists.SKGLM],
        target=1.5,
    ),
    "ridge": Workload(
        "the same data on `L2Ball`, at half the norm of the least-norm solution, to 1e-6",
        curved.ridge,
        ours.ON_BALL,
        [specialists.JAXOPT_L2_PLAIN, specialists.JAXOPT_L2],
        target=0.8,
    ),
    "completion-tight": Workload(
        "300 by 300 of rank 5, 30% seen, at 0.9 of its nuclear norm, to 1e-6 and rank 5",
        curved.completion_tight,
        ours.TIGHT_COMPLETION,
        [specialists.FULL_SVD],
        target=3,
    ),
    "birkhoff": Workload(
        "the nearest doubly stochastic matrix to a uniform 50 by 50, as a plain function, to 1e-6",
        curved.birkhoff,
        ours.BIRKHOFF,
        [specialists.JAXOPT_BIRKHOFF],
        target=0.5,
    ),
    "gromov-300": _gromov(300, 300, target=1),
    "gromov-150": _gromov(100, 150, target=0.7),
    "qap": Workload(
        "30 steps of `FrankWolfe` on sko100a's relaxation from each of 10 starts, and rounding to "
        "a best value no worse than SciPy's",
        curved.qap,
        ours.ASSIGNMENT,
        [specialists.FAQ],
        target=1,
    ),
    "multinomial": Workload(
        "digits, the cross-entropy of `X @ W` as a plain function on `L1Ball(98.16)`, to 1e-6",
        partial(isolated, curved.multinomial),
        ours.MULTINOMIAL,
        [specialists.SAGA],
        target=12,
        limit=30,
    ),
    "plain-function": Workload(
        "lasso-small written as a plain `def`",
        partial(lasso, 200, 500, 50, 20),
        ours.PLAIN_FUNCTION,
        [*_GENERAL, first_order.JAXOPT_EXACT],
        target=3,
    ),
    "power-loss": Workload(
        "lasso-small's data, power 1.5",
        lambda: OnL1Ball(*datasets.synthetic(200, 500, 50), 20, "power"),
        ours.LINEAR_MODEL,
        [first_order.JAXOPT_PLAIN, first_order.COPT_PAIRWISE],
        target=3,
    ),
    "lasso-dense-support": _synthetic((2000, 2000, 800), 700, _TALL_LASSO),
    "lasso-sparse": Workload(
        "SciPy CSC 20,000 by 100,000, density 1e-3, 200 true non-zeros, radius 160",
        lambda: OnL1Ball(*datasets.synthetic_sparse(20_000, 100_000, 200, 1e-3), 160),
        ours.LINEAR_MODEL,
        _CD,
        target=1,
    ),
    "completion": Workload(
        "MovieLens, centred, nuclear ball of radius 300, to relative gap 1e-2",
        lambda: Completion(datasets.movielens(), 300),
        ours.COMPLETION,
        [first_order.COPT_COMPLETION],
        target=5,
        limit=60,
    ),
    "lasso-tall": _synthetic((10000, 300, 50), 40, _TALL_LASSO),
    "lasso-correlated": Workload(
        "`correlated(500, 2000, 50, 0.95)`, radius 30",
        lambda: OnL1Ball(*datasets.correlated(500, 2000, 50, 0.95), 30),
        ours.LINEAR_MODEL,
        _LASSO,
        target=1,
    ),
    "lasso-tiny-support": _synthetic((500, 5000, 5), 4, _LASSO),
    "lasso-nearly-full": _synthetic((1000, 400, 380), 350, _TALL_LASSO),
    "hidden-function": Workload(
        "plain-function under `jax.checkpoint`, which hides its structure from fwjax",
        partial(lasso, 200, 500, 50, 20),
        ours.HIDDEN_FUNCTION,
        [first_order.COPT_PROJECTED, first_order.JAXOPT_PLAIN],
        target=1,
    ),
    "qp-layer": Workload(
        "256 simplex QPs of size 100, each with its own Q and c, forward and backward",
        layer,
        ours.LAYER,
        [first_order.JAXOPT_SIMPLICES_PLAIN, first_order.JAXOPT_SIMPLICES, conic.QPAX],
        target=10,
        limit=10,
    ),
    "lasso-penalised": Workload(
        "lasso-large with the matching penalty in place of the ball",
        partial(_penalised, "lasso-large"),
        ours.PENALISED,
        _CD,
        target=2.1,
    ),
    "logistic-penalised": Workload(
        "the same for logistic-genes",
        partial(_penalised, "logistic-genes"),
        ours.PENALISED,
        _LOGISTIC,
        target=5,
    ),
    "rebalance": _stated(
        "500 assets and 20 factors, long-short, with caps, sector limits, gross exposure, "
        "turnover, a volatility cap and linear costs",
        *(stated.Rebalance, 1, 1e-10, rivals.CLARABEL, rivals.MOREAU),
    ),
    "correlation": _stated(
        "the nearest correlation matrix to a uniform one of side 200",
        *(stated.Correlation, 1, 1e-10, rivals.ALTERNATING, rivals.SCS),
    ),
    "max-cut": _stated(
        "the relaxation on 400 nodes, with one edge in twenty, to 1e-4",
        *(stated.MaxCut, 3, 1e-6, rivals.SCS),
    ),
    "cvar": _stated(
        "the least 95% CVaR of 10,000 scenarios of 200 assets, on the simplex",
        *(stated.Shortfall, 2, 1e-10, rivals.CLARABEL, rivals.HIGHS),
    ),
    "quantile": _stated(
        "the 75th percentile from 5,000 by 200, with an l1 penalty",
        *(stated.QuantileFit, 5, 1e-10, rivals.CLARABEL, rivals.QUANTILE_REGRESSOR),
    ),
    "balancing": _stated(
        "the entropy of 20,000 weights under their sum and 12 raw moments",
        *(stated.Balancing, 0.3, 1e-10, rivals.DUAL),
    ),
}
