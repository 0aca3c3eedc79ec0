"""Real runs lie under the papers' bounds, on problems whose constants are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import fwjax as fw
from fwjax import bounds, steps

# f = ½‖x − p‖² on the simplex: min f = 0, L = 1, and C = L·diameter² = 2.
SIZE, C, STEPS = 20, 2.0, 400
P, X0 = np.random.default_rng(0).dirichlet(np.ones(SIZE)), np.eye(SIZE)[0]
DISTANCE, SIMPLEX = fw.LeastSquares(np.eye(SIZE), P), fw.Simplex()


def run(method, fun=DISTANCE, domain=SIMPLEX, x0=X0, **options):
    options |= {"method": method, "rtol": 1e-12, "max_steps": STEPS, "history": STEPS + 1}
    return fw.minimize(fun, domain, x0, **options).history.trimmed()


def assert_under(curve, bound, tightness=1e-3):
    """The bound holds, and is not so large that any run would pass."""
    shares = np.asarray(curve) / bound
    assert tightness < shares.max() <= 1 + 1e-12


@pytest.mark.parametrize(
    ("rule", "bound", "gap_bound"),
    [
        (steps.OpenLoop(), lambda k, e: bounds.open_loop(k, C), bounds.open_loop_gap),
        (steps.Averaging(), lambda k, e: bounds.averaging(k, C), bounds.averaging_gap),
        (steps.Constant(0.02), lambda k, e: bounds.constant(k, C, e, 0.02), None),
        (steps.WarmStart(1.0), lambda k, e: bounds.warm_start(k, C, e, 1.0), None),
        (steps.Dynamic(0.01), lambda k, e: bounds.dynamic(k, C, e, 0.01), None),
    ],
)
def test_freund_and_grigas(rule, bound, gap_bound):
    h = run(fw.FrankWolfe(rule))
    assert_under(h.fun - h.lower_bound, bound(h.step, h.gap[0]), tightness=0.3)
    if gap_bound:
        assert_under(np.minimum.accumulate(h.gap), gap_bound(h.step, C), tightness=0.05)


def test_the_best_constant_and_a_given_lower_bound():
    rule = steps.Constant.for_budget(STEPS)
    h = run(fw.FrankWolfe(rule), x0=0 * X0)  # infeasible, so it takes the pre-start step
    assert h.fun[-1] - h.lower_bound[-1] <= C * (1 + np.log(STEPS + 1)) / (2 * STEPS)
    h = run(fw.FrankWolfe(steps.WarmStart(C)), lower_bound=0.0)
    assert h.step_size[0] == pytest.approx(2 / (2 * C / h.fun[0] + 2)) and not h.lower_bound.any()


@pytest.mark.parametrize("rule", [steps.ShortStep(1.0), steps.Curvature(C)], ids=repr)
def test_short_steps(rule):
    h = run(fw.FrankWolfe(rule))
    assert_under(h.fun, bounds.short_step(h.step, C))


def test_a_function_that_is_not_convex():
    # Each term lies in [−1, 1] and has a second derivative of at most 25.
    h = run(fw.FrankWolfe(steps.ShortStep(25.0)), lambda x: jnp.sum(jnp.cos(5 * x + 20 * P)))
    assert_under(np.minimum.accumulate(h.gap), bounds.non_convex_gap(h.step, 25 * C, 2 * SIZE))


def sloppy_oracle(direction, delta):
    """The worst vertex that δ allows."""
    allowed = jnp.where(direction <= direction.min() + delta, direction, -jnp.inf)
    return jnp.eye(SIZE)[jnp.argmax(allowed)]


@pytest.mark.parametrize("kind", ["oracle", "gradient", "objective"])
@pytest.mark.parametrize(
    "delta", [0.05, lambda k: 0.5 / (k + 2.0) ** 2], ids=["fixed", "scheduled"]
)
@pytest.mark.slow
def test_inexact_oracles_keep_the_certificate(kind, delta):
    def tilt(x, delta):
        return x - P + delta / 2 * jnp.sign(jnp.sin(1e3 * x + 50 * P))

    fun, domain = {
        "oracle": (DISTANCE, fw.ApproximateOracle(sloppy_oracle, delta, SIMPLEX.contains)),
        "gradient": (fw.InexactGradient(DISTANCE, tilt, delta), SIMPLEX),
        "objective": (
            fw.InexactObjective(lambda x, d: (DISTANCE(x) - 3 * d / 4, tilt(x, d / 4)), delta),
            SIMPLEX,
        ),
    }[kind]
    options = {"method": fw.FrankWolfe(steps.OpenLoop()), "max_steps": 60, "history": 61}
    sol = fw.minimize(fun, domain, X0, **options)
    h, x = sol.history, np.asarray(sol.x)
    assert np.all(h.lower_bound <= 0) and np.all(h.fun <= h.gap) and DISTANCE(x) <= sol.fun
    deltas = delta(np.arange(61)) if callable(delta) else np.full(61, delta)
    if kind == "objective":
        bound = bounds.schedule(h.step_size[:-1], C, h.gap[0], objective_delta=deltas[:-1]) + deltas
    else:
        assert sol.gap >= (x - P) @ x - (x - P).min()
        factor = 1 if kind == "oracle" else 2
        bound = bounds.schedule(h.step_size[:-1], C, h.gap[0], factor * deltas[:-1])
    assert_under(h.fun - h.lower_bound, bound, tightness=0.3)


def test_restarts_under_strong_convexity():
    # dist ≤ √2·f^½, and the simplex has pyramidal width 2/√n.
    h = run(fw.Restarted(fw.AwayStep()))
    mu = (2**0.5 / (2 / SIZE**0.5)) ** 2
    assert np.all(h.fun <= mu * h.strong_gap**2)
    assert_under(h.fun, bounds.restarted(h.step, C, h.strong_gap[0], mu, r=2))
    assert bounds.burn_in(C, h.strong_gap[0]) == 0 < bounds.burn_in(C, 100)


@pytest.mark.parametrize(("power", "r", "smoothness"), [(4, 4 / 3, 2), (1.5, 2, 1.5)])
def test_restarts_under_weaker_growth_and_weaker_smoothness(power, r, smoothness):
    # f = Σ|x − p|^α / (α n). For α = 4 it is at least dist⁴/4n² and C ≤ 6/n. For α = 1.5 it is at
    # least dist²/1.5n, and the curvature of order 1.5 is at most 2·2^½/n.
    c = (4 * SIZE**2) ** 0.25 if power == 4 else (1.5 * SIZE) ** 0.5
    mu, curvature = (c * SIZE**0.5 / 2) ** r, (6 if power == 4 else 2**1.5) / SIZE
    h = run(fw.Restarted(fw.AwayStep()), fw.PowerLoss(np.eye(SIZE), P, power))
    assert np.all(h.fun <= mu * h.strong_gap**r)
    assert_under(
        h.fun, bounds.restarted(h.step, curvature, h.strong_gap[0], mu, r, smoothness=smoothness)
    )


def test_an_optimum_in_the_interior():
    # The ball of radius z around the optimum is inside, so g ≥ z‖x − x*‖ and f ≤ g²/2z².
    z = (1 - 0.5) / SIZE**0.5
    h = run(fw.Restarted(fw.FrankWolfe()), fw.LeastSquares(np.eye(SIZE), P / 2), fw.L1Ball(1))
    assert_under(h.fun, bounds.interior(h.step, 4.0, h.gap[0], 1 / (2 * z**2), r=2))
    assert h.fun[-1] < 1e-12


def test_a_strongly_convex_set():
    # On the unit ball ‖∇f‖ ≥ ‖target‖ − 1 = 0.1, and min f = 0.1²/2.
    objective = fw.LeastSquares(np.eye(SIZE), 1.1 * P / np.linalg.norm(P))
    h = run(fw.FrankWolfe(), objective, fw.L2Ball(1.0))
    excess = np.maximum(h.fun - 0.005 - 1e-16, 0)
    assert_under(excess[1:], bounds.uniformly_convex_set(h.step, 1, excess[0], 0.5, 10)[1:])


@pytest.mark.parametrize("r", [1, 1.5, 1.9])
def test_the_best_gamma_maximises_the_rate(r):
    found = optimize.minimize_scalar(
        lambda g: -np.expm1(g * (2 - r)) / np.exp(2 * g), bounds=(0, 2)
    )
    assert bounds.best_gamma(r) == pytest.approx(found.x, abs=1e-4)


def test_the_estimate_of_r_tells_linear_from_sublinear_runs():
    assert bounds.estimate_r(run(fw.Restarted(fw.AwayStep()))) > 1.9
    on_a_face = fw.LeastSquares(np.eye(SIZE), np.r_[-0.1, P[1:]])
    options = {"method": fw.Restarted(fw.FrankWolfe()), "max_steps": 20_000, "history": 4096}
    sol = fw.minimize(on_a_face, SIMPLEX, np.full(SIZE, 1 / SIZE), **options)
    assert bounds.estimate_r(sol.history) < 1.25
