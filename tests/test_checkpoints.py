"""States survive Orbax, and those stored in format 1 keep opening. Never rewrite `stored/`."""

import json
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fwjax as fw

STORED = Path(__file__).parent / "stored" / "format_1.json"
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
def test_a_stored_solution_resumes(name):
    stored = opened(name, jax.eval_shape(lambda: solve(name)))
    resumed = solve(name, warm_start=stored, max_steps=0)
    assert_allclose(resumed.x, stored.x, atol=1e-15)
    assert_array_equal(resumed.active_set.weights, stored.active_set.weights)
    assert resumed.memory.clock == stored.steps or stored.converged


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


def test_orbax(tmp_path):
    state = {name: opened(name, jax.eval_shape(lambda n=name: solve(n))) for name in SOLVES}
    state = jax.device_put(state | {name: after_one_update(name) for name in OPTIMISERS})
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", state)
    jax.tree.map(assert_array_equal, restored, state)
