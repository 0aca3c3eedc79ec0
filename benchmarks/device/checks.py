"""Solves whose answers are judged in NumPy and float64, as a GPU's own products may be in TF32."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, sparse

import fwjax as fw
from benchmarks.device.families import FAMILIES, Family, spectral
from benchmarks.device.workers import Failed

RTOL = {np.float32: 1e-5, np.float64: 1e-8}  # the default; f is promised to 100 times that
ROUNDING = {np.float32: 3e-5, np.float64: 1e-10}  # about the tolerance of `contains`


def require(name: str, value: float, limit: float) -> None:
    if not value <= limit:
        raise Failed(f"{name} is {value:.2g}, above {limit:.2g}")


def judge(sol: fw.Solution, family: Family, x: Any, value: float, gradient: np.ndarray) -> str:
    """`value` and `gradient` are NumPy's at `x`."""
    dtype = sol.check().fun.dtype.type
    gap = np.vdot(gradient, x) - family.least(gradient.reshape(x.shape))
    require("the distance from the set", family.excess(x), ROUNDING[dtype])
    require("the error of sol.fun", abs(float(sol.fun) / value - 1), RTOL[dtype])
    require("the true gap less sol.gap, over f,", (gap - float(sol.gap)) / value, RTOL[dtype])
    require("the true gap over f", gap / value, 100 * RTOL[dtype])
    return f"true gap {gap / value:.0e} of f in {int(sol.steps)} steps"


def judge_fit(sol: fw.Solution, family: Family, A: Any, b: np.ndarray, x: Any = None) -> str:
    x = np.asarray(sol.x if x is None else x, float)
    residual = A @ x.ravel() - b
    return judge(sol, family, x, residual @ residual / 2, residual @ A)


def regression(size: int, dtype: Any, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(2 * size, size))
    return A.astype(dtype), (A @ rng.normal(size=size) + rng.normal(size=len(A))).astype(dtype)


def least_squares(name: str, dtype: Any, method: Any = None) -> str:
    family = FAMILIES[name]
    domain, x0 = family.make(), np.zeros(family.shape, dtype)
    if name == "transport":
        domain.lmo(x0)  # outside a compiled solve, a missing library raises its own error
    A, b = regression(x0.size, dtype)
    return judge_fit(fw.minimize(fw.LeastSquares(A, b), domain, x0, method=method), family, A, b)


def sparse_lasso(dtype: Any) -> str:
    family, (A, b) = FAMILIES["l1-ball"], regression(300, dtype)
    A = sparse.csc_array(A * (abs(A) > 2))
    return judge_fit(fw.minimize(fw.LeastSquares(A, b), family.make()), family, A, b)


def plain_function(dtype: Any) -> str:
    """A logistic loss, whose product states no precision."""
    family, (A, b) = FAMILIES["l1-ball"], regression(300, dtype)
    A *= np.sign(b)[:, None]
    sol = fw.minimize(lambda x: jnp.logaddexp(0, -(A @ x)).sum(), family.make(), 0 * A[0])
    x = np.asarray(sol.x, float)
    return judge(sol, family, x, np.logaddexp(0, -A @ x).sum(), -1 / (1 + np.exp(A @ x)) @ A)


def product(dtype: Any) -> str:
    parts = FAMILIES["l2-ball"], FAMILIES["k-sparse"]
    family = Family(
        lambda: [part.make() for part in parts],
        (2, 100),
        lambda g: sum(part.least(row) for part, row in zip(parts, g, strict=True)),
        lambda x: max(part.excess(row) for part, row in zip(parts, x, strict=True)),
    )
    (A, b), x0 = regression(200, dtype), list(np.zeros(family.shape, dtype))
    return judge_fit(fw.minimize(fw.LeastSquares(A, b), family.make(), x0), family, A, b)


def unbounded(dtype: Any) -> str:
    A, b = regression(100, dtype)
    x = np.asarray(fw.minimize(fw.LeastSquares(A, b), fw.Box(0, np.inf)).check().x, float)
    error = (np.linalg.norm(A @ x - b) / optimize.nnls(A.astype(float), b)[1]) ** 2 - 1
    require("the distance from the set", -x.min(), 0)
    require("the error of f", error, 100 * RTOL[dtype])
    return f"f within {abs(error):.0e} of SciPy's"


def intersection(dtype: Any) -> str:
    """Multipliers for a ball, beside a box and rows that are stacked."""
    (A, b), rows = regression(40, dtype), regression(40, dtype, 1)[0][:3]
    domain = fw.Box(-0.5, 0.5) & fw.Constraint(rows, fw.Box(0, 0)) & fw.L2Ball(2.0)
    sol = fw.minimize(fw.LeastSquares(A, b), domain).check()
    x, (_, of_rows, of_ball) = np.asarray(sol.x, float), jax.device_get(sol.multipliers)
    value, slopes = np.sum((A @ x - b) ** 2) / 2, (A @ x - b) @ A + of_rows @ rows + of_ball
    gap = slopes @ x + abs(slopes).sum() / 2 + 2 * np.linalg.norm(of_ball) - of_ball @ x
    misses = abs(x).max() - 0.5, abs(rows @ x).max(), np.linalg.norm(x) - 2
    require("the distance from the sets", max(misses), RTOL[dtype])
    require("the true gap over f", gap / value, 100 * RTOL[dtype])
    return f"true gap {gap / value:.0e} of f in {int(sol.steps)} steps"


def penalty(dtype: Any) -> str:
    """The residual of a Lasso, scaled to be feasible, is a point of its dual."""
    A, b = regression(100, dtype)
    sol = fw.minimize(fw.LeastSquares(A, b), penalty=fw.penalties.L1(100.0)).check()
    x = np.asarray(sol.x, float)
    residual = b - A @ x
    dual = residual / max(abs(residual @ A).max() / 100, 1)
    value = residual @ residual / 2 + 100 * abs(x).sum()
    gap = value - dual @ (b - dual / 2)
    require("the error of sol.fun", abs(float(sol.fun) / value - 1), RTOL[dtype])
    require("the true gap over f", gap / value, 100 * RTOL[dtype])
    return f"true gap {gap / value:.0e} of f with {np.count_nonzero(x)} non-zeros"


def low_rank(dtype: Any) -> str:
    rng, family = np.random.default_rng(0), spectral(64)["nuclear-ball"]
    matrix = (rng.normal(size=(64, 2)) @ rng.normal(size=(2, 64)) / 64).astype(dtype)
    seen = rng.random(matrix.shape) < 0.5
    fun = fw.MatrixCompletion(*seen.nonzero(), matrix[seen], matrix.shape)
    sol = fw.minimize(fun, family.make(), fw.LowRank(*np.zeros((2, 64, 6), dtype)))
    x = np.asarray(sol.x.left, float) @ np.asarray(sol.x.right, float).T
    residual = seen * (x - matrix)
    return judge(sol, family, x, np.sum(residual**2) / 2, residual)


def nearest_matrix(name: str, side: int, dtype: Any) -> str:
    """A GPU's decompositions lose more digits on a larger side."""
    family = spectral(side)[name]
    y = (np.random.default_rng(0).normal(size=family.shape) / side**0.5).astype(dtype)

    @jax.jit
    def solve(y: jax.Array, domain: Any) -> tuple:
        sol = fw.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, domain, jnp.zeros_like(y))
        nearest = domain.project(y)
        return sol, nearest, domain.contains(nearest)

    sol, nearest, is_inside = solve(y, family.make())
    require("the excess of project(y)", family.excess(np.asarray(nearest, float)), ROUNDING[dtype])
    if not is_inside:
        raise Failed("contains(project(y)) is false")
    x = np.asarray(sol.x, float)
    return judge(sol, family, x, np.sum((x - y) ** 2) / 2, x - y)


def batch(name: str, dtype: Any) -> str:
    """The last instance holds a NaN, which must end that instance alone."""
    family = FAMILIES[name]
    domain, x0 = family.make(), np.zeros(family.shape, dtype)
    instances = [regression(x0.size, dtype, seed) for seed in range(8)]
    As, bs = map(np.stack, zip(*instances, strict=True))
    bs[-1, 0] = np.nan
    solve = jax.jit(jax.vmap(lambda A, b: fw.minimize(fw.LeastSquares(A, b), domain, x0)))
    sols = jax.device_get(solve(As, bs))
    if sols.status[-1] not in (fw.Status.NON_FINITE, fw.Status.INVALID_INPUT):
        raise Failed(f"an instance with a NaN ended as {fw.Status(sols.status[-1]).name}")
    for index, (A, b) in enumerate(instances[:-1]):
        judge_fit(jax.tree.map(lambda leaf, i=index: leaf[i], sols), family, A, b)
    return "7 instances right beside one with a NaN"


def derivative(dtype: Any) -> str:
    """On the optimal face of the simplex, x solves a linear system."""
    A, b = regression(50, dtype)
    Q, c, cotangent = A.T @ A / 100, -b @ A / 1000, A[0]

    def loss(c: jax.Array) -> tuple:
        x = fw.minimize(fw.Quadratic(Q, c), fw.Simplex()).x
        return jnp.sum(cotangent * x), x

    slopes, x = jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(c))
    face, expected = x > 0, np.zeros(50)
    system = np.pad(Q[face][:, face].astype(float), (0, 1), constant_values=1)
    system[-1, -1] = 0
    expected[face] = -np.linalg.solve(system, np.r_[cotangent[face], 0])[:-1]
    error = np.linalg.norm(slopes - expected) / np.linalg.norm(expected)
    require("the error of the gradient", error, 10 * RTOL[dtype])
    return f"gradient within {error:.0e} on a face of {face.sum()}"


def optimiser(dtype: Any) -> str:
    """On the image of a ball, whose oracle multiplies matrices and states no precision."""
    A, _ = regression(64, dtype)
    mixing, target = A[:64] / 8, A[64:]

    def lmo(direction: Any, xp: Any = jnp) -> Any:
        pulled = mixing.T @ direction
        return -mixing @ pulled / xp.sqrt(xp.sum(pulled**2))

    transformation = fw.optim.frank_wolfe(fw.Oracle(lmo, lambda x: True), 0.1, momentum=0)

    @jax.jit
    def step(x: jax.Array, state: Any) -> tuple:
        updates, state = transformation.update(x - target, state, x)
        return optax.apply_updates(x, updates), state

    x, expected = np.zeros_like(target), np.zeros(target.shape)
    state = transformation.init(x)
    for _ in range(20):
        x, state = step(x, state)
        expected += 0.1 * (lmo(expected - target, np) - expected)
    error = np.linalg.norm(np.asarray(x) - expected) / np.linalg.norm(expected)
    require("the error after 20 updates", error, RTOL[dtype])
    return f"20 updates within {error:.0e}"


def resumed_on_the_cpu(dtype: Any) -> str:
    """The set's Cholesky factor rounds differently there, and it must still be the same set."""
    family, (A, b) = FAMILIES["ellipsoid"], regression(40, dtype)

    def solve(**options: Any) -> fw.Solution:
        return fw.minimize(fw.LeastSquares(A, b), family.make(), method=fw.FrankWolfe(), **options)

    stopped = jax.device_get(solve(max_steps=1))
    with jax.default_device(jax.devices("cpu")[0]):
        sol = solve(warm_start=stopped)
    if sol.memory.clock != 1 + sol.steps:
        raise Failed("the run began again")
    return judge_fit(sol, family, A, b)


def checks(small: bool) -> dict[str, Callable[[Any], str]]:
    """Functions of the dtype, which raise or else say what they found."""
    sides = (128,) if small else (128, 512, 1024)
    return {
        **{name: partial(least_squares, name) for name in FAMILIES},
        "product": product,
        "unbounded": unbounded,
        "intersection": intersection,
        "penalty": penalty,
        "low-rank": low_rank,
        "sparse": sparse_lasso,
        "plain-function": plain_function,
        "away-steps": partial(least_squares, "l1-ball", method=fw.Restarted(fw.AwayStep())),
        "batch": partial(batch, "capped-simplex"),
        "batch-spectral": partial(batch, "spectraplex"),
        "derivative": derivative,
        "optimiser": optimiser,
        "resumed": resumed_on_the_cpu,
        **{
            f"{name}-{side}": partial(nearest_matrix, name, side)
            for side in sides
            for name in spectral(side)
        },
    }


def run(name: str, dtype: Any) -> Iterator[str]:
    jax.config.update("jax_enable_x64", dtype is np.float64)
    yield f"passed: {checks(small=False)[name](dtype)}"
