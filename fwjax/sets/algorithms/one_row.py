"""A linear program over finite bounds and one row, which is a continuous knapsack problem.

A variable's price is its cost for each unit that it adds to the row. The cheapest variables add all
that they can, the dearest as little as they can, and a marginal one makes up the total. So the
row's multiplier is a weighted quantile of the prices.

Each sum here is taken afresh over the terms of one vertex. A running sum of the variables' widths
would lose its digits to a loose bound, even one that the answer does not touch.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.control import loop
from fwjax._support.numerics import argmin, epsilon, feasibility_tol
from fwjax._support.platforms import by_platform
from fwjax._support.sparse import take

SHUFFLE = np.uint32(0x9E3779B1)  # its multiples modulo 2³² spread evenly, as the golden ratio's do
UNSHUFFLE = np.uint32(pow(int(SHUFFLE), -1, 2**32))


class Knapsack(NamedTuple):
    prices: Array
    least: Array  # that each variable can add to the row
    most: Array
    total: Array

    @property
    def indices(self) -> Array:
        return lax.iota(jnp.int32, len(self.prices))

    @property
    def can_move(self) -> Array:
        return self.least < self.most

    def sides(self, marginal: Array) -> tuple[Array, Array]:
        """Which variables are cheaper than this one, and which dearer; the index breaks ties."""
        price = take(self.prices, marginal)
        is_cheaper = (self.prices < price) | ((self.prices == price) & (self.indices < marginal))
        return is_cheaper, ~is_cheaper & (self.indices != marginal)

    def terms(self, marginal: Array) -> Array:
        """What each of the others adds to the row, if this variable is the marginal one."""
        is_cheaper, is_dearer = self.sides(marginal)
        return jnp.where(is_cheaper, self.most, jnp.where(is_dearer, self.least, 0))

    def excess(self, marginal: Array, remainder: Array) -> Array:
        """By how much `remainder` lies beyond what this variable can add."""
        low, high = take(self.least, marginal), take(self.most, marginal)
        return remainder - jnp.clip(remainder, low, high)

    def marginal(self) -> Array:
        """The variable that can make up the total, or comes nearest; the last if none can move."""
        # XLA sorts slowly on CPUs, and each turn of a loop costs an accelerator a wait.
        return by_platform(cpu=lambda: _by_selection(self), accelerator=lambda: _by_sorting(self))


class _Selection(NamedTuple):
    lots: Array  # of the candidates, and 0 for the other variables
    largest: Array
    trial: Array


def _by_selection(knapsack: Knapsack) -> Array:
    """Quickselect: try the candidate with the largest lot, and keep those on the answer's side."""

    def narrow(last: _Selection) -> _Selection:
        trial = (last.largest * UNSHUFFLE - 1).astype(jnp.int32)
        cheaper, dearer = (jnp.where(side, last.lots, 0) for side in knapsack.sides(trial))
        added, next_cheaper, next_dearer = _sum_and_maxima(knapsack.terms(trial), cheaper, dearer)
        excess = knapsack.excess(trial, knapsack.total - added)
        lots = jnp.where(excess > 0, dearer, jnp.where(excess < 0, cheaper, 0))
        largest = jnp.where(excess > 0, next_dearer, jnp.where(excess < 0, next_cheaper, 0))
        return _Selection(lots, largest, trial)

    # A lot tells its variable's index, which spares an `argmax`, the slowest part on a CPU.
    lots = (knapsack.indices.astype(jnp.uint32) + 1) * SHUFFLE
    lots = jnp.where(knapsack.can_move, lots, 0)
    start = _Selection(lots, jnp.max(lots), knapsack.indices[-1])
    return loop(lambda state: state.largest > 0, narrow, start).trial


def _sum_and_maxima(terms: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """In one pass, which is twice as fast, unless adding one by one could leave the set."""
    if terms.size * epsilon(terms) > feasibility_tol(terms):
        return jnp.sum(terms), jnp.max(first), jnp.max(second)

    def combined(a: tuple, b: tuple) -> tuple:
        return a[0] + b[0], lax.max(a[1], b[1]), lax.max(a[2], b[2])

    arrays = terms, first, second
    return lax.reduce(arrays, tuple(array.dtype.type(0) for array in arrays), combined, (0,))


def _by_sorting(knapsack: Knapsack) -> Array:
    columns = knapsack.prices, knapsack.indices, knapsack.least, knapsack.most
    _, order, least, most = lax.sort(columns, num_keys=1, is_stable=True)
    # The row's value if each variable and those before it add their most.
    reached = jnp.cumsum(most) + jnp.pad(lax.cumsum(least, reverse=True)[1:], (0, 1))
    # The first that reaches the total ranks lowest, and failing that the last that can move.
    places = knapsack.indices
    can_move = least < most
    ranks = jnp.where(reached >= knapsack.total, places - len(places), len(places) - places)
    place = argmin(jnp.where(can_move, ranks, len(places) + 1))
    return jnp.where(can_move[place], order[place], places[-1])
