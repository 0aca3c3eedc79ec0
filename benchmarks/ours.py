"""How fwjax is called: the objective, the set and a tolerance, all built inside the timing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from scipy import sparse

import fwjax as fw
from benchmarks import losses
from benchmarks.bounded import Design, LimitedFrontier, Mixture, OnKSparse, OnPolytope, Unmixing
from benchmarks.curved import Gromov, Multinomial, OnGroupBall, QuadraticAssignment
from benchmarks.problems import (
    POWER,
    Completion,
    Frontier,
    LassoPath,
    Layer,
    NearestDoublyStochastic,
    OnL1Ball,
    OnSimplices,
)
from benchmarks.stated import Stated
from benchmarks.timing import Run, Solver, on_device


def _solver(prepare: Callable[[Any], Run], rtol: float = 1e-8) -> Solver:
    # Our start need not be the judge's reference point, so the nominal tolerance may fall short.
    return Solver("fwjax", prepare, (rtol, rtol / 10, rtol / 100), guess=rtol, peer=False)


_JITTED = jax.jit(fw.minimize, static_argnums=0)


def _jitted(*args: Any, **options: Any) -> fw.Solution:
    """Unlike the jitted function itself, this can be sent to another process."""
    return _JITTED(*args, **options)


def _linear_model(problem: OnL1Ball) -> Run:
    objective = {
        "squares": fw.LeastSquares,
        "logistic": fw.Logistic,
        "power": lambda A, b: fw.PowerLoss(A, b, POWER),
    }[problem.loss]
    A, b = problem.A, problem.b
    if not sparse.issparse(A):
        A, b = on_device(A, b)
    return lambda rtol: fw.minimize(objective(A, b), fw.L1Ball(problem.radius), rtol=rtol).x


def _jitted_lasso(problem: OnL1Ball) -> Run:
    def solve(A: jax.Array, b: jax.Array, rtol: float) -> jax.Array:
        return fw.minimize(fw.LeastSquares(A, b), fw.L1Ball(problem.radius), rtol=rtol).x

    return partial(jax.jit(solve), *on_device(problem.A, problem.b))


def _plain_function(
    problem: OnL1Ball, loss: Callable = losses.squares, minimize: Callable = fw.minimize
) -> Run:
    A, b, x0 = on_device(problem.A, problem.b, jnp.zeros(problem.A.shape[1]))
    return lambda rtol: minimize(loss, fw.L1Ball(problem.radius), x0, args=(A, b), rtol=rtol).x


def _simplices(problem: OnSimplices) -> Run:
    # The start only tells the shape of the blocks: zero is outside the set.
    Q, c, x0 = on_device(problem.Q, problem.c, 0 * problem.c.reshape(problem.blocks, -1))
    return lambda rtol: fw.minimize(fw.Quadratic(Q, c), fw.Simplex(axis=1), x0, rtol=rtol).x


def _simplex_qp(Q: jax.Array, c: jax.Array, rtol: float) -> jax.Array:
    return fw.minimize(fw.Quadratic(Q, c), fw.Simplex(), rtol=rtol).x


def _frontier(problem: Frontier) -> Run:
    @jax.jit
    def solve(Q: jax.Array, mean: jax.Array, tradeoffs: jax.Array, rtol: float) -> jax.Array:
        return jax.vmap(lambda tradeoff: _simplex_qp(Q, -tradeoff * mean, rtol))(tradeoffs)

    return partial(solve, *on_device(problem.Q, problem.mean, problem.tradeoffs))


def _polytope(problem: OnPolytope) -> Callable[[], Any]:
    """What builds the set."""
    rows, totals, equal = problem.rows, problem.totals, problem.equal
    inequalities = (rows[~equal], totals[~equal]) if not equal.all() else (None, None)
    bounds = problem.lower, problem.upper
    return partial(fw.Polytope, *inequalities, rows[equal], totals[equal], bounds)


def _polytope_qp(problem: OnPolytope) -> Run:
    (Q, c), build = on_device(problem.Q, problem.c), _polytope(problem)
    return lambda rtol: fw.minimize(fw.Quadratic(Q, c), build(), rtol=rtol).x


def _limited_frontier(problem: LimitedFrontier) -> Run:
    @jax.jit
    def solve(domain: Any, Q: Any, mean: Any, tradeoffs: Any, rtol: float) -> jax.Array:
        def portfolio(tradeoff: jax.Array) -> jax.Array:
            return fw.minimize(fw.Quadratic(Q, -tradeoff * mean), domain, rtol=rtol).x

        return jax.vmap(portfolio)(tradeoffs)

    data, build = on_device(problem.Q, problem.mean, problem.tradeoffs), _polytope(problem)
    if problem.equal.all():
        build = partial(fw.CappedSimplex, 1.0, float(problem.upper[0]))
    return lambda rtol: solve(build(), *data, rtol)


def _k_sparse(problem: OnKSparse) -> Run:
    Q, c = on_device(problem.Q, problem.c)
    return lambda rtol: fw.minimize(fw.Quadratic(Q, c), fw.KSparse(1, problem.k), rtol=rtol).x


def _unmixing(problem: Unmixing) -> Run:
    def solve(A: jax.Array, b: jax.Array, rtol: float) -> jax.Array:
        return fw.minimize(fw.LeastSquares(A, b), fw.Simplex(), rtol=rtol).x

    return partial(jax.jit(jax.vmap(solve, (None, 0, None))), *on_device(problem.A, problem.b))


def _from_uniform(fun: Callable, data: Any, size: int) -> Run:
    """The tolerance is the gap itself."""
    data, x0 = on_device(data, jnp.full(size, 1 / size))

    def solve(gap: float | None) -> jax.Array:
        tolerance = {} if gap is None else {"rtol": 0, "atol": gap}
        return fw.minimize(fun, fw.Simplex(), x0, args=(data,), **tolerance).x

    return solve


def _mixture(problem: Mixture) -> Run:
    return _from_uniform(losses.mixture, problem.likelihoods, problem.likelihoods.shape[1])


def _design(problem: Design) -> Run:
    return _from_uniform(losses.design, problem.points, len(problem.points))


def _layer_forward(problem: OnSimplices) -> Run:
    return partial(jax.jit(jax.vmap(_simplex_qp, (0, 0, None))), *on_device(problem.Q, problem.c))


def _layer(problem: Layer) -> Run:
    solve = losses.with_derivatives(jax.vmap(_simplex_qp, (0, 0, None)))
    return partial(solve, *on_device(problem.cotangent, problem.Q, problem.c))


def _completion(problem: Completion) -> Run:
    *entries, shape = problem.ratings
    entries = on_device(*entries)
    return lambda rtol: (
        fw.minimize(
            fw.MatrixCompletion(*entries, shape), fw.NuclearBall(problem.radius), rtol=rtol
        ).x
    )


def _on_ball(problem: OnGroupBall) -> Run:
    A, b, zeros = on_device(problem.A, problem.b, jnp.zeros(problem.A.shape[1]))
    ball, x0 = fw.GroupBall, zeros.reshape(problem.groups, -1)  # which says what the groups are
    if problem.groups == 1:
        ball, x0 = fw.L2Ball, None
    return lambda rtol: fw.minimize(fw.LeastSquares(A, b), ball(problem.radius), x0, rtol=rtol).x


def _birkhoff(problem: NearestDoublyStochastic, minimize: Callable = fw.minimize) -> Run:
    point, x0 = on_device(problem.point, jnp.eye(len(problem.point)))
    return lambda rtol: minimize(losses.distance, fw.Birkhoff(), x0, args=point, rtol=rtol).x


def _gromov(problem: Gromov) -> Run:
    args, masses = on_device(problem.left, problem.right), on_device(*problem.masses)
    return lambda rtol: fw.minimize(losses.gromov, fw.Transport(*masses), args=args, rtol=rtol).x


def _assignment(problem: QuadraticAssignment) -> Run:
    """SciPy's method is Frank-Wolfe's, so the same method makes the steps comparable."""
    options = {"method": fw.FrankWolfe(), "max_steps": problem.steps}

    @jax.jit
    def rounded(x0: jax.Array, *args: jax.Array) -> jax.Array:
        x = fw.minimize(losses.assignment, fw.Birkhoff(), x0, args=args, **options).x
        return fw.Birkhoff().lmo(-x).argmax(axis=1)

    starts, args = on_device(*problem.starts), on_device(problem.flows, problem.distances)
    return lambda _: [rounded(x0, *args) for x0 in starts]


def _multinomial(problem: Multinomial) -> Run:
    x0, *args = on_device(jnp.zeros((problem.X.shape[1], 10)), problem.X, problem.labels)
    solve = partial(fw.minimize, losses.cross_entropy, args=tuple(args))
    return lambda rtol: solve(fw.L1Ball(problem.radius), x0, rtol=rtol).x


def _path(problem: LassoPath, warm: bool) -> Run:
    @jax.jit
    def solve(A: jax.Array, b: jax.Array, radii: jax.Array, rtol: float) -> jax.Array:
        objective = fw.LeastSquares(A, b)

        def advance(previous: Any, radius: jax.Array) -> tuple[Any, jax.Array]:
            start = previous if warm else None
            solution = fw.minimize(objective, fw.L1Ball(radius), rtol=rtol, warm_start=start)
            return solution, solution.x

        first = fw.minimize(objective, fw.L1Ball(radii[0]), rtol=rtol)
        return jnp.vstack([first.x, jax.lax.scan(advance, first, radii[1:])[1]])

    return partial(solve, *on_device(problem.A, problem.b, problem.radii))


def _path_in_batch(problem: LassoPath) -> Run:
    def solve(A: jax.Array, b: jax.Array, radius: jax.Array, rtol: float) -> jax.Array:
        return fw.minimize(fw.LeastSquares(A, b), fw.L1Ball(radius), rtol=rtol).x

    batch = jax.jit(jax.vmap(solve, (None, None, 0, None)))
    return partial(batch, *on_device(problem.A, problem.b, problem.radii))


def _penalised(problem: OnL1Ball) -> Run:
    objective = fw.LeastSquares if problem.loss == "squares" else fw.Logistic
    A, b = on_device(problem.A, problem.b)
    weight = problem.penalty
    return lambda rtol: fw.minimize(objective(A, b), penalty=fw.penalties.L1(weight), rtol=rtol).x


def _stated(problem: Stated) -> Run:
    data = on_device(*problem.data)
    return lambda rtol: problem.solve(*data, rtol=rtol).x


def stated(accuracy: float) -> Solver:
    return _solver(_stated, accuracy)


PENALISED = _solver(_penalised)
LINEAR_MODEL = _solver(_linear_model)
JITTED_LASSO = _solver(_jitted_lasso)
PLAIN_FUNCTION = _solver(_plain_function)
HIDDEN_FUNCTION = _solver(partial(_plain_function, loss=losses.hidden_squares))
SIMPLICES = _solver(_simplices)
FRONTIER = _solver(_frontier)
LIMITED_FRONTIER = _solver(_limited_frontier)
POLYTOPE_QP = _solver(_polytope_qp)
SVM = _solver(_polytope_qp, 1e-6)
K_SPARSE = _solver(_k_sparse, OnKSparse.accuracy)
UNMIXING = _solver(_unmixing)
MIXTURE = _solver(_mixture)
DESIGN = _solver(_design, Design.accuracy)
LAYER = _solver(_layer)
LAYER_FORWARD = _solver(_layer_forward)
COMPLETION = _solver(_completion, Completion.accuracy)
TIGHT_COMPLETION = _solver(_completion, 1e-6)
ON_BALL = _solver(_on_ball, 1e-6)
BIRKHOFF = _solver(_birkhoff, 1e-6)
GROMOV = _solver(_gromov, 1e-6)
ASSIGNMENT = _solver(_assignment)
MULTINOMIAL = _solver(_multinomial, 1e-6)
UNDER_JIT = {  # the rows whose direct call spends much of its time on tracing the function
    "plain-function": _solver(partial(_plain_function, minimize=_jitted)),
    "hidden-function": _solver(
        partial(_plain_function, loss=losses.hidden_squares, minimize=_jitted)
    ),
    "birkhoff": _solver(partial(_birkhoff, minimize=_jitted), 1e-6),
}
PATH_IN_BATCH = _solver(_path_in_batch)
WARM_PATH = _solver(partial(_path, warm=True))
COLD_PATH = _solver(partial(_path, warm=False))
