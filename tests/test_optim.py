"""What both optimisers promise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fwjax as fw
from fwjax.optim import adagrad_frank_wolfe, enclosing, feasible, frank_wolfe

TARGET = {"u": np.array([2, 0.5, 0], np.float32), "v": np.array([[0.2, -0.1]], np.float32)}
START = jax.tree.map(lambda leaf: np.full_like(leaf, 3), TARGET)  # infeasible
BALL, DECAY = fw.L1Ball(1.0), optax.linear_schedule(0.1, 0, 600)
OPTIMISERS = {
    "plain": lambda domain: frank_wolfe(domain, DECAY),
    "no momentum": lambda domain: frank_wolfe(domain, DECAY, momentum=0),
    "diameter": lambda domain: frank_wolfe(domain, DECAY, rescale="diameter"),
    "gradient": lambda domain: frank_wolfe(domain, 0.1, rescale="gradient"),
    "adagrad": lambda domain: adagrad_frank_wolfe(domain, 0.3),
    "chain": lambda domain: optax.chain(optax.clip_by_global_norm(1), frank_wolfe(domain, DECAY)),
    "injected": lambda domain: optax.inject_hyperparams(frank_wolfe)(domain, DECAY),
    "injected adagrad": lambda domain: optax.inject_hyperparams(adagrad_frank_wolfe)(domain, 0.3),
}


def train(optimiser, params=START, steps=600):
    """The parameters after each update. A scan also proves that shapes and dtypes are kept."""

    def step(carry, _):
        params, state = carry
        updates, state = optimiser.update(optax.tree.sub(params, TARGET), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.lax.scan(step, (params, optimiser.init(params)), length=steps)[1]


@pytest.mark.parametrize("name", OPTIMISERS)
def test_each_leaf_stays_in_its_set_and_nears_its_optimum(name):
    path = train(OPTIMISERS[name](BALL))
    assert path["u"].dtype == np.float32
    assert all(jax.vmap(BALL.contains)(leaf).all() for leaf in path.values())
    assert_allclose(path["u"][-1], [1, 0, 0], atol=0.02)
    assert_allclose(path["v"][-1], TARGET["v"], atol=0.02)


@pytest.mark.parametrize("name", ["plain", "adagrad"])
def test_a_pytree_of_sets_and_none(name):
    path = train(OPTIMISERS[name]({"u": None, "v": fw.Simplex()}))
    assert_allclose(path["u"][-1], TARGET["u"], atol=0.02)
    assert_allclose(path["v"][-1], [[0.65, 0.35]], atol=0.02)


@pytest.mark.parametrize("domain", [BALL, {"u": BALL, "v": None}], ids=["one", "pytree"])
def test_multi_transform(domain):
    parts = {"sets": frank_wolfe(domain, DECAY), "free": optax.sgd(0.1)}
    path = train(optax.multi_transform(parts, {"u": "sets", "v": "free"}))
    assert_allclose(np.r_[path["u"][-1], path["v"][-1, 0]], [1, 0, 0, 0.2, -0.1], atol=0.02)


def test_the_updates_follow_their_formulas():
    x, first, second = np.array([0.1, 0.2]), np.array([1.0, -3]), np.array([2.0, 1])
    mean = (0.25 * first + 0.5 * second) / 0.75
    direction = np.array([-1, 0]) - x
    sizes = {None: 0.1, "diameter": 0.05, "gradient": 0.1 * np.hypot(*mean) / np.hypot(*direction)}
    for rescale, size in sizes.items():
        optimiser = frank_wolfe(BALL, 0.1, momentum=0.5, rescale=rescale)
        state = optimiser.update(first, optimiser.init(x), x)[1]
        assert_allclose(optimiser.update(second, state, x)[0], size * direction)


def test_a_useless_gradient_moves_nothing_and_spoils_nothing():
    optimiser, x = frank_wolfe(fw.Simplex(), 5.0), np.array([0.5, 0.5])
    state = optimiser.init(x)
    for gradient in ([0.0, 0.0], [np.nan, 1.0]):
        update, state = optimiser.update(np.array(gradient), state, x)
        assert_array_equal(update, 0)
    assert state.skipped == 1
    assert_array_equal(x + optimiser.update(np.array([1.0, 0.0]), state, x)[0], [0, 1])


def test_feasible_and_enclosing():
    domain = {"u": fw.Oracle(BALL.lmo), "v": BALL}
    moved = feasible(domain, TARGET)
    assert moved["u"].tolist() == [1, 0, 0] and np.all(moved["v"] == TARGET["v"])
    balls = {"u": functools.partial(fw.KSparse, k=1), "v": fw.L2Ball, "w": None}
    sets = enclosing(balls, TARGET | {"v": jnp.zeros(4), "w": 1.0}, factor=3)
    assert_allclose([sets["u"].radius, sets["v"].radius], [7.5, 3], rtol=1e-4)
    assert sets["w"] is None


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda: frank_wolfe(BALL, -1), "learning_rate must be"),
        (lambda: frank_wolfe(BALL, 0.1, momentum=1), "momentum must lie"),
        (lambda: frank_wolfe(BALL, 0.1, rescale="norm"), "rescale must be"),
        (lambda: frank_wolfe({"u": 5.0}, 0.1), r"domain\['u'\] must be a set or None"),
        (lambda: frank_wolfe({"u": BALL}, 0.1).init(TARGET), "domain does not match"),
        (lambda: frank_wolfe(BALL, 0.1).init(jnp.arange(3)), "params must be real floating"),
        (lambda: frank_wolfe(fw.NuclearBall(), 0.1).init(TARGET), "x must be a matrix"),
        (lambda: frank_wolfe(BALL, 0.1).update(TARGET, None), "params is needed"),
        (lambda: adagrad_frank_wolfe(BALL, 0.1, inner_steps=0), "inner_steps must be"),
        (lambda: enclosing(fw.Simplex, TARGET), "no radius"),
    ],
)
def test_wrong_input_is_named(wrong, message):
    with pytest.raises((ValueError, TypeError), match=message):
        wrong()
