"""The fully corrective method: choose a working set, then optimise all its weights."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fwjax.active_set.base import ActiveSet
from fwjax.active_set.numbered import NumberedStore
from fwjax.methods.base import Method, Step, StepKind, View
from fwjax.methods.newton import Correction, correct
from fwjax.methods.regions import DenseColumns, Everything, Region, SparseColumns
from fwjax.numerics import ratio, when
from fwjax.objectives.matrices import Sparse
from fwjax.problem import Problem

WORKING_ELEMENTS = 2**24  # how many numbers the images of a working set may take


class FullyCorrective(Method):
    """After each gradient, minimise f over the active atoms and the most promising new ones.

    The weights move by Newton steps, solved on a working set by Cholesky's method, with a line
    search (`step`) so that f never rises and a pairwise step where the Hessian is of no use. A
    support too large for the working set, a box or a product of simplices takes the same steps
    by conjugate gradients. There is nothing to tune.

    >>> sol = fw.minimize(fw.Quadratic(jnp.eye(20)), fw.Simplex(), method=fw.FullyCorrective())
    >>> int(sol.steps), round(float(sol.fun), 5)
    (1, 0.025)
    """

    _patience = 1
    _default_max_steps = 10_000

    def _converted(self) -> dict[str, Any]:
        super()._converted()
        if not self.step._searches:
            raise ValueError(
                f"FullyCorrective cannot use step={type(self.step).__name__}: it needs a line "
                "search, one of Exact, Bisection, Secant and Adaptive"
            )
        return {}

    def _advance(self, problem: Problem, view: View) -> Step:
        store, iterate, gaps = problem.store, view.iterate, view.gaps
        active, tolerance = iterate.active, _inner_tolerance(view)
        capacity = _capacity(problem)

        def on_everything(_: Correction) -> Correction:
            assert isinstance(store, NumberedStore)
            region = Everything(problem.model, store)
            return correct(region, view, self.step, active, gaps.scores, tolerance)

        def on_working_set(_: Correction) -> Correction:
            held = ActiveSet(active.weights[:, index])
            region = _region(problem, active, index)
            done = correct(region, view, self.step, held, gaps.scores[:, index], tolerance)
            weights = jnp.zeros_like(active.weights).at[0, index].set(done.active.weights[0])
            return done._replace(active=active._replace(weights=weights))

        zero = jnp.zeros_like(view.value)
        done = Correction(active, iterate.image, zero, zero, zero)
        if capacity == 0:
            done = on_everything(done)
        elif capacity == store.shape[1] and not _packs(problem):
            index = jnp.arange(capacity)
            done = on_working_set(done)
        else:
            index = _working_set(view, capacity)
            fits = _fits(problem, active, index)
            done = when(~fits, on_everything, when(fits, on_working_set, done))

        image = done.image if problem.model.cached else store.point(done.active)
        moved = iterate._replace(
            active=done.active,
            image=image,
            drift=zero,  # the image was computed anew from the weights
            rule_memory=done.rule_memory,
            method_memory=done.distrust,
        )
        return Step(moved, done.size, jnp.int32(StepKind.CORRECTIVE))


def _inner_tolerance(view: View) -> Array:
    """Loose while the working set is likely to change, and ever tighter as the gap falls."""
    gap = view.gaps.frank_wolfe
    tolerance = gap * jnp.minimum(0.03, ratio(gap, view.reference))
    if view.threshold is not None:
        tolerance = jnp.minimum(tolerance, view.threshold)
    return jnp.maximum(tolerance, jnp.minimum(view.tolerance, gap) / 4)


def _packs(problem: Problem) -> bool:
    """Whether the working set is a choice of sparse columns."""
    store = problem.store
    on_axes = isinstance(store, NumberedStore) and store.numbering.on_axes
    return on_axes and problem.model.sparse_data is not None


def _capacity(problem: Problem) -> int:
    """The size of the working set, or 0 to do without one."""
    store, (blocks, size) = problem.store, problem.store.shape
    if not isinstance(store, NumberedStore):
        return size
    if blocks > 1 or store.numbering.stores_point:
        return 0
    if _packs(problem):
        return min(size, max(size // 64, 256))
    # A Gram matrix of about √n atoms costs a few passes over the data.
    wanted = 16 * math.ceil(max(2.5 * math.sqrt(problem.layout.size), 96) / 16)
    affordable = WORKING_ELEMENTS // problem.image_size
    return min(size, wanted, max(affordable, problem.layout.size // 8, 8))


def _working_set(view: View, capacity: int) -> Array:
    """The active vertices, then those with the best scores."""
    gaps, weights = view.gaps, view.iterate.active.weights[0]
    # XLA has a fast top_k for float32 alone.
    pull = 1 - jnp.minimum(ratio(gaps.scores[0], gaps.frank_wolfe), 1e30)
    return lax.optimization_barrier(
        lax.top_k(jnp.where(weights > 0, 2, pull).astype(jnp.float32), capacity)
    )[1]


def _room(data: Sparse, capacity: int) -> int:
    """How many entries the sparse columns of a working set may have in all."""
    count = data.entries.values.size
    return min(2 * capacity * count // data.shape[1] + 2 * data.shape[0], 3 * count)


def _fits(problem: Problem, active: ActiveSet, index: Array) -> Array:
    """Whether the working set holds the support with room to spare."""
    spare = index.size // 8 if index.size < problem.store.shape[1] else 0
    fits = jnp.sum(active.weights > 0) <= index.size - spare
    if _packs(problem):
        data, coordinate, _ = _sparse_axes(problem, index)
        fits &= jnp.sum(data.lengths(coordinate)) <= _room(data, index.size)
    return fits


def _sparse_axes(problem: Problem, index: Array) -> tuple[Sparse, Array, Array]:
    assert isinstance(problem.store, NumberedStore) and problem.model.sparse_data is not None
    return problem.model.sparse_data, *problem.store.numbering.axes(index)


def _region(problem: Problem, active: ActiveSet, index: Array) -> Region:
    model = problem.model
    if not _packs(problem):
        return DenseColumns(model, problem.store.images(model, active, index))
    data, coordinate, value = _sparse_axes(problem, index)
    return SparseColumns(model, data.packed_columns(coordinate, value, _room(data, index.size)))
