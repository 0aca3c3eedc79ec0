"""The atoms that a corrective step optimises over: a small working set, or all of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.numerics import dot, norm
from fwjax._support.sparse import SparseMatrix
from fwjax.active_set.base import ActiveSet, shifted
from fwjax.active_set.numbered import NumberedStore
from fwjax.methods.base import Gaps
from fwjax.methods.corrective.gram import minimise_gram
from fwjax.methods.corrective.inner_tolerance import InnerTolerance
from fwjax.methods.corrective.matrix_free import minimise_products
from fwjax.objectives.images import Image, loss_input
from fwjax.objectives.models import Model

MOST_PRODUCTS = 500  # for one Newton step
ROUGH_CUT = 1e-5  # how far a search in float32 can cut the gap ...
ROUGH_ERROR = 1e-4  # ... if its step's image is off by no more than this


class Subproblem:
    """f as a function of some weights."""

    model: Model
    most_newton_steps = 12
    most_products: Array | int = MOST_PRODUCTS

    def change(self, active: ActiveSet, shift: Array) -> Image:
        """How the image moves when the weights move by `shift`."""
        raise NotImplementedError

    def image(self, active: ActiveSet) -> Image:
        return self.change(active, active.weights)

    def moved(self, active: ActiveSet, shift: Array, size: Any) -> ActiveSet:
        return ActiveSet(shifted(active.weights, shift, size))

    def scores(self, loss_grad: Array) -> Array:
        raise NotImplementedError

    def hessian(self, image: Image) -> Array:
        """What `newton` needs of the Hessian in the weights: here, its diagonal."""
        raise NotImplementedError

    def newton(
        self, hessian: Array, active: ActiveSet, image: Image, gaps: Gaps, aim: InnerTolerance
    ) -> tuple[Array, Array]:
        """The shift that minimises f's quadratic model, and whether that search finished."""
        times, unit = self.product(active, image), gaps.strong  # the unit keeps squares in range
        aim = jax.tree.map(lambda gap: gap / unit, aim)
        problem = hessian / unit, active.weights, gaps.scores / unit, aim
        return minimise_products(lambda shift: times(shift) / unit, *problem, self.most_products)

    def product(self, active: ActiveSet, image: Image) -> Callable[[Array], Array]:
        """The map from a shift to its product with the Hessian in the weights."""
        curvature = self.model.hessian(image).hvp
        return lambda shift: self.scores(curvature(self.change(active, shift)))


class WithGram(Subproblem):
    """A region of one block, whose `hessian` is the whole matrix."""

    def newton(
        self, hessian: Array, active: ActiveSet, image: Image, gaps: Gaps, aim: InnerTolerance
    ) -> tuple[Array, Array]:
        shift = minimise_gram(hessian, active.weights[0], gaps.scores[0], aim)
        return shift[None], jnp.bool_(True)


class DenseColumns(WithGram):
    """A working set whose images are stacked in an array."""

    def __init__(self, model: Model, images: Image, around_origin: bool) -> None:
        self.model, self.images, self.around_origin = model, images, around_origin

    def change(self, active: ActiveSet, shift: Array) -> Image:
        return jax.tree.map(lambda rows: dot(shift[0], rows), self.images)

    def scores(self, loss_grad: Array) -> Array:
        return dot(loss_input(self.images), loss_grad)[None]

    def hessian(self, image: Image) -> Array:
        if self.around_origin:
            return self.model.hessian(image).gram(self.images)
        # Measured from x, atoms that lie close together but far from zero keep their digits.
        return self.model.hessian(image).gram(jax.tree.map(jnp.subtract, self.images, image))


class SparseColumns(Subproblem):
    """A working set whose images are the columns of a sparse matrix."""

    def __init__(self, model: Model, columns: SparseMatrix) -> None:
        self.model, self.columns = model, columns

    def change(self, active: ActiveSet, shift: Array) -> Array:
        return self.columns @ shift[0]

    def scores(self, loss_grad: Array) -> Array:
        return (loss_grad @ self.columns)[None]

    def hessian(self, image: Array) -> Array:
        weights = abs(self.model.hessian(image).hvp(jnp.ones_like(image)))
        return (weights @ self.columns._replace(values=self.columns.values**2))[None]


class MatrixFree(Subproblem):
    """All the numbered vertices. Each product with the Hessian makes two passes over the data."""

    most_newton_steps = 1  # the driver's next gradient would be the first part of a second

    def __init__(self, model: Model, store: NumberedStore, budget: Any = MOST_PRODUCTS) -> None:
        self.model, self.store, self.most_products = model, store, budget

    def change(self, active: ActiveSet, shift: Array) -> Image:
        return self.model.image_of(self.store.displacement(active, shift), exact=False)

    def image(self, active: ActiveSet) -> Image:
        return self.model.image_of(self.store.point(active))

    def moved(self, active: ActiveSet, shift: Array, size: Any) -> ActiveSet:
        return self.store.moved(active, shift, size)

    def scores(self, loss_grad: Array) -> Array:
        return self.store.numbering.scores(self.model.gradient(loss_grad))

    def hessian(self, image: Image) -> Array:
        return self.store.numbering.curvatures(abs(self.model.hessian(image).diagonal()))


class MixedPrecision(MatrixFree):
    """The same, searched with a float32 copy of the data while `trusted`: half the bytes to read.

    Gradients and images stay exact, so the next step mends this one's error. Data that float32
    cannot hold gets no step, and a search that is reported unfinished, which ends the trust.
    """

    def __init__(
        self, model: Model, rounded: Model, store: NumberedStore, budget: Any, trusted: Array
    ) -> None:
        super().__init__(model, store, budget)
        self.rough, self.trusted = MatrixFree(rounded, store), trusted

    def product(self, active: ActiveSet, image: Image) -> Callable[[Array], Array]:
        rough, exact = self.rough.product(active, image), super().product(active, image)
        return lambda shift: when(~self.trusted, exact, when(self.trusted, rough, shift))

    def newton(
        self, hessian: Array, active: ActiveSet, image: Image, gaps: Gaps, aim: InnerTolerance
    ) -> tuple[Array, Array]:
        floor = jnp.where(self.trusted, ROUGH_CUT * gaps.frank_wolfe, 0)
        aim = jax.tree.map(lambda gap: jnp.maximum(gap, floor), aim)
        shift, finished = super().newton(hessian, active, image, gaps, aim)

        def is_sound(_: Array) -> Array:
            change = self.change(active, shift)
            error = norm(self.rough.change(active, shift) - change)
            curvature = jnp.sum(change * self.model.hessian(image).hvp(change))
            falls = jnp.sum(shift * gaps.scores) + curvature / 2 < 0
            return falls & (error <= ROUGH_ERROR * norm(change))

        sound = when(self.trusted, is_sound, jnp.bool_(True))
        return jnp.where(sound, shift, 0), finished & sound


class SmallQuadratic(WithGram, MatrixFree):
    """All the vertices of one block, under a Hessian that is at hand. A batch can share theirs."""

    @staticmethod
    def suits(model: Model, store: NumberedStore) -> bool:
        return store.numbering.on_axes and model.facts.small_hessian is not None

    def hessian(self, image: Image) -> Array:
        def scores(row: Array) -> Array:
            return self.store.numbering.scores(row)[0]

        assert self.model.facts.small_hessian is not None
        return jax.vmap(scores, 1, 1)(jax.vmap(scores)(self.model.facts.small_hessian))
