"""`python on_devices.py CHECK` runs one check with devices of its own; see `test_devices.py`."""

import fcntl
import re
import socket
import struct
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import fwjax as fw

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
A, b = rng.standard_normal((800, 1200)), rng.standard_normal(800)


def mesh(kind=AxisType.Auto):
    return jax.make_mesh((jax.device_count(),), ("i",), (kind,))


def assert_solves_the_lasso(x, radius):
    gradient = (A @ x - b) @ A
    assert abs(x).sum() <= radius * (1 + 1e-12)
    assert gradient @ x + radius * abs(gradient).max() <= 1.001e-8 * radius * abs(b @ A).max()


def sharded_matrix():
    paper = fw.Restarted(fw.AwayStep())
    for spec, method, kind in [
        (P("i", None), None, AxisType.Auto),
        (P(None, "i"), None, AxisType.Explicit),
        (P("i", None), paper, AxisType.Explicit),
        (P(None, "i"), paper, AxisType.Auto),
    ]:
        matrix = jax.device_put(A, NamedSharding(mesh(kind), spec))
        solve = jax.jit(
            lambda A, r, m=method: fw.minimize(fw.LeastSquares(A, b), fw.L1Ball(r), method=m)
        )
        program = solve.lower(matrix, 1.0).compile()
        # No array in a device's program is larger than that device's share of the matrix.
        shapes = set(re.findall(r"f64\[([\d,]+)\]", program.as_text()))
        assert max(np.prod([int(n) for n in shape.split(",")]) for shape in shapes) == A.size // 4
        for radius in (0.3, 5.0) if method is None else (0.3,):
            assert_solves_the_lasso(np.asarray(program(matrix, radius).check().x), radius)


def sharded_batch():
    targets, identity = rng.standard_normal((8, 9)) * np.geomspace(0.01, 10, 8)[:, None], np.eye(9)

    def plain(target):
        return lambda x: jnp.sum((identity @ x - target) ** 2)

    for objective, domain, method in (
        (plain, fw.Simplex(), None),
        (lambda target: fw.LeastSquares(identity, target), fw.Birkhoff(), fw.Lazy(fw.AwayStep())),
    ):

        def first_entry(target, objective=objective, domain=domain, method=method):
            sol = fw.minimize(objective(target), domain, jnp.zeros(9), method=method)
            return sol.x[0], sol

        local = jax.vmap(jax.grad(first_entry, has_aux=True))
        spread = jax.jit(jax.shard_map(local, mesh=mesh(), in_specs=P("i"), out_specs=P("i")))
        program = spread.lower(targets).compile()
        # Without a collective no device can wait for another.
        assert not re.search(
            "all-reduce|all-gather|collective-permute|all-to-all", program.as_text()
        )
        gradient, sol = jax.device_get(program(targets))
        expected = jax.jit(jax.vmap(jax.value_and_grad(lambda t, d=domain: d.project(t)[0])))(
            targets
        )
        assert_allclose(np.c_[sol.check().x[:, 0], gradient], np.column_stack(expected), atol=1e-6)

    def least_sum(radius):  # an oracle may close over a value that differs by device
        cube = fw.Oracle(lambda g: jnp.where(g > 0, -radius, radius))
        return fw.minimize(jnp.sum, cube, jnp.zeros(3), method=fw.FrankWolfe()).fun

    spread = jax.shard_map(jax.vmap(least_sum), mesh=mesh(), in_specs=P("i"), out_specs=P("i"))
    assert_allclose(jax.jit(spread)(np.arange(1.0, 5)), -3 * np.arange(1.0, 5))


def sharded_constraints():
    """The nearest point of a box and a ball, for a batch; and a median fit on sharded rows."""

    def last_entry(radius):
        domain = fw.Box(0, 1) & fw.Constraint(lambda x: 2 * x, fw.L2Ball(2 * radius))
        f, penalty = fw.Quadratic(np.eye(2), [-4.0, -5]), fw.penalties.L1()
        return fw.minimize(f, domain, penalty=penalty, rtol=1e-11).x[1]

    local, radii = jax.vmap(jax.value_and_grad(last_entry)), np.array([0.25, 0.5, 0.75, 1])
    spread = jax.jit(jax.shard_map(local, mesh=mesh(), in_specs=P("i"), out_specs=P("i")))
    assert_allclose(spread(radii), [0.8 * radii, np.full(4, 0.8)], atol=1e-5)

    def median_fit(matrix):
        return fw.minimize(None, fw.Simplex(), penalty=fw.penalties.L1(of=matrix)).check().fun

    tall, ones = A[:, :5], np.ones(800)
    rows = {"A_ub": np.block([[tall, -np.eye(800)], [-tall, -np.eye(800)]]), "b_ub": np.zeros(1600)}
    best = linprog(np.r_[np.zeros(5), ones], A_eq=[np.r_[np.ones(5), 0 * ones]], b_eq=1, **rows).fun
    for kind in (AxisType.Auto, AxisType.Explicit):
        assert_allclose(
            median_fit(jax.device_put(tall, NamedSharding(mesh(kind), P("i")))), best, rtol=1e-6
        )


def free_memory():
    """CPU devices report no memory, so these stand in: the third is nearly full."""
    from fwjax.api import capacity

    free = dict(zip(jax.devices(), [4e6, 5e6, 1e6, 6e6], strict=True))
    capacity._free_bytes = free.get

    def megabytes_free(where, wrap):
        def solve(matrix):
            return fw.minimize(fw.LeastSquares(matrix, b), fw.L1Ball(), history=10**7)

        jax.clear_caches()
        try:
            wrap(solve)(jax.device_put(A, where))
        except MemoryError as refusal:
            return round(1000 * float(re.search(r"of ([\d.]+) GB", str(refusal))[1]))

    everywhere, third = NamedSharding(mesh(), P("i")), jax.devices()[2]
    assert [megabytes_free(where, lambda f: f) for where in (third, everywhere)] == [1, 16]
    # A tracer tells how many devices hold it, but not which.
    assert [megabytes_free(where, jax.jit) for where in (third, everywhere)] == [6, 16]


def export():
    from scipy import sparse
    from set_catalogue import CATALOGUE
    from test_method_contract import METHODS, RULES

    def lowers(objective, domain, shape, method=None):
        def solve(objective, x0):
            return fw.minimize(objective, domain, x0, method=method, history=4).x

        for platform in ("cuda", "tpu"):
            exported = jax.export.export(jax.jit(solve), platforms=[platform])
            text = exported(objective, np.zeros(shape, np.float32)).mlir_module()
            products = re.findall(r"stablehlo.dot_general.*", text)
            assert products and all("[HIGHEST, HIGHEST]" in line for line in products), domain
            assert "callback" not in text and (platform == "cuda" or "xf64>" not in text), domain

    def data(size):
        return np.ones((7, size), np.float32), np.ones(7, np.float32)

    jax.config.update("jax_enable_x64", False)
    for entry in CATALOGUE:
        if entry.name not in ("Polytope", "Transport", "HostOracle"):
            lowers(fw.LeastSquares(*data(np.prod(entry.shape))), entry.make(), entry.shape)
    for method in [*METHODS.values(), *map(fw.FrankWolfe, RULES.values())]:
        lowers(fw.Logistic(*data(6)), fw.Box(0, 1), 6, method)
    lowers(fw.PowerLoss(*data(300), 1.5), fw.L1Ball(), 300)
    lowers(fw.LeastSquares(sparse.eye(300), np.ones(300)), fw.L1Ball(), 300)
    lowers(fw.MatrixCompletion([0], [1], [1], (60, 60)), fw.NuclearBall(), (60, 60))
    lowers(
        jax.tree_util.Partial(lambda A, x: jnp.sum((A @ x) ** 4), data(300)[0]), fw.Simplex(), 300
    )


def two_processes():
    assert [
        name for _, name in socket.if_nameindex() if not re.match("(ip|sit|tunl|gre|erspan)", name)
    ] == ["lo"]
    with socket.socket() as handle:  # SIOCSIFFLAGS with IFF_UP: a new namespace's loopback is down
        fcntl.ioctl(handle, 0x8914, struct.pack("16sH22x", b"lo", 1))
    socket.sethostname("localhost")  # the collectives bind the address of the host name
    workers = [subprocess.Popen([sys.executable, __file__, "one_of_two", rank]) for rank in "01"]
    try:
        assert [worker.wait(timeout=400) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def one_of_two(rank):
    address = "127.0.0.1:12355"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    rows = np.split(A, 2)[int(rank)]
    matrix = jax.make_array_from_process_local_data(NamedSharding(mesh(), P("i")), rows)
    sol = fw.minimize(fw.LeastSquares(matrix, b), fw.L1Ball(0.3)).check()
    assert not matrix.is_fully_addressable
    assert_solves_the_lasso(np.asarray(sol.x), 0.3)


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    if name != "one_of_two":
        jax.config.update("jax_num_cpu_devices", 4)
    globals()[name](*arguments)
    # One write, as two processes share this pipe and `print` writes each of its parts on its own.
    sys.stdout.write(f"{name} passed\n")
