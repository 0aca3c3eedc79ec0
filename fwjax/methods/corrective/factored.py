"""The step of `projected.py`, for a matrix x that is held as thin factors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop, select
from fwjax._support.numerics import dot, norm, normalised, safe_divide
from fwjax.active_set.base import ActiveSet
from fwjax.active_set.factored import FactoredStore
from fwjax.methods.corrective.accelerated import Trial, minimise_model
from fwjax.methods.corrective.newton import Correction
from fwjax.methods.corrective.projected import accepts_whole_step, longest_step, usual_effort
from fwjax.methods.view import View
from fwjax.objectives.images import Image
from fwjax.sets.subspace import Factors, Products

MAX_ATTEMPTS = 16  # after the first, each is one gradient step, a quarter as long as the last
NO_PROGRESS = 0.9  # a gap that stays above this share of itself has stopped falling


class _Point(NamedTuple):
    factors: Factors
    gap_of_width: Array  # what the directions that the width cuts off add to the gap


class _Attempt(NamedTuple):
    active: ActiveSet
    image: Image
    gap_of_width: Array
    number: Array
    accepted: Array


def factored_step(view: View, store: FactoredStore, start: Correction) -> Correction:
    """The point after the step. Once the width has proved too small, all later steps are zero."""
    model, hessian = view.problem.model, view.problem.model.hessian(start.image)
    (factors, vertex), x = start.active.atoms, store.point(start.active)
    curvature = _first_curvature(view, store)
    if store.columns > store.width:  # or else they span the shorter side already
        factors = factors._replace(right=factors.right.at[:, -1].set(normalised(vertex.right)))

    def advance(
        last: _Point, previous: _Point, momentum: Array, loss_grad: Array, curvature: Array
    ) -> Trial:
        now, before = last.factors, previous.factors
        extrapolated = Products.of_factors(
            jnp.hstack(
                [(1 + momentum) * now.left * now.values, -momentum * before.left * before.values]
            ),
            jnp.hstack([now.right, before.right]),
        )
        descent = Products.of(store.domain.as_matrix(model.gradient(loss_grad) / -curvature))
        found = store.spectrum.leading(extrapolated.plus(descent), now.right)
        new = store.projected(found)
        excess = jnp.zeros_like(curvature)
        if store.columns > store.width:
            cut_off = found.values[store.width] - (found.values[0] - new.values[0])
            excess = store.spectrum.total * curvature * cut_off
        here, old, older = _in_common_basis(new, now, before)
        move = here - old - momentum * (old - older)
        change = model.image_of(store.entries(new) - x, exact=False)
        return Trial(_Point(new, excess), change, jnp.sum(move**2), jnp.sum(move * (here - old)))

    # A point between two matrices of low rank has twice that rank. So where the model is too
    # hopeful, shorter gradient steps take the place of a line search.
    def attempt(last: _Attempt) -> _Attempt:
        effort = usual_effort(view)
        effort = effort._replace(
            max_iterations=jnp.where(last.number, 1, effort.max_iterations),
            least_move=effort.least_move * norm(factors.values),
        )
        end, _ = minimise_model(
            advance,
            _Point(factors, 0 * curvature),
            jax.tree.map(jnp.zeros_like, start.image),
            view.loss_grad,
            hessian,
            curvature * (1 << 2 * last.number).astype(curvature.dtype),
            effort,
        )
        active = store.at(end.factors, vertex)
        image = model.image_of(store.point(active))
        accepted = accepts_whole_step(view, start.image, image) & jnp.any(store.point(active) != x)
        return _Attempt(active, image, end.gap_of_width, last.number + 1, accepted)

    def running(last: _Attempt) -> Array:
        wanted = view.stepping & ~start.newton_rejected
        return wanted & ~last.accepted & (last.number < MAX_ATTEMPTS)

    first = _Attempt(start.active, start.image, 0 * curvature, jnp.int32(0), jnp.bool_(False))
    end = loop(running, attempt, first)
    gap = view.gaps.frank_wolfe
    is_too_narrow = (NO_PROGRESS * gap < end.gap_of_width) & (NO_PROGRESS * end.gap_of_width < gap)
    is_too_narrow &= end.gap_of_width > view.tolerance
    moved = start._replace(active=end.active, image=end.image, size=jnp.ones_like(start.size))
    moved = select(end.accepted, moved, start)
    return moved._replace(newton_rejected=~end.accepted | is_too_narrow)


def _first_curvature(view: View, store: FactoredStore) -> Array:
    """That of f towards the oracle's vertex, but not so small that x would lose its digits."""
    model, active = view.problem.model, view.iterate.active
    (left, values, right), vertex = active.atoms
    total, change = store.spectrum.total, store.vertex(active) - store.point(active)
    overlap = dot(dot(vertex.left, left) * values, dot(vertex.right, right))
    along = model.hessian(view.iterate.image).curvature(model.image_of(change, exact=False))
    curvature = safe_divide(along, total**2 + jnp.sum(values**2) - 2 * overlap)
    slope = jnp.sqrt(jnp.sum(model.gradient(view.loss_grad) ** 2))
    return jnp.maximum(curvature, safe_divide(slope, longest_step(values, total)))


def _in_common_basis(*matrices: Factors) -> list[Array]:
    """Each matrix times an orthonormal basis of all their rows, in which differences are exact."""
    triangle = jnp.linalg.qr(jnp.hstack([matrix.right for matrix in matrices]), mode="r")
    parts = zip(matrices, jnp.split(triangle, len(matrices), axis=1), strict=True)
    return [dot(matrix.left * matrix.values, own.T) for matrix, own in parts]
