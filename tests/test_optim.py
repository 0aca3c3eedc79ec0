"""What both optimisers promise."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from set_catalogue import CATALOGUE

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


DIFFERENTIATED = {
    "plain": frank_wolfe,
    "diameter": functools.partial(frank_wolfe, rescale="diameter"),
    "gradient": functools.partial(frank_wolfe, rescale="gradient"),
    "adagrad": adagrad_frank_wolfe,
    "injected": optax.inject_hyperparams(adagrad_frank_wolfe, static_args="inner_steps"),
}


def after_two_updates(optimiser, shape, dtype=np.float64):
    """A number that depends on all of x. One row of every gradient is zero, as for a dead unit."""
    start, target, probe = np.random.default_rng(1).normal(size=(3, *shape)).astype(dtype)
    alive = np.ones(shape, dtype)
    alive[-1] = 0

    def step(carry, _):
        x, state = carry
        update, state = optimiser.update(alive * (x - target), state, x)
        return (x + update, state), None

    return jnp.sum(probe * jax.lax.scan(step, (start, optimiser.init(start)), length=2)[0][0])


def assert_derivatives(function, at, modes=(jax.grad, jax.jacfwd), rtol=1e-5):
    value = jax.jit(function)
    quotient = (value(np.float64(at) + 1e-6) - value(np.float64(at) - 1e-6)) / 2e-6
    assert abs(quotient) > 1e-4
    for mode in modes:
        assert_allclose(jax.jit(mode(function))(at), quotient, rtol=rtol)


@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_updates_have_derivatives_in_the_learning_rate(name):
    def outcome(rate):
        optimiser = DIFFERENTIATED[name](fw.L2Ball(1.0), learning_rate=rate)
        return after_two_updates(optimiser, (5,), rate.dtype)

    assert_derivatives(outcome, np.float32(0.125), rtol=1e-4)


KINDS = ["Simplex", "KSparse", "Polytope", "LpBall-3", "NuclearBall", "Oracle"]


@pytest.mark.parametrize("entry", [e for e in CATALOGUE if e.name in KINDS], ids=lambda e: e.name)
def test_every_kind_of_set_has_them(entry):
    domain = entry.make()

    def outcome(rate):
        return after_two_updates(frank_wolfe(domain, rate), entry.shape)

    # Reverse mode transposes forward mode, so it tries both.
    value_and_slope = jax.jit(jax.value_and_grad(outcome))
    (low, _), (_, slope), (high, _) = (value_and_slope(0.125 + h) for h in (-1e-6, 0, 1e-6))
    assert_allclose(slope, (high - low) / 2e-6, rtol=1e-5, equal_nan=False)


@pytest.mark.parametrize("domain", [fw.NuclearBall(), fw.Spectraplex(), fw.Fantope(1)], ids=repr)
def test_ties_among_unused_eigenvalues_spoil_no_derivative(domain):
    direction, change = np.diag([-1.0, 0, 0]), np.ones((3, 3))
    assert_derivatives(lambda t: domain.lmo(direction + t * change)[0, 1], 0.0, [jax.grad])


def test_a_host_oracle_refuses_derivatives():
    domain = fw.HostOracle(lambda g: -g / np.linalg.norm(g))
    with pytest.raises(NotImplementedError, match="on the host cannot be differentiated"):
        jax.grad(lambda rate: after_two_updates(frank_wolfe(domain, rate), (3,)))(0.1)


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_feasible_has_the_derivatives_of_a_projection(mode):
    jacobians = mode(lambda radius, x: feasible(fw.L2Ball(radius), x), (0, 1))
    points, unit = np.array([[3.0, 4.0], [0.3, 0.4]]), np.array([0.6, 0.8])
    by_radius, by_point = jax.jit(jax.vmap(jacobians, (None, 0)))(1.0, points)
    assert_allclose(by_radius, [unit, [0, 0]])
    assert_allclose(by_point, [(np.eye(2) - np.outer(unit, unit)) / 5, np.eye(2)])
    assert_allclose(jacobians(1.0, points[0])[1], by_point[0])


INPUTS = np.random.default_rng(0).normal(size=(16, 3)).astype(np.float32)


def loss_of(predict):
    return jnp.mean((predict(INPUTS)[:, 0] - INPUTS[:, 0] + 1) ** 2)


@pytest.mark.parametrize(
    ("build", "kind"), [(frank_wolfe, "state"), (adagrad_frank_wolfe, "dictionary")]
)
def test_flax_nnx_trains(nnx, build, kind):
    model = nnx.Sequential(nnx.Linear(3, 1, rngs=nnx.Rngs(0)))
    params = nnx.state(model, nnx.Param)
    if kind == "state":
        domain = enclosing(fw.L1Ball, params, factor=2)
        radius = 2 * abs(model.layers[0].kernel[...]).sum()
    else:
        domain, radius = {"layers": [{"kernel": fw.L1Ball(1.0), "bias": None}]}, 1
    nnx.update(model, feasible(domain, params))
    optimiser = nnx.Optimizer(
        model, build(domain, optax.linear_schedule(0.2, 0, 150)), wrt=nnx.Param
    )
    step = nnx.jit(lambda model, optimiser: optimiser.update(model, nnx.grad(loss_of)(model)))
    for _ in range(150):
        step(model, optimiser)
    assert loss_of(model) < 0.02
    assert abs(model.layers[0].kernel[...]).sum() <= radius * (1 + 1e-4)


class Network(eqx.Module):
    mlp: eqx.nn.MLP
    order: jax.Array
    scale: float = 3.0

    def __call__(self, x):
        return self.scale * self.mlp(x[self.order])


@pytest.mark.parametrize(
    ("build", "kind"),
    [(frank_wolfe, "one set"), (adagrad_frank_wolfe, "enclosing"), (frank_wolfe, "dictionary")],
)
def test_an_unfiltered_equinox_model_trains(build, kind):
    model = Network(eqx.nn.MLP(3, 1, 4, 1, jnp.tanh, key=jax.random.key(0)), jnp.array([2, 0, 1]))
    domain = {
        "one set": lambda: fw.L2Ball(0.5),
        "enclosing": lambda: enclosing(fw.L2Ball, model, factor=2),
        "dictionary": lambda: {"mlp": {"layers": [fw.L2Ball(0.5), None]}},
    }[kind]()
    radius = 2 * jnp.linalg.norm(model.mlp.layers[0].weight) if kind == "enclosing" else 0.5
    model, optimiser = feasible(domain, model), build(domain, optax.linear_schedule(0.05, 0, 150))
    state = optimiser.init(model)

    @eqx.filter_jit
    def step(model, state):
        gradients = eqx.filter_grad(lambda model: loss_of(jax.vmap(model)))(model)
        updates, state = optimiser.update(gradients, state, model)
        return eqx.apply_updates(model, updates), state

    first = loss_of(jax.vmap(model))
    for _ in range(150):
        model, state = step(model, state)
    assert loss_of(jax.vmap(model)) < first / 5
    assert jnp.linalg.norm(model.mlp.layers[0].weight) <= radius * (1 + 1e-4)
    assert (model.scale, model.order.tolist(), model.mlp.activation) == (3, [2, 0, 1], jnp.tanh)


@pytest.mark.parametrize("name", ["plain", "adagrad", "chain"])
def test_tree_map_params(name):
    optimiser = OPTIMISERS[name]({"u": BALL, "v": None})
    state = optax.tree_map_params(optimiser, lambda _, p: p, optimiser.init(START), TARGET)
    chex.assert_trees_all_equal(optax.tree.get(state, "momentum"), TARGET)
    assert optax.tree.get(state, "skipped") == 0


def first_update(gradients):
    optimiser = frank_wolfe(BALL, 0.1)
    return optimiser.update(gradients, optimiser.init(START), START)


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
        (lambda: feasible({"u": BALL, "v": BALL, "w": BALL}, TARGET), r"domain has \['w'\]"),
        (lambda: feasible({"u": [BALL], "v": BALL}, TARGET), r"params\['u'\] is a leaf"),
        (
            lambda: first_update(TARGET | {"u": 1.0}),
            r"\['u'\] has shape \(3,\), but \(\) in the grad",
        ),
        (lambda: first_update({"u": TARGET["u"]}), "the gradients must have the structure"),
        (lambda: frank_wolfe(BALL, 0.1).update(TARGET, None), "params is needed"),
        (lambda: adagrad_frank_wolfe(BALL, 0.1, inner_steps=0), "inner_steps must be"),
        (lambda: enclosing(fw.Simplex, TARGET), "no radius"),
    ],
)
def test_wrong_input_is_named(wrong, message):
    with pytest.raises((ValueError, TypeError), match=message):
        wrong()


@pytest.mark.parametrize("build", [fw.optim.frank_wolfe, fw.optim.adagrad_frank_wolfe])
def test_the_products_in_an_oracle_have_full_precision(build):
    """A GPU's default is TF32, whose three digits would put the answer outside the set."""
    domain, x = fw.Oracle(lambda g: -jnp.eye(3) @ jnp.sign(g)), jnp.zeros(3)
    optimiser = build(domain, 0.1)
    for use in (optimiser.update, lambda *_: fw.optim.feasible(domain, x)):
        text = jax.jit(use).lower(x, optimiser.init(x), x).as_text()
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
