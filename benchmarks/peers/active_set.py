"""Specialists for bounds and a few rows: daqp, cvxcla, SciPy's nnls and scikit-learn's SVC."""

from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.bounded import OnPolytope, Unmixing
from benchmarks.problems import OnSimplices
from benchmarks.timing import DECADES, Run, Solver

DAQP_EQUALITY = 5


def _as_polytope(problem: OnSimplices | OnPolytope) -> OnPolytope:
    if isinstance(problem, OnPolytope):
        return problem
    ones = np.ones(len(problem.Q))
    budget = {"rows": ones[None], "totals": np.ones(1), "equal": np.ones(1, bool)}
    return OnPolytope(Q=problem.Q, c=problem.c, lower=0 * ones, upper=np.inf * ones, **budget)


def _daqp(problem: Any) -> Run:
    """One set-up for the batch. Each instance starts from the active set of the one before."""
    import daqp

    qp = _as_polytope(problem)
    upper, lower = np.r_[qp.upper, qp.totals], np.r_[qp.lower, np.where(qp.equal, qp.totals, -1e30)]
    sense = np.r_[np.zeros(len(qp.Q)), DAQP_EQUALITY * qp.equal].astype(np.intc)

    def run(tol: float) -> np.ndarray:
        Q, costs = qp.Q, np.atleast_2d(qp.c)
        if isinstance(problem, Unmixing):
            Q, costs = problem.A.T @ problem.A, problem.b @ -problem.A
        model, points = daqp.Model(), np.empty_like(costs)
        model.setup(Q, costs[0], qp.rows, upper, lower, sense.copy())
        model.settings = {"primal_tol": tol, "eta_prox": tol}
        for place, c in enumerate(costs):
            model.update(f=c)
            points[place] = model.solve()[0]
        return points

    return run


def _cvxcla(problem: Any) -> Run:
    """The turning points of the frontier, between which the weights are linear in the trade-off."""
    from cvxcla import CLA

    qp = _as_polytope(problem)
    arguments = {"lower_bounds": qp.lower, "upper_bounds": qp.upper.clip(max=1)}
    arguments |= {"a": qp.rows[qp.equal], "b": qp.totals[qp.equal]}
    if not qp.equal.all():
        arguments |= {"g": qp.rows[~qp.equal], "h": qp.totals[~qp.equal]}

    def run(tol: float) -> np.ndarray:
        turns = CLA(mean=problem.mean, covariance=qp.Q, tol=tol, **arguments).turning_points[:0:-1]
        tradeoffs, weights = [turn.lamb for turn in turns], np.array([t.weights for t in turns])
        return np.array([np.interp(problem.tradeoffs, tradeoffs, own) for own in weights.T]).T

    return run


def _nnls(problem: Unmixing) -> Run:
    """A heavy row stands for the sum. The tolerance is the inverse square of its weight."""

    def run(tol: float) -> np.ndarray:
        weight = tol**-0.5
        A = np.vstack([np.full(problem.A.shape[1], weight), problem.A])
        targets = np.c_[np.full(len(problem.b), weight), problem.b]
        return np.array([optimize.nnls(A, target)[0] for target in targets])

    return run


def _svc(problem: OnPolytope) -> Run:
    from sklearn.svm import SVC

    (labels,) = problem.rows
    kernel = np.outer(labels, labels) * problem.Q

    def run(tol: float) -> np.ndarray:
        fitted = SVC(C=problem.upper[0], kernel="precomputed", tol=tol).fit(kernel, labels)
        x = np.zeros(len(labels))
        x[fitted.support_] = abs(fitted.dual_coef_[0])
        return x

    return run


DAQP = Solver("daqp", _daqp, guess=1e-9)
CVXCLA = Solver("cvxcla", _cvxcla, DECADES[5:], guess=1e-5)  # it raises at a looser tolerance
NNLS = Solver("SciPy's nnls", _nnls, guess=1e-9)
SVC = Solver("scikit-learn's SVC", _svc, guess=1e-4)
