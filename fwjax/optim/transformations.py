"""The optimisers. Each update is a convex combination of a leaf and vertices of its set."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import chex
import jax.numpy as jnp
import optax
from jax import Array

from fwjax._support.arrays import working_dtype
from fwjax._support.control import repeat
from fwjax._support.module import Number, PyTree, is_traced, non_negative, positive, require
from fwjax._support.numerics import norm, own_conventions, safe_divide
from fwjax.optim.parameters import moved_inside
from fwjax.optim.trees import Leaf, check_domain, match
from fwjax.sets.base import Set
from fwjax.terms.intersection import Compound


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
        domain: a set for every leaf, or a pytree of sets. A leaf under `None` moves by −η·m. So
            does an entry of a `Box` that has an infinite bound, up to its other bound.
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

    def move(leaf_set: Set | None, x: Array, mean: Array, _: None, rate: Array) -> Array:
        if leaf_set is None:
            return -rate * mean
        direction = leaf_set.lmo(mean) - x
        if rescale == "diameter":
            rate = safe_divide(rate, leaf_set.diameter(x))
        elif rescale == "gradient":
            rate = safe_divide(rate * norm(mean), norm(direction))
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
    >>> updates, _ = opt.update(jnp.array([1.0, -3.0]), opt.init(x), x)
    >>> [round(change, 3) for change in updates.tolist()]
    [-0.1, 0.1]
    """
    positive("eps", eps).enforce()
    whole = require(
        "inner_steps must be an integer of at least 1",
        lambda k: (k >= 1) & (k % 1 == 0),
        inner_steps,
    )
    whole.enforce()

    def move(leaf_set: Set | None, x: Array, mean: Array, squares: Array, rate: Array) -> Array:
        # The root has no finite slope at zero, where an entry has never had a gradient.
        root = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
        metric = jnp.asarray(eps, x.dtype) + root
        if leaf_set is None:
            return -rate * mean / metric

        def step(_: Array, change: Array) -> Array:
            slope = rate * mean + metric * change
            direction = leaf_set.lmo(slope) - x - change
            descent, curvature = -jnp.sum(slope * direction), jnp.sum(metric * direction**2)
            # A size outside [0, 1] is never formed, as its derivative could overflow.
            inside = (descent >= 0) & (descent < curvature)
            size = safe_divide(descent, jnp.where(inside, curvature, 0), descent > 0)
            return change + size * direction

        # Reverse mode needs to know the length of the loop.
        count = jnp.asarray(inner_steps, jnp.int32) if is_traced(inner_steps) else int(inner_steps)
        return repeat(count, step, jnp.zeros_like(x))

    return _transformation(domain, learning_rate, momentum, move, keeps_squares=True)


class _LeafUpdate(NamedTuple):
    change: Array | None
    mean: Array | None
    squares: Array | None
    finite: Array | bool  # whether the gradient was finite


def _initial_momentum(leaf: Leaf) -> Array | None:
    # A Python float in a model is a setting to `equinox.filter_grad`, but `jax.grad` trains it.
    if not leaf.is_parameter and not isinstance(leaf.value, float):
        return None
    dtype = jnp.result_type(leaf.value)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"params must be real floating point, but {leaf.name} is {dtype}")
    zeros = jnp.zeros_like(leaf.value, working_dtype(dtype))
    if isinstance(leaf.node, Compound):
        name = type(leaf.node).__name__
        raise ValueError(f"{name} has no oracle; only minimize, iterate and Solver take it")
    if leaf.is_parameter and leaf.node is not None:
        try:
            leaf.node._check(zeros)
        except ValueError as error:
            raise ValueError(f"{leaf.name} does not suit its set: {error}") from None
    return zeros


def _aligned(name: str, tree: PyTree, leaves: list[Leaf], structure: Any) -> list[Any]:
    """For each leaf of the parameters, the array of its shape that `tree` has there, or None."""
    try:
        parts = structure.flatten_up_to(tree)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must have the structure of params: {error}") from None
    arrays = [None if part is None else jnp.asarray(part) for part in parts]
    for leaf, array in zip(leaves, arrays, strict=True):
        if array is not None:
            try:
                chex.assert_shape(array, jnp.shape(leaf.value) if leaf.is_parameter else (...,))
            except AssertionError:
                raise ValueError(
                    f"{leaf.name} has shape {jnp.shape(leaf.value)}, but {array.shape} in {name}"
                ) from None
    return arrays


def _change(move: Callable[[Set | None], Array], leaf_set: Set | None, x: Array) -> Array:
    """`move(leaf_set)`, except that an entry with an infinite bound moves freely and is clipped."""
    if leaf_set is None or (ends := leaf_set._open_ends(x)) is None:
        return move(leaf_set)
    is_open, bounded = (ends.below | ends.above).reshape(x.shape), leaf_set._within(x, 0 * x)
    return jnp.where(is_open, leaf_set.project(x + move(None)) - x, move(bounded))


def _transformation(
    domain: PyTree, learning_rate: Any, momentum: Number, move: Callable, keeps_squares: bool
) -> optax.GradientTransformation:
    """`move(set, x, mean gradient, squares, learning rate)` gives one leaf's update."""
    check_domain(domain)
    require("momentum must lie in [0, 1)", lambda b: (b >= 0) & (b < 1), momentum).enforce()
    if not callable(learning_rate):
        non_negative("learning_rate", learning_rate).enforce()

    def init(params: PyTree) -> FrankWolfeState:
        leaves, structure = match("domain", domain, params)

        def zeros() -> PyTree:
            return structure.unflatten(map(_initial_momentum, leaves))

        return FrankWolfeState(
            jnp.int32(0), jnp.int32(0), zeros(), zeros() if keeps_squares else None
        )

    def update_leaf(
        count: Array, leaf: Leaf, gradient: Any, mean: Any, squares: Any
    ) -> _LeafUpdate:
        if gradient is None:
            return _LeafUpdate(None, mean, squares, True)
        if mean is None or leaf.value is None:
            raise ValueError(
                f"{leaf.name} has a gradient, but is no floating-point array that init has seen"
            )
        leaf_set, dtype = leaf.node, mean.dtype
        given, gradient = jnp.asarray(leaf.value, dtype), jnp.asarray(gradient, dtype)
        rate = jnp.asarray(
            learning_rate(count) if callable(learning_rate) else learning_rate, dtype
        )
        rate, beta = jnp.where(rate >= 0, rate, 0), jnp.asarray(momentum, dtype)
        finite = jnp.all(jnp.isfinite(gradient))
        gradient = jnp.where(finite, gradient, 0)  # else its NaN would reach the derivatives
        mean = jnp.where(finite, beta * mean + (1 - beta) * gradient, mean)
        if keeps_squares:
            squares = squares + gradient**2
        x = given if leaf_set is None else moved_inside(leaf_set, given, count == 0)
        unbiased = mean / (1 - beta ** (count.astype(dtype) + 1))
        change = _change(lambda own: move(own, x, unbiased, squares, rate), leaf_set, x)
        # Every vertex is best for a zero direction, so none is worth a step.
        useful = finite & jnp.any(mean != 0) & jnp.all(jnp.isfinite(change))
        update = x - given + jnp.where(useful, change, 0)
        return _LeafUpdate(update.astype(jnp.result_type(leaf.value)), mean, squares, finite)

    @own_conventions()  # which reach the products in a user's oracle too
    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        if params is None:
            raise ValueError("params is needed: call update(gradients, state, params)")
        leaves, structure = match("domain", domain, params)
        gradients = _aligned("the gradients", updates, leaves, structure)
        means = _aligned("the state", state.momentum, leaves, structure)
        squares = structure.flatten_up_to(state.squares) if keeps_squares else [None] * len(leaves)
        rows = zip(leaves, gradients, means, squares, strict=True)
        results = [update_leaf(jnp.asarray(state.count), *row) for row in rows]
        return structure.unflatten(result.change for result in results), FrankWolfeState(
            count=optax.safe_increment(state.count),
            skipped=state.skipped + ~jnp.all(jnp.array([r.finite for r in results], bool)),
            momentum=structure.unflatten(result.mean for result in results),
            squares=structure.unflatten(r.squares for r in results) if keeps_squares else None,
        )

    return optax.GradientTransformation(init, update)
