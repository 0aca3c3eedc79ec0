"""Bounds and a few two-sided rows, on the device: the set that polyhedral sets are stacked into."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from fwjax._support.module import PyTree, static
from fwjax.sets.algorithms.implied_bounds import implied_bounds
from fwjax.sets.array_set import ArraySet
from fwjax.sets.base import Projection
from fwjax.sets.polyhedron import Part, Polyhedron
from fwjax.sets.standard_form import StandardForm


def with_implied_bounds(stated: Polyhedron) -> Polyhedron:
    """The same set, with a finite bound wherever the rows imply one."""
    if not len(stated.rows):
        return stated
    form, count = StandardForm.of(stated), len(stated.lower)
    lower, upper = implied_bounds(form.rows, form.totals, (form.lower, form.upper))
    lower, upper = jnp.fmax(lower[:count], stated.lower), jnp.fmin(upper[:count], stated.upper)
    return dataclasses.replace(stated, lower=lower, upper=upper)


class Rows(ArraySet):
    """A `Polyhedron` whose variables are x itself. Only the default method works on it."""

    lower: Array
    upper: Array
    rows: Array
    totals: Array
    widths: Array
    may_be_open: bool = static()

    def _stated(self) -> Polyhedron:
        fields = self.lower, self.upper, self.rows, self.totals, self.widths
        return Polyhedron(*fields, (Part(self.lower.size),), self.may_be_open)

    def _polyhedron(self, like: PyTree) -> Polyhedron:
        return with_implied_bounds(self._stated()) if self.may_be_open else self._stated()

    def _projection(self, like: PyTree) -> Projection:
        return super()._projection(like)._replace(on_host=True)  # so it knows no start

    def _lmo(self, direction: Array) -> Array:
        form = StandardForm.of(self._stated())
        here = form.position(jnp.zeros_like(direction))
        return form.moved(here, form.best_shift(here, form.padded(direction)).point)

    def _contains(self, x: Array) -> Array:
        is_within = jnp.all((x >= self.lower) & (x <= self.upper))
        return is_within & StandardForm.of(self._stated()).meets_rows(x)
