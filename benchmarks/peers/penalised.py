"""Specialists in l1-penalised regression, and the penalty that matches a radius."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse

from benchmarks.problems import OnL1Ball
from benchmarks.timing import Failure, Run, Solver

MANY = 10**6  # Only the tolerance or the time limit stops a peer.


def _by_column(A: Any, as_sparse: bool = False) -> Any:
    return sparse.csc_matrix(A) if as_sparse or sparse.issparse(A) else np.asfortranarray(A)


def _alpha(problem: OnL1Ball) -> float:
    """The penalty beside the mean loss, which is how these packages state it."""
    return problem.penalty / (len(problem.b) if problem.loss == "squares" else 1)


def _skglm_model(problem: OnL1Ball, **options: Any) -> Any:
    import skglm

    model = skglm.Lasso if problem.loss == "squares" else skglm.SparseLogisticRegression
    return model(alpha=_alpha(problem), fit_intercept=False, **options)


def _skglm(problem: OnL1Ball, as_sparse: bool = False) -> Run:
    A = _by_column(problem.A, as_sparse)
    return lambda tol: _skglm_model(problem, tol=tol, max_iter=500).fit(A, problem.b).coef_.ravel()


def _celer(problem: OnL1Ball, as_sparse: bool = False) -> Run:
    import celer

    A, b = _by_column(problem.A, as_sparse), problem.b
    if problem.loss == "squares":
        problem_name, alpha = "lasso", _alpha(problem)
    else:
        problem_name, alpha = "logreg", _alpha(problem) * len(b)
    solve = partial(celer.celer_path, A, b, problem_name, alphas=[alpha], max_iter=200, prune=True)
    return lambda tol: solve(tol=tol)[1].ravel()


def _coordinate_descent(problem: OnL1Ball, gram: bool = False) -> Run:
    from sklearn.linear_model import Lasso

    A = _by_column(problem.A)
    model = partial(
        Lasso, _alpha(problem), fit_intercept=False, precompute=gram, copy_X=False, max_iter=MANY
    )
    return lambda tol: model(tol=tol).fit(A, problem.b, check_input=False).coef_


def _lars(problem: OnL1Ball) -> Run:
    from sklearn.linear_model import lars_path

    A, (m, n) = _by_column(problem.A), problem.A.shape
    options = {"method": "lasso", "Gram": "auto" if m > n else None, "return_path": False}
    return lambda _: lars_path(A, problem.b, alpha_min=_alpha(problem), max_iter=MANY, **options)[2]


def _liblinear(problem: OnL1Ball, as_sparse: bool = False) -> Run:
    from sklearn.linear_model import LogisticRegression

    A = sparse.csr_matrix(problem.A) if as_sparse else np.ascontiguousarray(problem.A)
    C = 1 / (problem.penalty * len(problem.b))
    options = {"solver": "liblinear", "fit_intercept": False, "max_iter": 1000, "random_state": 0}
    model = partial(LogisticRegression, l1_ratio=1, C=C, **options)
    return lambda tol: model(tol=tol).fit(A, problem.b).coef_.ravel()


def with_penalty(problem: OnL1Ball) -> OnL1Ball:
    """The problem with the penalty whose solution has the ball's radius, checked by its gap."""
    A = _by_column(problem.A)
    largest = np.abs(problem.value_and_gradient(np.zeros(A.shape[1]))[1]).max()
    unit = _alpha(replace(problem, penalty=largest))
    model = _skglm_model(replace(problem, penalty=largest), warm_start=True, max_iter=200)

    def overshoot(fraction: float, tol: float = 1e-12) -> float:
        model.set_params(alpha=fraction * unit, tol=tol * unit).fit(A, problem.b)
        return np.abs(model.coef_).sum() - problem.radius

    low = 0.5
    while overshoot(low, tol=1e-6) < 0:
        low /= 2
        if low < 1e-8:
            raise Failure("failed (the radius does not bind, so no penalty matches it)")
    fraction = optimize.brentq(overshoot, low, 2 * low, xtol=1e-11 * low)
    overshoot(fraction)
    x = problem.onto_boundary(model.coef_.ravel())
    if not problem.error(x) <= problem.accuracy / 100:
        raise Failure(f"failed (the reference solution has gap {problem.error(x):.0e})")
    value = problem.value_and_gradient(x)[0]
    if problem.optimum is not None and not np.isclose(value, problem.optimum, rtol=1e-9, atol=0):
        raise Failure(f"failed (the optimum is {value}, not {problem.optimum})")
    return replace(problem, penalty=fraction * largest)


SKGLM = Solver("skglm", _skglm)
SKGLM_SPARSE = Solver("skglm, sparse", partial(_skglm, as_sparse=True))
CELER = Solver("celer", _celer)
CELER_SPARSE = Solver("celer, sparse", partial(_celer, as_sparse=True))
SKLEARN = Solver("scikit-learn CD", _coordinate_descent)
SKLEARN_GRAM = Solver("scikit-learn CD, Gram", partial(_coordinate_descent, gram=True))
LARS = Solver("LARS", _lars, ladder=(1.0,))  # Exact: it has no tolerance.
LIBLINEAR = Solver("liblinear", _liblinear)
LIBLINEAR_SPARSE = Solver("liblinear, sparse", partial(_liblinear, as_sparse=True))
