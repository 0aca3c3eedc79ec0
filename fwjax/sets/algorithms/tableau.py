"""The simplex tableau of rows C w = d, whose last columns are those of the identity.

A basis is one variable for each row. The tableau is B⁻¹C, where B holds the basic columns. Its
column j says by how much the basic variables fall if variable j rises by one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.control import loop, when
from fwjax._support.numerics import argmin, dot, epsilon, feasibility_tol, safe_divide

MAX_UNROLLED = 8  # so many rows are combined inside the kernel that uses them, with no product
MIN_GAIN = 4  # a variable enters the basis if it is so many times better than the one it replaces
AT_BOUND = 1e-12  # the factor by which a variable at a bound is less welcome in the basis

FEW_ROWS = 64  # so many rows count as few, however many variables there are
MAX_TABLEAU = 2**18  # more rows do if their tableau has at most this many entries


def are_few(rows: int, variables: int) -> bool:
    """Whether a dense tableau is the fastest way to treat so many rows."""
    return rows <= FEW_ROWS or rows * (rows + variables) <= MAX_TABLEAU


class Tableau(NamedTuple):
    entries: Array
    basis: Array  # the index of each row's basic variable

    @classmethod
    def of_slacks(cls, rows: Array) -> "Tableau":
        count, size = rows.shape
        return cls(rows, jnp.arange(size - count, size, dtype=jnp.uint32))

    @property
    def inverse(self) -> Array:
        """B⁻¹."""
        count, size = self.entries.shape
        return self.entries[:, size - count :]

    @property
    def is_basic(self) -> Array:
        return jnp.any(self.basis[:, None] == lax.iota(jnp.uint32, self.entries.shape[1]), axis=0)

    def of_basis(self, values: Array) -> Array:
        """The entries, or rows, of `values` that belong to the basic variables."""
        return values.at[self.basis].get(mode="promise_in_bounds")

    def combined(self, factors: Array, row_of: Callable[[Any], Array]) -> Array:
        """Σ factors[i] · row_of(i) over the tableau's rows. `row_of` also takes a slice of all."""
        if len(factors) > MAX_UNROLLED:
            return dot(factors, row_of(slice(None)))
        return sum(
            (factors[i] * row_of(i) for i in range(len(factors))), jnp.zeros((), factors.dtype)
        )

    def reduced(self, costs: Array) -> Array:
        """The cost of raising each variable while the basic ones keep the rows satisfied."""
        return costs - self.combined(self.of_basis(costs), lambda i: self.entries[i])

    def completed(self, move: Array) -> Array:
        """A `move` of the variables that are not basic, with the basic ones following."""
        if not len(self.basis):
            return move
        return move.at[self.basis].set(-dot(self.entries, move), mode="promise_in_bounds")

    def pivoted(self, row: Array, column: Array) -> "Tableau":
        """The tableau in which variable `column` is the basic one of `row`."""
        entries, is_row = self.entries, lax.iota(row.dtype, len(self.basis)) == row
        pivot_row = entries[row] / entries[row, column]
        pivot_row = jnp.where(lax.iota(column.dtype, len(pivot_row)) == column, 1, pivot_row)
        others = entries - entries[:, column, None] * pivot_row
        # What is left of a cancellation is rounding error, and must never become a pivot.
        others = jnp.where(abs(others) > feasibility_tol(entries) * abs(entries), others, 0)
        return Tableau(
            jnp.where(is_row[:, None], pivot_row, others),
            jnp.where(is_row, column.astype(jnp.uint32), self.basis),
        )


class _Exchange(NamedTuple):
    tableau: Tableau
    pivots: Array
    running: Array


def with_best_basis(tableau: Tableau, scales: Array, below: Array, above: Array) -> Tableau:
    """A basis of variables that can move both ways, and that have the largest `scales`.

    `below` and `above` are their distances to the bounds. Measured in those scales, the entries of
    the tableau are then small, so the basic variables magnify no error. See Goreinov et al., "How
    to Find a Good Submatrix".
    """
    count, size = tableau.entries.shape
    if not count:
        return tableau
    merit = jnp.clip(safe_divide(scales, jnp.max(scales), 1), AT_BOUND, 1)
    merit *= jnp.where((below > 0) & (above > 0), 1, jnp.where(below + above > 0, AT_BOUND, 0))

    def exchange(last: _Exchange) -> _Exchange:
        sizes = abs(last.tableau.entries)
        is_stable = sizes >= epsilon(sizes) ** 0.5 * jnp.max(sizes, axis=1, keepdims=True)
        offers = jnp.where(is_stable, sizes * merit, 0)
        gains = jnp.max(offers, axis=1) / (last.tableau.of_basis(merit) + AT_BOUND**2 / 1e6)
        row = argmin(-gains)
        column, running = argmin(-offers[row]), (gains[row] > MIN_GAIN) & (last.pivots < 4 * count)
        tableau = when(running, lambda old: old.pivoted(row, column), last.tableau)
        return _Exchange(tableau, last.pivots + 1, running)

    start = _Exchange(tableau, jnp.int32(0), jnp.bool_(True))
    return loop(lambda state: state.running, exchange, start).tableau
