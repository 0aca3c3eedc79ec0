"""The fully corrective method: choose a working set, then optimise all its weights."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fwjax.active_set.base import ActiveSet
from fwjax.active_set.numbered import NumberedStore
from fwjax.cpu import one_by_one
from fwjax.methods.base import Method, Step, StepKind, View
from fwjax.methods.newton import Correction, correct
from fwjax.methods.regions import Axes, DenseColumns, Everything, Region, SparseColumns
from fwjax.numerics import epsilon, ratio, when
from fwjax.objectives.matrices import Sparse
from fwjax.objectives.models import QuadraticForm
from fwjax.problem import Problem

WORKING_ELEMENTS = 2**24  # how many numbers the images of a working set may take
LOOSE = 0.1  # how far an early step cuts the gap, before the working set has settled
MOST_PRODUCTS = 500  # with the Hessian, between two gradients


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
        store, iterate, scores = problem.store, view.iterate, view.gaps.scores
        capacity, cheap_columns = _capacity(problem), problem.model.cached
        whole = capacity == store.shape[1] and not _packs(problem)
        misled, hard = iterate.method_memory % 2 == 1, iterate.method_memory >= 2

        def on_everything(start: Correction, most_products: Any = MOST_PRODUCTS) -> Correction:
            assert isinstance(store, NumberedStore)
            region = Everything(problem.model, store, most_products)
            return correct(region, view, self.step, start, scores, _inner_tolerance(view, True))

        def on_working_set(start: Correction, index: Any) -> Correction:
            region = _region(problem, start.active, index)
            tolerance = _inner_tolerance(view, whole and not store.caches_oracle)
            held = start._replace(active=ActiveSet(start.active.weights[:, index]))
            done = correct(region, view, self.step, held, scores[:, index], tolerance)
            weights = done.active.weights
            if not whole:
                weights = jnp.zeros_like(scores).at[0, index].set(weights[0], unique_indices=True)
            return done._replace(active=start.active._replace(weights=weights))

        def on_either(start: Correction) -> Correction:
            # Without cheap columns a Gram matrix takes a product for each atom, so products come
            # first, until they have once cost more.
            fits = _has_room(problem, capacity, start.active)
            narrow, index = fits & (cheap_columns | hard), jnp.arange(capacity, dtype=jnp.int32)
            index = when(narrow, lambda _: _working_set(view, capacity), index)
            narrow &= _packs_fit(problem, index)
            budget = jnp.where(fits & (not cheap_columns), capacity, MOST_PRODUCTS)
            start = when(narrow, lambda old: on_working_set(old, index), start)
            return when(~narrow, lambda old: on_everything(old, budget), start)

        zero = jnp.zeros_like(view.value)
        done = Correction(iterate.active, iterate.image, zero, iterate.rule_memory, misled, ~hard)
        if whole and problem.model.quadratic:  # so that a batch can share one Gram matrix
            done = on_working_set(done, slice(None))
        else:
            on_all = functools.partial(on_working_set, index=slice(None)) if whole else on_either
            done = one_by_one(on_all)(done) if capacity else on_everything(done)

        moved = iterate._replace(
            active=done.active,
            image=done.image if problem.model.cached else store.point(done.active),
            drift=zero,  # the image was computed anew from the weights
            rule_memory=done.rule_memory,
            method_memory=zero + done.misled + 2 * (hard | ~done.finished),
        )
        return Step(moved, done.size, jnp.int32(StepKind.CORRECTIVE))


def _inner_tolerance(view: View, complete: bool) -> Array:
    """The gap to aim for. It is loose while atoms outside the region may still matter."""
    gap = view.gaps.frank_wolfe
    early = (gap > LOOSE * view.reference) & (not complete)
    tolerance = jnp.where(early, LOOSE * gap, 16 * epsilon(gap) * gap)
    if view.threshold is not None:
        tolerance = jnp.minimum(tolerance, view.threshold)
    tolerance = jnp.maximum(tolerance, jnp.minimum(view.tolerance, gap) / 2)
    return jnp.where(view.live, tolerance, jnp.inf)


def _packs(problem: Problem) -> bool:
    """Whether the working set is a choice of sparse columns."""
    store = problem.store
    on_axes = isinstance(store, NumberedStore) and store.numbering.on_axes
    return on_axes and problem.model.sparse_data is not None


def _reads_matrix(problem: Problem) -> bool:
    """Whether the working set's Hessian is a choice of entries of a quadratic form."""
    store = problem.store
    on_axes = isinstance(store, NumberedStore) and store.numbering.on_axes
    return on_axes and isinstance(problem.model, QuadraticForm)


def _capacity(problem: Problem) -> int:
    """The size of the working set, or 0 to do without one."""
    store, (blocks, size) = problem.store, problem.store.shape
    if not isinstance(store, NumberedStore):
        return size
    if blocks > 1 or store.numbering.stores_point:
        return 0
    if _packs(problem):
        return min(size, max(size // 64, 256))
    if _reads_matrix(problem) and size <= 256:
        return size
    # A Gram matrix of about √n atoms costs a few passes over the data.
    wanted = max(96, min(96 + math.isqrt(problem.layout.size), problem.image_size // 2))
    wanted -= wanted % 16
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


def _has_room(problem: Problem, capacity: int, active: ActiveSet) -> Array:
    """Whether the working set holds the support with room to spare."""
    spare = capacity // 32 if capacity < problem.store.shape[1] else 0
    return jnp.sum(active.weights > 0, dtype=jnp.float32) <= capacity - spare


def _packs_fit(problem: Problem, index: Array) -> Array | bool:
    if not _packs(problem):
        return True
    data, coordinate, _ = _sparse_axes(problem, index)
    return jnp.sum(data.lengths(coordinate)) <= _room(data, index.size)


def _sparse_axes(problem: Problem, index: Array) -> tuple[Sparse, Array, Array]:
    assert isinstance(problem.store, NumberedStore) and problem.model.sparse_data is not None
    return problem.model.sparse_data, *problem.store.numbering.axes(index)


def _region(problem: Problem, active: ActiveSet, index: Any) -> Region:
    model, store = problem.model, problem.store
    index = jnp.arange(store.shape[1], dtype=jnp.int32) if isinstance(index, slice) else index
    if not _packs(problem):
        images = store.images(model, active, index)
        if _reads_matrix(problem):
            assert isinstance(store, NumberedStore)
            return Axes(model, images, *store.numbering.axes(index))
        return DenseColumns(model, images)
    data, coordinate, value = _sparse_axes(problem, index)
    return SparseColumns(model, data.packed_columns(coordinate, value, _room(data, index.size)))
