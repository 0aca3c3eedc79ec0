"""f as a function of the weights of some atoms: those of a working set, or all of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.numerics import argmin, dot, epsilon, norm
from fwjax._support.sparse import SparseMatrix
from fwjax.active_set.base import ActiveSet, shifted
from fwjax.active_set.numbered import NumberedStore
from fwjax.methods.corrective.constraints import Simplices
from fwjax.methods.corrective.gram import minimise_with_gram
from fwjax.methods.corrective.inner_tolerance import InnerTolerance
from fwjax.methods.corrective.matrix_free import minimise_matrix_free
from fwjax.methods.corrective.square_root import minimise_with_root, square_root
from fwjax.methods.gaps import Gaps
from fwjax.objectives.images import Image, along, loss_input
from fwjax.objectives.matrices import Dense
from fwjax.objectives.models import Model
from fwjax.objectives.quadratic import MAX_SYMMETRISED
from fwjax.problem import Problem

MAX_PRODUCTS = 500  # with the Hessian, for one Newton step
MAX_SHARED = 2**24  # entries of the data, which `gram_of_vertices` copies
GRAM_MARGIN = 64  # a curvature must be so many times its rounding error to be trusted
FLOAT32_REDUCTION = 1e-5  # a Newton solve with float32 data can reduce the gap to this share
MAX_FLOAT32_ERROR = 1e-4  # its step is used only if the step's image is this accurate


class Subproblem:
    """f as a function of some weights. A `shift` is a change of those weights."""

    model: Model
    max_newton_steps = 12
    max_products: Array | int = MAX_PRODUCTS
    center_image: Image | None = None  # of the point from which the atoms are measured, if not 0

    def change(self, active: ActiveSet, shift: Array) -> Image:
        """How the image moves when the weights move by `shift`."""
        raise NotImplementedError

    def scores(self, loss_grad: Array) -> Array:
        """The gradient of f in the weights."""
        raise NotImplementedError

    def hessian(self, image: Image) -> Array:
        """What `newton_shift` needs of the Hessian in the weights: here, its diagonal."""
        raise NotImplementedError

    def image(self, active: ActiveSet) -> Image:
        offset = self.change(active, active.weights)
        return offset if self.center_image is None else along(self.center_image, 1, offset)

    def moved(self, active: ActiveSet, shift: Array, size: Any) -> ActiveSet:
        return ActiveSet(shifted(active.weights, shift, size))

    def newton_shift(
        self, hessian: Array, active: ActiveSet, image: Image, gaps: Gaps, tolerance: InnerTolerance
    ) -> tuple[Array, Array]:
        """The shift that minimises the quadratic model of f, and whether the products sufficed."""
        # In units of the strong Wolfe gap, the squares of slopes neither overflow nor vanish.
        hvp, unit = self.hvp(active, image), gaps.strong
        return minimise_matrix_free(
            lambda shift: hvp(shift) / unit,
            hessian / unit,
            Simplices(active.weights),
            gaps.scores / unit,
            jax.tree.map(lambda gap: gap / unit, tolerance),
            self.max_products,
        )

    def hvp(self, active: ActiveSet, image: Image) -> Callable[[Array], Array]:
        """The map from a shift to its product with the Hessian in the weights."""
        hessian = self.model.hessian(image)
        return lambda shift: self.scores(hessian.hvp(self.change(active, shift)))


class WithGram(Subproblem):
    """A subproblem of one block, whose `hessian` is the whole matrix: the atoms' Gram matrix."""

    def newton_shift(
        self, hessian: Array, active: ActiveSet, image: Image, gaps: Gaps, tolerance: InnerTolerance
    ) -> tuple[Array, Array]:
        shift = minimise_with_gram(hessian, active.weights[0], gaps.scores[0], tolerance)
        return shift[None], jnp.bool_(True)


class DenseColumns(WithGram):
    """A working set whose images are stacked in an array."""

    def __init__(
        self, model: Model, images: Image, has_origin: bool, center_image: Image | None
    ) -> None:
        self.model, self.images, self.has_origin = model, images, has_origin
        self.center_image = center_image

    def change(self, active: ActiveSet, shift: Array) -> Image:
        return jax.tree.map(lambda rows: dot(shift[0], rows), self.images)

    def scores(self, loss_grad: Array) -> Array:
        return dot(loss_input(self.images), loss_grad)[None]

    def hessian(self, image: Image) -> Array:
        if self.has_origin:
            return self.model.hessian(image).gram(self.images)
        # Shifts sum to zero, so the atoms may be measured from x. That keeps the digits of atoms
        # that lie close together but far from the origin.
        return self.model.hessian(image).gram(jax.tree.map(jnp.subtract, self.images, image))


class RefinedColumns(DenseColumns):
    """A working set whose step is solved again from a square root if rounding has spoilt it."""

    def __init__(self, model: Model, images: Image, center: Image | None, is_idle: Array) -> None:
        super().__init__(model, images, has_origin=False, center_image=center)
        self.is_idle = is_idle  # the last step has made no progress

    def newton_shift(
        self, hessian: Array, active: ActiveSet, image: Image, gaps: Gaps, tolerance: InnerTolerance
    ) -> tuple[Array, Array]:
        shift, within_budget = super().newton_shift(hessian, active, image, gaps, tolerance)
        exact = self.model.hessian(image)
        # The Gram matrix was of no use if its rounding error is a large part of the curvature.
        error = epsilon(shift) * dot(abs(jnp.diagonal(hessian)), shift[0] ** 2)
        is_lost = ~(exact.curvature(self.change(active, shift)) >= GRAM_MARGIN * error)
        is_lost |= self.is_idle
        is_lost &= tolerance.required < jnp.inf  # it is infinite once a run has ended

        def from_square_root(shift: Array) -> Array:
            edges = jax.tree.map(jnp.subtract, self.images, image)
            root = square_root(lambda rest: exact.gram(self._renewed(rest)), edges, hessian)
            wanted = jnp.where(is_lost, tolerance.required, jnp.inf)
            better = minimise_with_root(root, active.weights[0], gaps.scores[0], wanted)
            is_usable = jnp.isfinite(root).all() & jnp.isfinite(better).all()
            return jnp.where(is_usable, better[None], shift)

        return when(is_lost, from_square_root, shift), within_budget

    def _renewed(self, images: Image) -> Image:
        """`images`, which are combinations of the atoms', as accurate as they can be."""
        return images


class QuadraticOnHull(RefinedColumns):
    """Where the points cancel, a sum of their products with Q loses the digits of the sum's own."""

    def change(self, active: ActiveSet, shift: Array) -> Image:
        return self.model.image_of(dot(shift[0], loss_input(self.images)))

    def _renewed(self, images: Image) -> Image:
        return jax.vmap(self.model.image_of)(loss_input(images))


class SparseColumns(Subproblem):
    """A working set whose images are the columns of a sparse matrix."""

    def __init__(self, model: Model, columns: SparseMatrix, center_image: Image | None) -> None:
        self.model, self.columns, self.center_image = model, columns, center_image

    def change(self, active: ActiveSet, shift: Array) -> Array:
        return self.columns @ shift[0]

    def scores(self, loss_grad: Array) -> Array:
        return (loss_grad @ self.columns)[None]

    def hessian(self, image: Array) -> Array:
        row_weights = self.model.hessian(image).row_weights(image)
        return (row_weights @ self.columns._replace(values=self.columns.values**2))[None]


class MatrixFree(Subproblem):
    """All the numbered vertices. Each product with the Hessian makes two passes over the data."""

    # A second Newton step would begin with a full gradient. The solver's next step computes that.
    max_newton_steps = 1

    def __init__(self, model: Model, store: NumberedStore, budget: Any = MAX_PRODUCTS) -> None:
        self.model, self.store, self.max_products = model, store, budget

    def change(self, active: ActiveSet, shift: Array) -> Image:
        return self.model.image_of(self.store.displacement(active, shift), exact=False)

    def scores(self, loss_grad: Array) -> Array:
        return self.store.numbering.scores(self.model.gradient(loss_grad))

    def hessian(self, image: Image) -> Array:
        return self.store.numbering.curvatures(abs(self.model.hessian(image).diagonal()))

    def image(self, active: ActiveSet) -> Image:
        return self.model.image_of(self.store.point(active))

    def moved(self, active: ActiveSet, shift: Array, size: Any) -> ActiveSet:
        return self.store.moved(active, shift, size)


class MixedPrecision(MatrixFree):
    """`MatrixFree`, with Hessian products from a float32 copy of the data: half the bytes to read.

    Gradients and images stay in float64, so the next step corrects this one's error, as in
    iterative refinement. If float32 cannot hold the data, the step is zero and the solve is
    reported as out of budget. From then on `use_float32` is false.
    """

    def __init__(
        self, model: Model, in_float32: Model, store: NumberedStore, budget: Any, use_float32: Array
    ) -> None:
        super().__init__(model, store, budget)
        self.in_float32, self.use_float32 = MatrixFree(in_float32, store), use_float32

    def hvp(self, active: ActiveSet, image: Image) -> Callable[[Array], Array]:
        fast, exact = self.in_float32.hvp(active, image), super().hvp(active, image)
        return lambda shift: when(~self.use_float32, exact, when(self.use_float32, fast, shift))

    def newton_shift(
        self, hessian: Array, active: ActiveSet, image: Image, gaps: Gaps, tolerance: InnerTolerance
    ) -> tuple[Array, Array]:
        floor = jnp.where(self.use_float32, FLOAT32_REDUCTION * gaps.frank_wolfe, 0)
        tolerance = jax.tree.map(lambda gap: jnp.maximum(gap, floor), tolerance)
        shift, within_budget = super().newton_shift(hessian, active, image, gaps, tolerance)

        def check_in_float64(_: Array) -> Array:
            change = self.change(active, shift)
            error = norm(self.in_float32.change(active, shift) - change)
            curvature = self.model.hessian(image).curvature(change)
            descends = jnp.sum(shift * gaps.scores) + curvature / 2 < 0
            return descends & (error <= MAX_FLOAT32_ERROR * norm(change))

        usable = when(self.use_float32, check_in_float64, jnp.bool_(True))
        return jnp.where(usable, shift, 0), within_budget & usable


class KnownGram(WithGram, MatrixFree):
    """All the vertices of one block, for a quadratic f. Their Gram matrix does not depend on x."""

    def __init__(self, model: Model, store: NumberedStore, gram: Array) -> None:
        super().__init__(model, store)
        self.gram = gram

    def hessian(self, image: Image) -> Array:
        return self.gram


def gram_of_vertices(problem: Problem) -> Array | None:
    """That matrix, if the vertices lie on a few axes and f is a quadratic in dense data."""
    model, numbering, size = problem.model, problem.store.numbering, problem.layout.size
    if numbering is None or not (numbering.on_axes and model.facts.quadratic):
        return None

    def scores(row: Array) -> Array:
        return numbering.scores(row)[0]

    hessian = model.facts.small_hessian
    if hessian is None:
        is_small = size <= MAX_SYMMETRISED and size * problem.image_size <= MAX_SHARED
        if not (isinstance(model.facts.matrix, Dense) and is_small):
            return None
        columns, of_loss = model.facts.matrix.whole().T, model.hessian(problem.zero_image())
        if not numbering.has_origin:
            # Shifts sum to zero, so the columns may be measured from the shortest. That keeps the
            # digits of columns that lie close together but far from the origin.
            columns -= columns[argmin(of_loss.diagonal())]
        hessian = of_loss.gram(columns)
    return jax.vmap(scores, 1, 1)(jax.vmap(scores)(hessian))
