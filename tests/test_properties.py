"""Random problems at random scales, judged in NumPy and by CVXPY.

A program is one combination of objective, set, method and dtype; its data is traced, so it compiles
once. `FWJAX_PROBLEMS=10000` (`make long-test`) draws that many problems over many more programs.
"""

import itertools
import os
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import fwjax as fw

pytestmark = [
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]
ROWS, SIZE = 12, 9
WEIGHTS = np.linspace(0.2, 1, SIZE)
POINTS = np.random.default_rng(0).integers(-1, 2, (14, SIZE)).astype(float)


class Shape(NamedTuple):
    """A set of radius r: for fwjax, as the least ⟨g, v⟩ at radius 1, and for CVXPY at radius 1."""

    build: object
    least: object
    constraints: object
    shape: tuple = (SIZE,)


def square(x):
    return cp.reshape(x, (3, 3), "C")


def in_hull(x):
    weights = cp.Variable(len(POINTS), nonneg=True)
    return [x == weights @ POINTS, cp.sum(weights) == 1]


def cheapest_assignment(g):
    return g.reshape(3, 3)[optimize.linear_sum_assignment(g.reshape(3, 3))].sum()


SETS = {
    "Simplex": Shape(fw.Simplex, np.min, lambda x: [x >= 0, cp.sum(x) == 1]),
    "Simplices": Shape(
        lambda r: fw.Simplex(r, axis=1),
        lambda g: g.reshape(3, 3).min(1).sum(),
        lambda x: [x >= 0, cp.sum(square(x), axis=1) == 1],
        (3, 3),
    ),
    "L1Ball": Shape(fw.L1Ball, lambda g: -abs(g).max(), lambda x: [cp.norm1(x) <= 1]),
    "Box": Shape(
        lambda r: fw.Box(-r, r * WEIGHTS),
        lambda g: np.minimum(-g, g * WEIGHTS).sum(),
        lambda x: [x >= -1, x <= WEIGHTS],
    ),
    "ConvexHull": Shape(lambda r: fw.ConvexHull(r * POINTS), lambda g: (POINTS @ g).min(), in_hull),
    "KSparse": Shape(
        lambda r: fw.KSparse(r, 3),
        lambda g: -np.sort(abs(g))[-3:].sum(),
        lambda x: [cp.abs(x) <= 1, cp.norm1(x) <= 3],
    ),
    "L2Ball": Shape(fw.L2Ball, lambda g: -np.linalg.norm(g), lambda x: [cp.norm(x) <= 1]),
    "LpBall": Shape(
        lambda r: fw.LpBall(r, 3), lambda g: -np.linalg.norm(g, 1.5), lambda x: [cp.norm(x, 3) <= 1]
    ),
    "NuclearBall": Shape(
        fw.NuclearBall,
        lambda g: -np.linalg.norm(g.reshape(3, 3), 2),
        lambda x: [cp.normNuc(square(x)) <= 1],
        (3, 3),
    ),
    "Birkhoff": Shape(
        lambda r: fw.Birkhoff(),
        cheapest_assignment,
        lambda x: [x >= 0, cp.sum(square(x), axis=0) == 1, cp.sum(square(x), axis=1) == 1],
        (3, 3),
    ),
}
METHODS = {
    "default": None,
    "paper": fw.Restarted(fw.AwayStep()),
    "pairwise": fw.Pairwise(fw.steps.Adaptive()),
    "lazy": fw.Lazy(fw.BlendedPairwise()),
    "vanilla": fw.FrankWolfe(fw.steps.OpenLoop()),
}
LOSSES = ["squares", "quadratic", "logistic", "power", "plain", "read"]


def programs():
    """Every set meets every method in both dtypes, and the losses take turns."""
    pairs = itertools.product(
        enumerate(SETS), enumerate(METHODS), enumerate(["float64", "float32"])
    )
    return [(LOSSES[(i + j + 3 * k) % 6], s, m, d) for (i, s), (j, m), (k, d) in pairs]


PROBLEMS = int(os.environ.get("FWJAX_PROBLEMS", 0))
PROGRAMS = programs() if PROBLEMS else programs()[::11]
EXAMPLES = -(-PROBLEMS // len(PROGRAMS)) or 25


@jax.jit
def contains(domain, x):
    return domain.contains(x)


def plain(x, A, b):
    return jnp.sum((A @ x.ravel() - b) ** 2) / 2


hidden = jax.checkpoint(plain)  # the solver cannot read its structure


def draw_data(rng, kind):
    A = rng.standard_normal((ROWS, SIZE))
    if kind == "low rank":
        A = A[:, :3] @ rng.standard_normal((3, SIZE))
    elif kind == "correlated":
        A = A[:, :1] + 1e-3 * A
    elif kind == "uneven":
        A *= np.geomspace(1e-3, 1, SIZE)
    elif kind == "ties":
        A = np.round(A * 0.6)
    truth = rng.standard_normal(SIZE) * rng.choice([0, 0.05, 0.5, 5])
    return A, A @ truth + rng.choice([0, 0.1, 1]) * rng.standard_normal(ROWS)


def value_and_slopes(loss, fit, b):
    """f, and its derivative in the fit."""
    if loss == "logistic":
        return np.logaddexp(0, -b * fit).mean(), -b * special.expit(-b * fit) / ROWS
    if loss == "power":
        slope = np.sign(fit - b) * abs(fit - b) ** 0.5 / ROWS
        return slope @ (fit - b) / 1.5, slope
    return np.sum((fit - b) ** 2) / 2, fit - b


def feasible_value(loss, A, b, shape):
    """f at the point that CVXPY finds, and a bound on what its inaccuracy is worth."""
    x = cp.Variable(SIZE)
    if loss == "logistic":
        value = cp.sum(cp.logistic(-cp.multiply(b, A @ x)))
    else:
        value = cp.sum(cp.abs(A @ x - b) ** 1.5) if loss == "power" else cp.sum_squares(A @ x - b)
    constraints = shape.constraints(x)
    try:
        cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL)
    except cp.SolverError:
        return np.inf, 0
    value, slopes = value_and_slopes(loss, A @ x.value, b)
    violation = max(np.max(constraint.violation()) for constraint in constraints)
    return value, SIZE * (violation + 1e-12) * abs(slopes @ A).sum()


@pytest.mark.parametrize(("loss", "name", "method", "dtype"), PROGRAMS)
def test_the_certificate_is_true(loss, name, method, dtype, record_property):
    shape, eps, statuses = SETS[name], np.finfo(dtype).eps, []

    @settings(
        max_examples=EXAMPLES,
        deadline=None,
        derandomize=True,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(
        seed=st.integers(0, 2**32),
        kind=st.sampled_from(["gaussian", "low rank", "correlated", "uneven", "ties"]),
        x_power=st.integers(-8, 8),
        f_power=st.integers(-8, 8),
        start=st.sampled_from([0, 0.05, 10]),
    )
    def check(seed, kind, x_power, f_power, start):
        rng = np.random.default_rng(seed)
        radius = 1.0 if name == "Birkhoff" else float(np.dtype(dtype).type(10.0**x_power))
        gain = 1.0 if loss == "logistic" else 10.0 ** (f_power / 2)
        A, b = draw_data(rng, kind)
        b = np.where(b > 0, 1, -1) if loss == "logistic" else b
        A, b = (A * gain / radius).astype(dtype), (b * gain).astype(dtype)
        x0 = (start * radius * rng.standard_normal(shape.shape)).astype(dtype)
        wide, target = A.astype(float), b.astype(float)
        fun, args = {
            "squares": lambda: (fw.LeastSquares(A, b), ()),
            "quadratic": lambda: (fw.Quadratic((wide.T @ wide).astype(dtype), -target @ wide), ()),
            "logistic": lambda: (fw.Logistic(A, b), ()),
            "power": lambda: (fw.PowerLoss(A, b, 1.5), ()),
            "plain": lambda: (hidden, (A, b)),
            "read": lambda: (plain, (A, b)),
        }[loss]()
        domain, options = shape.build(radius), {"method": METHODS[method], "max_steps": 3000}
        sol = jax.device_get(fw.minimize(fun, domain, x0, args=args, history=2, **options))
        statuses.append(fw.Status(int(sol.status)).name)
        assert sol.x.dtype == dtype and sol.status <= fw.Status.STALLED

        # In units where the radius is 1. ⟨g, x⟩ below the least for some g proves x outside.
        x, wide = sol.x.ravel().astype(float) / radius, wide * radius
        fit = wide @ x
        value, slopes = value_and_slopes(loss, fit, target)
        gradient = slopes @ wide
        for g in (gradient, -x, np.ones(SIZE), -np.ones(SIZE), *np.eye(SIZE), *-np.eye(SIZE)):
            assert g @ x >= shape.least(g) - 30 * eps * abs(g).sum()
        assert contains(domain, sol.x)
        weights, points = sol.decomposition(domain)
        assert weights.min() > 0 and abs(np.sum(weights, dtype=float) - 1) <= 30 * eps
        assert abs(np.tensordot(weights, points, 1).ravel() / radius - x).max() <= 30 * eps

        reach = abs(wide) @ (abs(x) + eps) + abs(target)
        wobble = abs(value_and_slopes(loss, fit + 8 * eps * reach, target)[1] - slopes)
        wobble += abs(value_and_slopes(loss, fit - 8 * eps * reach, target)[1] - slopes)
        rounding = ((wobble + 8 * eps * abs(slopes)) @ abs(wide)).sum()
        gap = gradient @ x - shape.least(gradient)
        assert abs(sol.gap - gap) <= rounding
        if sol.converged:
            assert gap <= (1e-8 if dtype == "float64" else 1e-5) * sol.history.gap[0] + 4 * rounding

        unit = gain ** {"logistic": 0, "power": 1.5}.get(loss, 2)
        best, doubt = feasible_value(loss, wide / gain, target / gain, shape)
        constant = target @ target / 2 if loss == "quadratic" else 0
        play = rounding + 30 * eps * (
            value + abs(sol.history.fun[0]) + constant + sol.history.gap[0]
        )
        assert abs(sol.fun + constant - value) <= play
        assert sol.lower_bound + constant <= unit * (best + doubt) + play

    check()
    record_property("statuses", statuses)
    # Float32 can run out of digits where the gradient is only Hölder continuous.
    assert "STALLED" not in statuses or (loss, dtype) == ("power", "float32")
    assert method != "default" or "MAX_STEPS" not in statuses
    jax.clear_caches()
