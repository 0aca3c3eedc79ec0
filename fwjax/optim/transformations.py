"""The optimisers. Each update is a convex combination of a leaf and vertices of its set."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from fwjax.arrays import working_dtype
from fwjax.control import repeat
from fwjax.module import Number, PyTree, non_negative, positive, require
from fwjax.numerics import norm, ratio
from fwjax.optim.parameters import check_domain, moved_inside, per_leaf
from fwjax.sets.base import Set


class FrankWolfeState(NamedTuple):
    """The state of both optimisers.

    Attributes:
        count: the updates so far.
        skipped: the updates in which some leaf stayed put, as its gradient was not finite.
        momentum: the moving average of the gradients.
        squares: the sum of their squares for `adagrad_frank_wolfe`, else None.

    >>> int(fw.optim.frank_wolfe(fw.L2Ball(1.0), 0.1).init(jnp.zeros(3)).count)
    0
    """

    count: Array  # type: ignore[assignment]  # optax's name, which hides a tuple's method
    skipped: Array
    momentum: PyTree
    squares: PyTree


def frank_wolfe(
    domain: PyTree,
    learning_rate: optax.ScalarOrSchedule,
    momentum: Number = 0.9,
    rescale: Literal["diameter", "gradient"] | None = None,
) -> optax.GradientTransformation:
    """Stochastic Frank-Wolfe: x ← x + t·(lmo(m) − x), for a moving average m of the gradients.

    After Pokutta, Spiegel and Zimmer, "Deep Neural Network Training with Frank-Wolfe". The first
    update also moves the parameters inside their sets, as `feasible` does. Put it last in an
    `optax.chain`: a later transformation could undo feasibility.

    Args:
        domain: a set for every leaf, or a pytree of sets. A leaf under `None` moves by −η·m.
        learning_rate: η, a number or an optax schedule.
        momentum: β in m ← β·m + (1 − β)·gradient, corrected for its start at zero.
        rescale: the step t, at most 1, is η by default, η / diameter for "diameter", and
            η‖m‖ / ‖lmo(m) − x‖, the length of a gradient step, for "gradient".

    >>> opt, x = fw.optim.frank_wolfe(fw.L1Ball(5.0), learning_rate=0.1), jnp.zeros(2)
    >>> opt.update(jnp.array([1.0, -3.0]), opt.init(x), x)[0].tolist()
    [0.0, 0.5]
    """
    if rescale not in (None, "diameter", "gradient"):
        raise ValueError(f"rescale must be None, 'diameter' or 'gradient', not {rescale!r}")

    def move(own: Set | None, x: Array, mean: Array, _: None, rate: Array) -> Array:
        if own is None:
            return -rate * mean
        direction = own.lmo(mean) - x
        if rescale == "diameter":
            rate = ratio(rate, own.diameter(x))
        elif rescale == "gradient":
            rate = ratio(rate * norm(mean), norm(direction))
        return jnp.minimum(rate, 1) * direction

    return _transformation(domain, learning_rate, momentum, move, keeps_squares=False)


def adagrad_frank_wolfe(
    domain: PyTree,
    learning_rate: optax.ScalarOrSchedule,
    momentum: Number = 0.9,
    inner_steps: Number = 2,
    eps: Number = 1e-8,
) -> optax.GradientTransformation:
    """AdaGrad, with its projection replaced by a few Frank-Wolfe steps.

    With H = eps + √(Σ gradients²), it takes `inner_steps` exact steps from x on
    ⟨m, y − x⟩ + ⟨y − x, H(y − x)⟩ / 2η. After Combettes, Spiegel and Pokutta, "Projection-Free
    Adaptive Gradients for Large-Scale Optimization". All else is as for `frank_wolfe`.

    >>> opt, x = fw.optim.adagrad_frank_wolfe(fw.Box(-1, 1), 0.1), jnp.zeros(2)
    >>> opt.update(jnp.array([1.0, -3.0]), opt.init(x), x)[0].round(3).tolist()
    [-0.1, 0.1]
    """
    positive("eps", eps).enforce()
    whole = require(
        "inner_steps must be an integer of at least 1",
        lambda k: (k >= 1) & (k % 1 == 0),
        inner_steps,
    )
    whole.enforce()

    def move(own: Set | None, x: Array, mean: Array, squares: Array, rate: Array) -> Array:
        metric = jnp.asarray(eps, x.dtype) + jnp.sqrt(squares)
        if own is None:
            return -rate * mean / metric

        def step(_: Array, change: Array) -> Array:
            slope = rate * mean + metric * change
            direction = own.lmo(slope) - x - change
            size = ratio(-jnp.sum(slope * direction), jnp.sum(metric * direction**2))
            return change + jnp.clip(size, 0, 1) * direction

        return repeat(jnp.asarray(inner_steps, jnp.int32), step, jnp.zeros_like(x))

    return _transformation(domain, learning_rate, momentum, move, keeps_squares=True)


def _transformation(
    domain: PyTree, learning_rate: Any, momentum: Number, move: Callable, keeps_squares: bool
) -> optax.GradientTransformation:
    """`move(set, x, mean gradient, squares, learning rate)` gives one leaf's update."""
    check_domain(domain)
    require("momentum must lie in [0, 1)", lambda b: (b >= 0) & (b < 1), momentum).enforce()
    if not callable(learning_rate):
        non_negative("learning_rate", learning_rate).enforce()

    def init(params: PyTree) -> FrankWolfeState:
        for own, leaf in zip(
            per_leaf("domain", domain, params), jax.tree.leaves(params), strict=True
        ):
            if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                raise ValueError(f"params must be real floating point, not {jnp.result_type(leaf)}")
            if own is not None:
                own._check(jnp.asarray(leaf))

        def zeros() -> PyTree:
            return jax.tree.map(
                lambda p: jnp.zeros_like(p, working_dtype(jnp.result_type(p))), params
            )

        return FrankWolfeState(
            jnp.int32(0), jnp.int32(0), zeros(), zeros() if keeps_squares else None
        )

    def update_leaf(
        count: Array, own: Set | None, leaf: Array, gradient: Array, mean: Array, squares: Any
    ) -> tuple:
        given, gradient = jnp.asarray(leaf, mean.dtype), jnp.asarray(gradient, mean.dtype)
        rate = learning_rate(count) if callable(learning_rate) else learning_rate
        rate, beta = jnp.fmax(jnp.asarray(rate, mean.dtype), 0), jnp.asarray(momentum, mean.dtype)
        finite = jnp.all(jnp.isfinite(gradient))
        mean = jnp.where(finite, beta * mean + (1 - beta) * gradient, mean)
        if keeps_squares:
            squares = jnp.where(finite, squares + gradient**2, squares)
        x = given if own is None else moved_inside(own, given, count == 0)
        change = move(own, x, mean / (1 - beta ** (count.astype(mean.dtype) + 1)), squares, rate)
        # Every vertex is best for a zero direction, so none is worth a step.
        useful = finite & jnp.any(mean != 0) & jnp.all(jnp.isfinite(change))
        update = x - given + jnp.where(useful, change, 0)
        return update.astype(jnp.result_type(leaf)), mean, squares, finite

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        if params is None:
            raise ValueError("params is needed: call update(gradients, state, params)")
        leaves, structure = jax.tree.flatten(params)
        squares = structure.flatten_up_to(state.squares) if keeps_squares else [None] * len(leaves)
        others = (structure.flatten_up_to(tree) for tree in (updates, state.momentum))
        rows = zip(per_leaf("domain", domain, params), leaves, *others, squares, strict=True)
        results = [update_leaf(jnp.asarray(state.count), *row) for row in rows]
        changes, means, squares = (structure.unflatten(r[i] for r in results) for i in range(3))
        skipped = state.skipped + ~jnp.all(jnp.array([r[3] for r in results], bool))
        count = optax.safe_increment(state.count)
        return changes, FrankWolfeState(count, skipped, means, squares if keeps_squares else None)

    return optax.GradientTransformation(init, update)
