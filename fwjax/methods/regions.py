"""The atoms that a corrective step optimises over: a small working set, or all of them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fwjax.active_set.base import ActiveSet, shifted
from fwjax.active_set.numbered import NumberedStore
from fwjax.methods.hessians import Gram, Hessian, Products
from fwjax.numerics import dot
from fwjax.objectives.models import Image, Model
from fwjax.sparse import SparseMatrix


class Region:
    """f as a function of some weights."""

    model: Model
    most_newton_steps = 12

    def change(self, active: ActiveSet, shift: Array) -> Image:
        """How the image moves when the weights move by `shift`."""
        raise NotImplementedError

    def image(self, active: ActiveSet) -> Image:
        return self.change(active, active.weights)

    def moved(self, active: ActiveSet, shift: Array, size: Array) -> ActiveSet:
        return ActiveSet(shifted(active.weights, shift, size))

    def scores(self, dual: Array) -> Array:
        raise NotImplementedError

    def hessian(self, active: ActiveSet, image: Image, unit: Array) -> Hessian:
        """The Hessian in the weights, divided by `unit`."""
        raise NotImplementedError

    def _products(self, active: ActiveSet, image: Image, unit: Array) -> Callable:
        curvature = self.model.curvature(image)
        return lambda shift: self.scores(curvature(self.change(active, shift))) / unit


class DenseColumns(Region):
    """A working set whose images are stacked in an array."""

    def __init__(self, model: Model, images: Image) -> None:
        self.model, self.images = model, images

    def change(self, active: ActiveSet, shift: Array) -> Image:
        return jax.tree.map(lambda rows: dot(shift[0], rows), self.images)

    def scores(self, dual: Array) -> Array:
        return dot(self.model.primal(self.images), dual)[None]

    def hessian(self, active: ActiveSet, image: Image, unit: Array) -> Hessian:
        # Measured from x, atoms that lie close together but far from zero keep their digits.
        return Gram(self.model.gram(image, jax.tree.map(jnp.subtract, self.images, image)) / unit)


class SparseColumns(Region):
    """A working set whose images are the columns of a sparse matrix."""

    def __init__(self, model: Model, columns: SparseMatrix) -> None:
        self.model, self.columns = model, columns

    def change(self, active: ActiveSet, shift: Array) -> Array:
        return self.columns @ shift[0]

    def scores(self, dual: Array) -> Array:
        return (dual @ self.columns)[None]

    def hessian(self, active: ActiveSet, image: Array, unit: Array) -> Hessian:
        weights = abs(self.model.curvature(image)(jnp.ones_like(image)))
        diagonal = weights @ self.columns._replace(values=self.columns.values**2)
        return Products(self._products(active, image, unit), diagonal[None])


class Everything(Region):
    """All the numbered vertices. Each product with the Hessian makes two passes over the data."""

    most_newton_steps = 1  # the driver's next gradient would be the first part of a second

    def __init__(self, model: Model, store: NumberedStore) -> None:
        self.model, self.store = model, store

    def change(self, active: ActiveSet, shift: Array) -> Image:
        return self.model.lift(self.store.displacement(active, shift))

    def image(self, active: ActiveSet) -> Image:
        return self.model.lift(self.store.point(active))

    def moved(self, active: ActiveSet, shift: Array, size: Array) -> ActiveSet:
        return self.store.moved(active, shift, size)

    def scores(self, dual: Array) -> Array:
        return self.store.numbering.scores(self.model.gradient(dual))

    def hessian(self, active: ActiveSet, image: Image, unit: Array) -> Hessian:
        layout, diagonal = self.store.layout, self.model.diagonal(image)
        if diagonal is None:
            diagonal = jnp.ones(layout.size, layout.dtype)
        curvatures = self.store.numbering.curvatures(abs(diagonal))
        return Products(self._products(active, image, unit), curvatures)
