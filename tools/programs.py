"""Solves that between them hold every kind of step, for an accelerator that is not at hand."""

import jax
import jax.numpy as jnp
import numpy as np

import fwjax as fw


def least_squares(domain, shape=None):
    def solve(A, b):
        return fw.minimize(fw.LeastSquares(A, b), domain, shape and jnp.zeros(shape)).x

    return solve


def path(A, b, radii):
    return jax.vmap(lambda radius: least_squares(fw.L1Ball(radius))(A, b))(radii)


def frontier(domain):
    def solve(Q, mean, tradeoffs):
        return jax.vmap(lambda t: fw.minimize(fw.Quadratic(Q, -t * mean), domain).x)(tradeoffs)

    return solve


def nearest_doubly_stochastic(y):
    return fw.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, fw.Birkhoff(), jnp.eye(len(y))).x


def completion(values):
    rows, columns = np.random.default_rng(0).integers(200, size=(2, len(values)))
    x0 = fw.LowRank(jnp.zeros((200, 8)), jnp.zeros((200, 8)))
    return fw.minimize(fw.MatrixCompletion(rows, columns, values, x0.shape), fw.NuclearBall(), x0).x


def logistic_on_simplices(A, y):
    return fw.minimize(fw.Logistic(A, y), fw.Simplex(axis=1), jnp.zeros((10, 20))).x


def constrained(A, b):
    domain = fw.Simplex() & fw.Constraint(A[:3], fw.Box(0, 1)) & fw.L2Ball(0.5)
    return fw.minimize(None, domain, penalty=fw.penalties.CVaR(0.9, of=lambda x: b - A @ x))


def derivative(Q, c):
    return jax.grad(lambda c: fw.minimize(fw.Quadratic(Q, c), fw.Simplex()).x[0])(c)


def optimiser_step(weights, gradient):
    optimiser = fw.optim.frank_wolfe(fw.KSparse(1.0, 100), 0.1)
    return optimiser.update(gradient, optimiser.init(weights), weights)


SECTORS = fw.Polytope(np.eye(4).repeat(10, 1), np.full(4, 0.3), np.ones((1, 40)), [1], (0, 0.1))
CUBE = fw.Oracle(lambda direction: -jnp.sign(direction))
# A function and the shapes of its arguments. The first six are the workloads of docs/scaling.md.
PROGRAMS = {
    "lasso-large": (least_squares(fw.L1Ball(80.0)), (1000, 10_000), (1000,)),
    "lasso-genes": (least_squares(fw.L1Ball(1.5)), (71, 4088), (71,)),
    "lasso-path": (path, (200, 500), (200,), (64,)),
    "frontier-85": (frontier(fw.Simplex()), (85, 85), (85,), (1024,)),
    "capped-85": (frontier(fw.CappedSimplex(1, 0.05)), (85, 85), (85,), (1024,)),
    "birkhoff": (nearest_doubly_stochastic, (50, 50)),
    "product": (logistic_on_simplices, (300, 200), (300,)),
    "polytope": (least_squares(SECTORS), (100, 40), (100,)),
    "group ball": (least_squares(fw.GroupBall(), (20, 5)), (50, 100), (50,)),
    "low rank": (completion, (4000,)),
    "oracle": (least_squares(CUBE), (50, 20), (50,)),
    "constrained": (constrained, (100, 40), (100,)),
    "derivative": (derivative, (50, 50), (50,)),
    "optimiser": (optimiser_step, (64, 128), (64, 128)),
    "sharded": (least_squares(fw.L1Ball()), (1024, 2048), (1024,)),
}


def with_inputs(name, mesh_of):
    """A program in float32, with its data on `mesh_of(count)`: a mesh with that many "rows"."""
    function, *shapes = PROGRAMS[name]
    count, spec = (2, jax.P("rows")) if name == "sharded" else (1, jax.P())
    sharding = jax.NamedSharding(mesh_of(count), spec)
    inputs = [jax.ShapeDtypeStruct(shape, np.float32, sharding=sharding) for shape in shapes]
    return jax.jit(function), inputs
