"""What earlier releases stored keeps opening, and its runs carry on. Never rewrite `stored/`."""

import json
import pickle
import tarfile
from pathlib import Path

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose

import fwjax as fw
from tests.stored import later_problems, problems

STORED = Path(__file__).parent / "stored" / "format_1.json"
RELEASES = {"0.1.0": problems.CASES, "2c03462": problems.CASES | later_problems.CASES}
FINISHED = {("2c03462", "capped_simplex"), ("2c03462", "completion")}  # within the steps allowed
OBJECTIVE = fw.LeastSquares(
    [[2, 1, 0, 0], [0, 3, 1, 0], [1, 0, 1, 1], [0, 1, 0, 2]], [1, 2, 1, 0.5]
)
SOLVES = {
    "numbered": (fw.L1Ball(1.0), (4,)),
    "box": (fw.Box(0, 0.5), (4,)),
    "buffer": (fw.KSparse(0.5, 2), (4,)),
    "permutations": (fw.Birkhoff(), (2, 2)),
    "rank one": (fw.NuclearBall(1.0), (2, 2)),
}
OPTIMISERS = {
    "frank_wolfe": fw.optim.frank_wolfe(fw.L2Ball(1.0), 0.1),
    "adagrad_frank_wolfe": fw.optim.adagrad_frank_wolfe(fw.L2Ball(1.0), 0.1),
}
PARAMS, GRADIENT = {"w": np.array([0.1, 0.2])}, {"w": np.array([1.0, -2.0])}


def solve(name, **options):
    domain, shape = SOLVES[name]
    method = fw.Restarted(fw.AwayStep())
    return fw.minimize(OBJECTIVE, domain, np.zeros(shape), method=method, history=2, **options)


def after_one_update(name):
    return OPTIMISERS[name].update(GRADIENT, OPTIMISERS[name].init(PARAMS), PARAMS)[1]


def opened(name, like):
    """The stored state, which must have exactly the paths, shapes and dtypes of `like`."""
    stored = json.loads(STORED.read_text())[name]
    leaves, structure = jax.tree.flatten_with_path(like)
    arrays = {path: np.array(values, dtype) for path, (dtype, values) in stored.items()}
    wanted = {jax.tree_util.keystr(path): (leaf.shape, leaf.dtype) for path, leaf in leaves}
    assert {path: (array.shape, array.dtype) for path, array in arrays.items()} == wanted
    return structure.unflatten([arrays[path] for path in wanted])


@pytest.mark.parametrize("name", SOLVES)
def test_a_solution_keeps_its_fields_shapes_and_dtypes(name):
    stored = opened(name, jax.eval_shape(lambda: solve(name)))
    weights, points = stored.decomposition(SOLVES[name][0])
    assert_allclose(np.tensordot(weights, points, 1), stored.x, atol=1e-15)


@pytest.mark.parametrize("name", OPTIMISERS)
def test_a_stored_optimiser_state_resumes(name):
    fresh = after_one_update(name)
    updates = [
        OPTIMISERS[name].update(PARAMS, s, PARAMS)[0]["w"] for s in (opened(name, fresh), fresh)
    ]
    assert_allclose(*updates)


def test_a_later_format_is_refused():
    stored = opened("numbered", jax.eval_shape(lambda: solve("numbered")))
    later = stored._replace(memory=stored.memory._replace(format=np.int32(2)))
    with pytest.raises(ValueError, match="later version"):
        solve("numbered", warm_start=later)


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    """The folders of what `stored/make.py` had each release write."""
    folders = {name: tmp_path_factory.mktemp(name) for name in RELEASES}
    for name, folder in folders.items():
        with tarfile.open(STORED.with_name(f"release_{name}.tar.xz")) as archive:
            archive.extractall(folder, filter="data")
    return folders


@pytest.fixture(params=RELEASES)
def release(releases, request):
    return releases[request.param]


def unpickled(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def restored(path, make):
    """The checkpoint, in the structure of `make()`, whose shapes and dtypes it must have."""
    here = jax.sharding.SingleDeviceSharding(jax.devices()[0])
    like = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=here),
        jax.eval_shape(make),
    )
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(path, like)


@pytest.mark.parametrize("name", RELEASES["2c03462"])
@pytest.mark.slow
def test_a_stored_run_carries_on_to_the_optimum(releases, name):
    case = RELEASES["2c03462"][name]
    arguments, minimum = case.arguments(), case.minimum()
    rtol = 1e-4 if case.dtype == np.float32 else 1e-6
    for release in (release for release, cases in RELEASES.items() if name in cases):
        folder = releases[release]
        stored = restored(folder / name, lambda: fw.minimize(**arguments, max_steps=0))
        # Orbax casts to the template's dtypes, so only the pickle would show a change in them.
        pickled = unpickled(folder, name)
        chex.assert_trees_all_equal(pickled, stored, strict=True)

        resumed = fw.minimize(**arguments, warm_start=pickled).check()
        assert resumed.memory.checksum == stored.memory.checksum
        assert_allclose(resumed.fun, minimum, rtol=rtol)
        if (release, name) in FINISHED:
            assert stored.converged and resumed.steps == 0
        else:
            assert resumed.steps > 0 and resumed.fun < stored.fun
            # One step of the default method leaves the later cases short only of their gap.
            excess = stored.fun - minimum if name in RELEASES["0.1.0"] else stored.gap
            assert excess > rtol * minimum
            assert resumed.memory.clock == case.steps + resumed.steps  # the same run, not a new one


def test_the_stored_buffers_are_of_the_sizes_that_they_stand_for(release):
    full, two, tall = (
        unpickled(release, n).active_set for n in ("full_buffer", "two_slots", "tall")
    )
    assert full.filled.shape == (128,) and full.filled.all()
    assert two.filled.shape == (2,) and tall.filled.shape == (109,)


@pytest.mark.parametrize("name", problems.OPTIMISERS)
def test_a_stored_training_carries_on(release, tmp_path, name):
    optimiser, params, (first, second) = (
        problems.OPTIMISERS[name],
        problems.PARAMS,
        problems.GRADIENTS,
    )
    update = jax.jit(optimiser.update)
    fresh = update(first, optimiser.init(params), params)[1]
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / name, fresh)
    states = [
        restored(folder / name, lambda: optimiser.init(params)) for folder in (release, tmp_path)
    ]
    for state in (*states, unpickled(release, name)):
        chex.assert_trees_all_equal_shapes_and_dtypes(state, fresh)
        results = update(second, state, params), update(second, fresh, params)
        chex.assert_trees_all_close(*results, atol=1e-6)


def test_pickled_parts_equal_new_ones(release):
    chex.assert_trees_all_equal(unpickled(release, "parts"), problems.PARTS)


def test_later_pickled_parts_equal_new_ones(releases):
    chex.assert_trees_all_equal(unpickled(releases["2c03462"], "later_parts"), later_problems.PARTS)


def test_a_pickled_sparse_objective_works(releases):
    first = pickle.loads(STORED.with_name("sparse_objective_0.1.0.pickle").read_bytes())
    later = unpickled(releases["2c03462"], "sparse_objective")
    data = np.array([[2.0, 0, 1], [0, 3, 0]]), np.array([1.0, 2])
    for fun, (A, b) in ((first, data), (later, later_problems.CASES["sparse"].data())):
        x = problems.uniform(0, A.shape[1])
        value, gradient = jax.value_and_grad(fun)(x)
        assert_allclose(value, np.sum((A @ x - b) ** 2) / 2)
        assert_allclose(gradient, (A @ x - b) @ A)


def test_pickled_parts_work(release):
    parts = unpickled(release, "parts")

    @jax.jit
    def answers(sets, objectives):
        vertices = {name: each.lmo(problems.point_of(name)) for name, each in sets.items()}
        x = problems.point_of("Simplex")
        values = {name: f(x.reshape(getattr(f, "shape", -1))) for name, f in objectives.items()}
        return vertices, values

    new = answers(problems.PARTS["sets"], problems.OBJECTIVES)
    chex.assert_trees_all_close(answers(parts["sets"], parts["objectives"]), new)

    # On the plane Σx = 2, ½xᵀQx + cᵀx is least where Qx + c is constant.
    fun, domain = parts["objectives"]["Quadratic"], parts["sets"]["Simplex"]
    inverse, c = 1 / np.arange(1, 5), problems.uniform(10, 4)
    best = inverse * ((2 + inverse @ c) / inverse.sum() - c)
    scheduled = fw.FrankWolfe(parts["step_rules"]["Schedule"])
    for method, atol in ((parts["methods"]["Restarted"], 1e-6), (scheduled, 1e-2)):
        assert_allclose(fw.minimize(fun, domain, method=method, max_steps=2000).x, best, atol=atol)


def stored_checksums(release):
    return json.loads((release / "checksums.json").read_text())


@pytest.mark.parametrize("name", [name for name in problems.SETS if name != "Ellipsoid"])
@pytest.mark.slow
def test_a_set_keeps_its_checksum(releases, name):
    checksum = problems.checksum_of(name)
    for stored in map(stored_checksums, releases.values()):
        if name in ("Oracle", "ApproximateOracle") and stored["jax"] != jax.__version__:
            pytest.skip("the checksum of a traced function depends on how JAX prints it")
        assert checksum == stored["sets"][name]


def test_an_ellipsoid_is_known_again_whatever_its_factor_rounds_to(releases, monkeypatch):
    domain, x0 = problems.SETS["Ellipsoid"][0], problems.point_of("Ellipsoid")

    def solve(**options):
        method = fw.FrankWolfe(fw.steps.OpenLoop())
        return fw.minimize(
            fw.Quadratic(np.eye(4)), domain, x0, method=method, max_steps=2, **options
        )

    def continues(stopped, checksum):
        memory = stopped.memory._replace(checksum=np.uint32(checksum))
        return solve(warm_start=stopped._replace(memory=memory)).memory.clock == 4

    stopped = solve()
    assert not continues(stopped, 1)
    for release in releases.values():  # these counted the factor
        assert continues(stopped, stored_checksums(release)["sets"]["Ellipsoid"])

    cholesky = jax.numpy.linalg.cholesky
    monkeypatch.setattr(
        jax.numpy.linalg, "cholesky", lambda matrix: cholesky(matrix) * (1 + 2**-52)
    )
    jax.clear_caches()
    try:
        assert continues(stopped, stopped.memory.checksum)
    finally:
        jax.clear_caches()
