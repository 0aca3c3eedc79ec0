"""Weights over all the vertices of a set that can number them."""

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.layout import Layout
from fwjax._support.numerics import argmin
from fwjax.active_set.base import ActiveSet, OracleResult, Store, one_hot, shifted
from fwjax.objectives.images import Image
from fwjax.objectives.models import Model
from fwjax.sets.base import Query
from fwjax.sets.numbering import Numbering


class NumberedStore(Store):
    """Every vertex has a weight, so the oracle is an argmin over their scores."""

    numbering: Numbering

    def __init__(self, numbering: Numbering, layout: Layout) -> None:
        self.numbering, self.layout = numbering, layout
        self.shape = numbering.shape

    def from_point(self, x: Array) -> tuple[ActiveSet, Array]:
        weights, feasible = self.numbering.decompose(x)
        weights = weights.astype(x.dtype)
        point = self.numbering.snap(x, weights) if self.numbering.stores_point else None
        return ActiveSet(weights, point), feasible

    def scores(self, active: ActiveSet, gradient: Array) -> Array:
        return self.numbering.scores(gradient)

    def call_oracle(self, active: ActiveSet, gradient: Array, query: Query) -> OracleResult:
        scores = self.scores(active, gradient)
        return OracleResult(
            active, scores, argmin(scores), jnp.zeros((), scores.dtype), jnp.bool_(True)
        )

    def best_point(self, active: ActiveSet, costs: Array, query: Query) -> tuple[Array, Array]:
        result = self.call_oracle(active, costs, query)
        return self.point(self.at_vertex(active, result.vertex)), result.error

    def answer(self, active: ActiveSet, best: Array) -> Array:
        return self.numbering.combine(one_hot(best, active.weights))

    def point(self, active: ActiveSet) -> Array:
        return self.numbering.combine(active.weights) if active.point is None else active.point

    def displacement(self, active: ActiveSet, shift: Array) -> Array:
        return self.numbering.displacement(shift)

    def images(self, model: Model, active: ActiveSet, index: Array) -> Image:
        if self.numbering.on_axes:
            coordinate, value = self.numbering.axes(index)
            return model.images_of_axes(
                coordinate, value.astype(self.layout.dtype), self.layout.size
            )
        return jax.vmap(model.image_of)(self.numbering.vertices(index))

    def moved(self, active: ActiveSet, shift: Array, size: Array) -> ActiveSet:
        if active.point is None:
            return super().moved(active, shift, size)
        x = active.point + size * self.displacement(active, shift)
        return self.from_point(self.numbering.snap(x, shifted(active.weights, shift, size)))[0]

    def without_opposites(self, active: ActiveSet) -> tuple[ActiveSet, Array | bool]:
        """The same x with no weight on two opposite vertices at once, and whether there was any.

        Such weights cancel, which costs x its digits.
        """
        weights = self.numbering.without_opposites(active.weights)
        if weights is active.weights:
            return active, False
        return active._replace(weights=weights), jnp.any(weights != active.weights)

    def at_vertex(self, active: ActiveSet, index: Array) -> ActiveSet:
        weights = one_hot(index, active.weights)
        return ActiveSet(weights, None if active.point is None else self.numbering.combine(weights))
