"""What every method and every step rule promises, against optima from CVXPY."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow_except
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import fwjax as fw
from fwjax import steps

rng = np.random.default_rng(0)
A, b = rng.standard_normal((20, 6)), rng.standard_normal(20)
y, RADII = np.sign(b), np.array([0.3, 0.6])
LIPSCHITZ = np.linalg.norm(A, 2) ** 2
CURVATURE = 4 * RADII.max() ** 2 * np.sum(A**2, axis=0).max()

METHODS = {
    "FrankWolfe": fw.FrankWolfe(),
    "AwayStep": fw.AwayStep(),
    "Pairwise": fw.Pairwise(steps.Bisection()),
    "BlendedPairwise": fw.Restarted(fw.BlendedPairwise()),
    "DecompositionInvariant": fw.DecompositionInvariant(),
    "FullyCorrective": fw.FullyCorrective(steps.Adaptive()),
    "Lazy": fw.Lazy(fw.Pairwise()),
}
RULES = {
    "Exact": steps.Exact(),
    "Bisection": steps.Bisection(),
    "Secant": steps.Secant(),
    "Adaptive": steps.Adaptive(),
    "ShortStep": steps.ShortStep(LIPSCHITZ),
    "ShortStep-diameter": steps.ShortStep(LIPSCHITZ, diameter=2 * RADII.max()),
    "Curvature": steps.Curvature(CURVATURE),
    "OpenLoop": steps.OpenLoop(),
    "Averaging": steps.Averaging(),
    "Constant": steps.Constant.for_budget(3000),
    "WarmStart": steps.WarmStart(CURVATURE),
    "Dynamic": steps.Dynamic(0.01),
    "Schedule": steps.Schedule(lambda k: np.float64(3) / (k + 3)),
}


@functools.cache
def optimum(loss, radius, norm=1):
    x = cp.Variable(6)
    value = {
        "squares": cp.sum_squares(A @ x - b) / 2,
        "logistic": cp.sum(cp.logistic(-cp.multiply(y, A @ x))) / 20,
        "power": cp.sum(cp.abs(A @ x - b) ** 1.5) / 30,
        "huber": cp.sum(cp.huber(A @ x - b)),
    }[loss]
    return cp.Problem(cp.Minimize(value), [cp.norm(x, norm) <= radius]).solve(cp.CLARABEL)


def check(sol, best, accuracy, rounding=1e-7):
    assert np.all(sol.lower_bound <= np.add(best, rounding))
    assert np.all(sol.fun - np.asarray(best) <= sol.gap + rounding)
    assert_allclose(sol.fun, best, atol=accuracy)


@pytest.mark.parametrize("name", slow_except(METHODS, "AwayStep", "FullyCorrective", "Lazy"))
def test_every_method_descends_to_the_optimum_under_vmap(name):
    def solve(radius):
        box = fw.Box(-radius, radius)
        domain = fw.Oracle(box.lmo) if name in ("Lazy", "BlendedPairwise") else box
        options = {"method": METHODS[name], "history": 64, "max_steps": 2000}
        return fw.minimize(fw.Logistic(A, y), domain, **options)

    sol, slow = jax.jit(jax.vmap(solve))(RADII), name == "FrankWolfe"
    check(sol, [optimum("logistic", r, np.inf) for r in RADII], 1e-3 if slow else 1e-7)
    assert slow or sol.converged.all()
    assert np.all(abs(sol.x) <= RADII[:, None] * (1 + 1e-15))
    assert np.nanmax(np.diff(sol.history.fun)) <= 1e-15


@pytest.mark.parametrize("name", slow_except(RULES, "Adaptive", "OpenLoop"))
def test_every_step_rule_keeps_float32_and_nears_the_optimum_under_vmap(name):
    def solve(radius):
        objective = fw.LeastSquares(A.astype(np.float32), b)
        method = fw.FrankWolfe(RULES[name])
        return fw.minimize(objective, fw.L1Ball(radius), method=method, max_steps=3000)

    sol = jax.vmap(solve)(RADII)
    assert sol.x.dtype == sol.fun.dtype == sol.gap.dtype == np.float32
    check(sol, [optimum("squares", r) for r in RADII], 2e-2, rounding=1e-5)
    assert np.all(abs(sol.x).sum(1) <= RADII * (1 + 1e-6))


def huber(fit, target):
    size = abs(fit - target)
    return jnp.sum(jnp.where(size < 1, size**2, 2 * size - 1))


@pytest.mark.parametrize(
    ("loss", "objective"),
    [
        ("squares", fw.Quadratic(A.T @ A, -b @ A)),
        ("logistic", fw.Logistic(sparse.csr_matrix(A), y)),
        ("power", fw.PowerLoss(A, b, 1.5)),
        ("huber", fw.LinearModel(huber, A, b)),
    ],
)
@pytest.mark.usefixtures("both_paths")
@pytest.mark.slow
def test_the_default_method_on_every_objective(loss, objective):
    constant = b @ b / 2 if loss == "squares" else 0
    check(fw.minimize(objective, fw.L1Ball(0.6)).check(), optimum(loss, 0.6) - constant, 1e-7)


def lasso_gap(A, b, x, radius):
    def gap(x):
        gradient = (A @ x - b) @ A
        return gradient @ x + radius * abs(gradient).max()

    return gap(np.asarray(x)) / gap(np.zeros(len(x)))


@pytest.mark.optimised
@pytest.mark.parametrize("form", ["dense", "sparse", "plain"])
@pytest.mark.slow
def test_supports_inside_and_beyond_the_working_set(form):
    data = sparse.random(500, 400, 0.1, random_state=0, data_rvs=rng.standard_normal)
    target, dense = rng.standard_normal(500), data.toarray()

    @jax.checkpoint  # hides its structure from the solver
    def plain(x, A):
        return jnp.sum((A @ x - target) ** 2) / 2

    for scales in (np.ones(400), np.geomspace(0.1, 10, 400)):
        matrix, sizes = dense * scales, []
        fun, args = {
            "dense": (fw.LeastSquares(matrix, target), ()),
            "sparse": (fw.LeastSquares(sparse.csc_matrix(matrix), target), ()),
            "plain": (plain, (matrix,)),
        }[form]
        for radius in (0.2, 60):
            x = fw.minimize(fun, fw.L1Ball(radius), np.zeros(400), args=args).check().x
            assert lasso_gap(matrix, target, x, radius) <= 1.001e-8
            sizes.append(np.count_nonzero(x))
        assert sizes[0] < 60 and sizes[1] > 256


@pytest.mark.optimised
@pytest.mark.usefixtures("both_paths")
@pytest.mark.slow
def test_correlated_columns_in_the_working_set_and_beyond():
    noise = np.random.default_rng(0).standard_normal((300, 1800))
    matrix, target = noise + np.roll(noise, 1, axis=1), np.cos(np.arange(300))
    for radius, least, most in ((0.5, 1, 100), (2.5, 130, 240), (5, 260, 300)):
        x = fw.minimize(fw.LeastSquares(matrix, target), fw.L1Ball(radius)).check().x
        assert lasso_gap(matrix, target, x, radius) <= 1.001e-8
        assert least <= np.count_nonzero(x) <= most


@pytest.mark.optimised
@pytest.mark.slow
def test_nearly_equal_columns_on_a_box_take_few_steps():
    rng = np.random.default_rng(0)
    matrices = rng.standard_normal((300, 12, 1)) + 1e-3 * rng.standard_normal((300, 12, 9))
    targets = np.einsum("kij,kj->ki", matrices, rng.standard_normal((300, 9)))

    def solve(data):
        return fw.minimize(fw.PowerLoss(*data, 1.5), fw.Box(-1, 1), max_steps=60)

    assert jax.lax.map(solve, (matrices, targets)).converged.all()


@pytest.mark.optimised
@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (0, 1e-60), (0, 1e60), (1e5, 1)])
@pytest.mark.slow
def test_large_data_keeps_its_digits_whether_or_not_float32_can_hold_it(offset, scale):
    rng = np.random.default_rng(0)
    matrix, truth = offset + rng.standard_normal((2**14, 128)), np.linspace(-1, 1, 128)
    target = matrix @ truth + rng.standard_normal(2**14)
    orthogonal, triangle = np.linalg.qr(matrix)
    best = optimize.lsq_linear(triangle, target @ orthogonal, (-0.8, 0.8), "bvls", 1e-15).x

    # The box as a product of simplices, which take their steps from products with the data.
    ends = np.kron(matrix, [0.8, -0.8])
    objective, halves = fw.LeastSquares(scale * ends, scale * target), np.full((128, 2), 0.5)
    sol = fw.minimize(objective, fw.Simplex(axis=1), halves, history=32).check()
    x = np.asarray(sol.x) @ [0.8, -0.8]
    gradient = (matrix @ x - target) @ matrix
    gap = gradient @ x + 0.8 * abs(gradient).sum()
    assert (
        np.sum((triangle @ (x - best)) ** 2) / 2 <= gap <= 1e-8 * 0.8 * abs(target @ matrix).sum()
    )
    falls = -np.diff(sol.history.fun[: sol.steps + 1]) / sol.history.fun[0]
    assert falls.min() > -1e-10 and sol.steps <= 4
    # A search in float32 that cannot be trusted is dropped, so the first step leaves much to do.
    assert (falls[1:].sum() < 1e-4) == (offset == 0 and scale == 1)


@pytest.mark.slow
def test_an_easy_working_set_is_finished_in_one_step():
    matrix = np.random.default_rng(0).standard_normal((400, 300))
    target = matrix[:, :10].sum(1)
    sol = fw.minimize(fw.LeastSquares(matrix, target), fw.L1Ball(8.0)).check()
    assert sol.steps == 1 and lasso_gap(matrix, target, sol.x, 8) <= 1e-8


@pytest.mark.slow
def test_a_large_quadratic_that_is_not_symmetric_with_few_and_many_atoms():
    factor = np.random.default_rng(0).standard_normal((900, 300)) / 30
    S, c = factor.T @ factor, np.cos(np.arange(300))

    def solve(Q, weight):
        return fw.minimize(fw.Quadratic(Q, weight * c), fw.Simplex(axis=1), np.zeros((5, 60))).x

    weights = np.array([1.0, 1e-4])
    for Q in (S, 2 * np.triu(S) - np.diag(np.diag(S))):
        together = jax.vmap(solve, (None, 0))(Q, weights)
        for weight, batched in zip(weights, together, strict=True):
            x = solve(Q, weight)
            gradient = (S @ x.ravel() + weight * c).reshape(5, 60)
            assert np.sum(gradient * x) - gradient.min(1).sum() < 1e-7
            assert_allclose(batched, x, atol=1e-6)
    assert np.count_nonzero(together[0]) < 60 and np.count_nonzero(together[1]) > 240


@pytest.mark.slow
def test_a_batch_keeps_one_copy_of_a_shared_matrix():
    size, batch = 200, 256
    solve = jax.vmap(lambda Q, c: fw.minimize(fw.Quadratic(Q, c), fw.Simplex()).x, (None, 0))
    program = jax.jit(solve).lower(np.eye(size), np.ones((batch, size))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * size**2 * batch / 4


@pytest.mark.slow
def test_sparse_data_is_never_made_dense():
    matrix = sparse.diags(np.linspace(1, 2, 10**6))
    solve = jax.jit(lambda objective: fw.minimize(objective, fw.L1Ball(1)))
    program = solve.lower(fw.LeastSquares(matrix, np.ones(10**6))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 60 * 8 * 10**6


@pytest.mark.slow
def test_completion_through_the_krylov_oracle_has_a_true_gap():
    truth = rng.standard_normal((60, 2)) @ rng.standard_normal((2, 70))
    rows, cols = np.nonzero(rng.random(truth.shape) < 0.4)
    objective = fw.MatrixCompletion(rows, cols, truth[rows, cols], truth.shape)
    sol = fw.minimize(objective, fw.NuclearBall(60.0), rtol=1e-4).check()
    gradient = np.zeros(truth.shape)
    gradient[rows, cols] = (sol.x - truth)[rows, cols]
    gap = np.vdot(gradient, sol.x) + 60 * np.linalg.norm(gradient, 2)
    assert sol.gap == pytest.approx(gap, rel=1e-8)
    assert np.linalg.norm(sol.x, "nuc") <= 60 * (1 + 1e-12)


@jax.custom_jvp
def opaque(x):
    return jax.pure_callback(lambda x: np.sum(np.exp(x)), x[0], x)


@opaque.defjvp
def opaque_rule(primals, tangents):
    return opaque(*primals), jax.pure_callback(np.exp, primals[0], primals[0]) @ tangents[0]


@pytest.mark.slow
def test_a_function_without_a_hessian():
    assert_allclose(fw.minimize(opaque, fw.Simplex(), np.eye(3)[0]).check().x, 1 / 3, atol=1e-7)


@pytest.mark.parametrize("method", [None, fw.AwayStep()], ids=["default", "away"])
@pytest.mark.slow
def test_a_function_that_is_not_convex_ends_stationary(method):
    def f(x):
        return jnp.sum(jnp.cos(3 * (A @ x)))

    sol = fw.minimize(f, fw.Simplex(), np.full(6, 1 / 6), method=method, history=999).check()
    gradient = -3 * np.sin(3 * (A @ sol.x)) @ A
    assert gradient @ sol.x - gradient.min() <= 1.001e-8 * sol.history.gap[0]
    assert np.nanmax(np.diff(sol.history.fun)) <= 1e-14


@pytest.mark.slow
def test_lazy_saves_oracle_calls():
    objective = fw.LeastSquares(np.eye(36), rng.random(36))
    method = fw.Restarted(fw.AwayStep())
    eager, lazy = (
        fw.minimize(objective, fw.Birkhoff(), method=m) for m in (method, fw.Lazy(method))
    )
    assert_allclose(lazy.check().x, eager.check().x, atol=1e-6)
    assert lazy.oracle_calls < eager.oracle_calls / 3


@pytest.mark.optimised
@pytest.mark.parametrize("domain", [fw.Simplex(), fw.Box(0, 0.2), fw.KSparse(0.2, 2)], ids=repr)
@pytest.mark.slow
def test_a_million_steps_in_float32_stay_feasible(domain):
    objective = fw.LeastSquares(A.astype(np.float32), A @ np.full(6, 1 / 6))
    method = fw.FrankWolfe(steps.Constant(1e-4))
    sol = fw.minimize(objective, domain, method=method, rtol=0, max_steps=10**6)
    assert sol.steps == 10**6 and domain.contains(sol.x)
