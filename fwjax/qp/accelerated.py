"""Minimise a quadratic model of f over a set, by accelerated projected gradient steps.

Each iteration takes one projection and one product with the Hessian. The step size follows the
curvature along the path, which on a face is often far below the Hessian's largest. The momentum is
restarted as in O'Donoghue and Candès, "Adaptive Restart for Accelerated Gradient Schemes".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, select
from fwjax._support.module import PyTree
from fwjax._support.numerics import finite_or_zero, safe_divide
from fwjax.objectives.hessians import Hessian
from fwjax.objectives.images import Image

OVERSHOOT = 4 / 3  # with full momentum, steps this much longer than 1 / curvature are still stable
MAX_REJECTIONS = 32  # in a row, which only rounding error or NaN can cause


class Effort(NamedTuple):
    """How far to go. Any field may be traced."""

    reduction: Any  # of the projected gradient
    max_iterations: Any
    max_restarts: Any  # once only rounding error is left, restarts follow each other quickly
    least_move: Any = 0.0  # a shorter one is taken for rounding error
    # Rounding in the projection can also cause a restart too early. To resolve an ill-conditioned
    # model, the first may be held back for so many iterations, and each later one twice as long.
    shortest_run: Any = 0
    plain_steps: Any = 0  # at the end, to damp the rounding errors that the momentum has gathered
    decay: Any = 0.9  # of the estimate of the curvature, in each iteration


class Trial(NamedTuple):
    """The result of one projected gradient step. Lengths are in the metric of the steps."""

    point: PyTree
    change: Image  # the image of point − x
    length: Array  # squared, of the move from the extrapolated point
    alignment: Array  # the inner product of that move with point − the last point


# (last point, the one before, momentum, the loss's gradient at their extrapolation, curvature)
Advance = Callable[[PyTree, PyTree, Array, Array, Array], Trial]


class _State(NamedTuple):
    point: PyTree
    previous: PyTree
    change: Image
    previous_change: Image
    curvature: Array  # the step is its inverse
    first_residual: Array
    iterations: Array
    since_restart: Array
    restarts: Array
    rejections: Array
    plain_steps: Array
    accelerating: Array


def minimise_model(
    advance: Advance,
    start: PyTree,
    no_change: Image,
    loss_grad: Array,
    hessian: Hessian,
    curvature: Array,
    effort: Effort,
) -> tuple[PyTree, Array]:
    """The point reached from `start`, and whether the iterations sufficed.

    The model has `loss_grad` and `hessian` at `start`. `curvature` is a first estimate; if it is
    zero, no step is taken.
    """

    def iteration(old: _State) -> _State:
        run = (old.accelerating * old.since_restart).astype(curvature.dtype)
        momentum = run / (run + 2)
        change = jax.tree.map(lambda a, b: a + momentum * (a - b), old.change, old.previous_change)
        model_grad = loss_grad + hessian.hvp(change)
        trial = advance(old.point, old.previous, momentum, model_grad, old.curvature)
        moved = jax.tree.map(jnp.subtract, trial.change, change)
        seen = safe_divide(hessian.curvature(moved), trial.length)
        accepted = (seen <= OVERSHOOT * old.curvature) & jnp.isfinite(trial.length)

        residual = old.curvature * jnp.sqrt(trial.length)
        first_residual = jnp.maximum(old.first_residual, residual * (old.restarts == 0))
        may_restart = old.since_restart >= effort.shortest_run << old.restarts
        restart = may_restart & ~(trial.alignment > 0)
        unsolved = residual > effort.reduction * first_residual
        unsolved &= jnp.sqrt(trial.length) > effort.least_move
        advanced = old._replace(
            point=trial.point,
            previous=old.point,
            change=trial.change,
            previous_change=old.change,
            curvature=jnp.maximum(effort.decay * old.curvature, seen),
            first_residual=first_residual,
            since_restart=jnp.where(restart, 0, old.since_restart + 1),
            restarts=old.restarts + restart,
            rejections=0 * old.rejections,
            plain_steps=old.plain_steps + ~old.accelerating,
            accelerating=old.accelerating & unsolved & (old.restarts < effort.max_restarts),
        )
        shortened = old._replace(
            curvature=1.1 * jnp.maximum(finite_or_zero(seen), 2 * old.curvature),
            rejections=old.rejections + 1,
        )
        new = select(accepted, advanced, shortened)
        iterations = old.iterations + 1
        accelerating = new.accelerating & (iterations < effort.max_iterations)
        return new._replace(iterations=iterations, accelerating=accelerating)

    def running(state: _State) -> Array:
        wanted = state.accelerating | (state.plain_steps < effort.plain_steps)
        return wanted & (state.rejections < MAX_REJECTIONS) & (curvature > 0)

    none = jnp.int32(0)
    first = _State(
        point=start,
        previous=start,
        change=no_change,
        previous_change=no_change,
        curvature=curvature,
        first_residual=jnp.zeros_like(curvature),
        iterations=none,
        since_restart=none,
        restarts=none,
        rejections=none,
        plain_steps=none,
        accelerating=jnp.bool_(True),
    )
    end = loop(running, iteration, first)
    return end.point, end.iterations < effort.max_iterations
