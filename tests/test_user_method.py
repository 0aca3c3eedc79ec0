"""A method written through the public interface, with a pytree as its state."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fwjax as fw

rng = np.random.default_rng(0)
A, b = rng.standard_normal((20, 6)), rng.standard_normal(20)
OBJECTIVE = fw.LeastSquares(A, b)


class Momentum(fw.Method):
    decay: float

    keeps_atoms = False

    def init(self, x):
        return {"average": jnp.zeros_like(x), "count": 0}

    def update(self, view, state):
        average = self.decay * state["average"] + (1 - self.decay) * view.gradient
        view = view.call_oracle(average)
        step = view.move(view.direction(), fw.steps.OpenLoop())
        return step, {"average": average, "count": state["count"] + 1}


def in_numpy(lmo, decay, steps):
    x, average = np.zeros(6), np.zeros(6)
    for k in range(steps):
        average = decay * average + (1 - decay) * (A @ x - b) @ A
        x += 2 / (k + 2) * (lmo(average) - x)
    return x


@pytest.mark.parametrize(
    ("domain", "lmo"),
    [
        (fw.Box(-0.1, 0.2), lambda g: np.where(g > 0, -0.1, 0.2)),
        (fw.L2Ball(0.3), lambda g: -0.3 * g / np.linalg.norm(g)),
    ],
    ids=["numbered", "buffer"],
)
def test_momentum_visits_the_iterates_of_its_transcription(domain, lmo):
    def solve(decay):
        return fw.minimize(OBJECTIVE, domain, np.zeros(6), method=Momentum(decay), max_steps=12)

    sol = jax.vmap(solve)(jnp.array([0.5, 0.9]))
    assert_allclose(sol.x, [in_numpy(lmo, decay, 12) for decay in (0.5, 0.9)], atol=1e-12)
    gradient = (A @ sol.x[1] - b) @ A
    assert_allclose(sol.gap[1], gradient @ (sol.x[1] - lmo(gradient)))
    assert np.all(sol.oracle_calls >= 2 * 12 + 1)


def test_the_state_is_stored_and_resumed():
    problem, options = (OBJECTIVE, fw.L1Ball(0.5)), {"method": Momentum(0.8)}
    whole = fw.minimize(*problem, **options, max_steps=12)
    half = pickle.loads(pickle.dumps(fw.minimize(*problem, **options, max_steps=6)))
    assert_allclose(fw.minimize(*problem, **options, max_steps=6, warm_start=half).x, whole.x)
    assert fw.minimize(*problem, method=fw.Pairwise(), warm_start=half).converged


class NoUpdate(fw.Method):
    pass


class NoState(fw.Method):
    def update(self, view, state):
        return view.move(view.direction(), fw.steps.Exact())


class NoInit(fw.Method):
    def update(self, view, state):
        return view.move(view.direction(), fw.steps.Exact()), view.gradient


class IntegerState(NoInit):
    def init(self, x):
        return jnp.zeros(x.shape, int)


class OtherView(fw.Method):
    def update(self, view, state):
        return view.move(view.call_oracle(-view.x).direction(), fw.steps.Exact()), state


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (NoUpdate, "must define update"),
        (NoState, "must return a pair"),
        (NoInit, "but init gave"),
        (IntegerState, "returned floats"),
        (OtherView, "the same view"),
    ],
)
def test_mistakes_are_named(method, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        fw.minimize(OBJECTIVE, fw.L2Ball(), method=method())
