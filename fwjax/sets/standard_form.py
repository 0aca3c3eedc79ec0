"""A `Polyhedron` with a slack variable for each row, and the linear programs over it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.cholesky import solve_factored
from fwjax._support.control import loop, when
from fwjax._support.line_minimum import by_secants
from fwjax._support.numerics import (
    dot,
    epsilon,
    feasibility_tol,
    finite_or_zero,
    given_epsilon,
    power_of_two,
    pseudo_random,
    safe_divide,
)
from fwjax.sets.algorithms.dual_simplex import LinearSolution, minimise_linear
from fwjax.sets.polyhedron import Polyhedron

MAX_CENTRE_ROUNDS = 64  # logits grow without end for a variable that the rows hold at its bound


class Position(NamedTuple):
    """A point within the bounds, with its slacks."""

    variables: Array
    below: Array  # how far each variable can fall
    above: Array  # and rise
    residual: Array  # by how much the rows are missed, or zero where that is only rounding
    rounding: Array  # of each row

    @property
    def is_free(self) -> Array:
        return (self.below > 0) & (self.above > 0)


class _Centring(NamedTuple):
    logits: Array
    rounds: Array
    running: Array


class StandardForm(NamedTuple):
    """{w : lower ≤ w ≤ upper, rows @ w = totals}. The last variables are the rows' slacks."""

    lower: Array
    upper: Array
    rows: Array
    totals: Array

    @classmethod
    def of(cls, polyhedron: Polyhedron) -> "StandardForm":
        """The slack of an equality is fixed at zero. That of an inequality has a finite bound."""
        lower, upper = polyhedron.lower, polyhedron.upper
        if not len(polyhedron.rows):  # XLA can miscompile the code below for empty arrays
            return cls(lower, upper, polyhedron.rows, polyhedron.totals)
        scales = power_of_two(jnp.max(abs(polyhedron.rows), axis=1))
        rows, totals = polyhedron.rows / scales[:, None], polyhedron.totals / scales
        least = jnp.where(rows > 0, rows * lower, jnp.where(rows < 0, rows * upper, 0))
        widest = 2 * (abs(totals) + jnp.sum(abs(least), axis=1))
        return cls(
            lower=jnp.concatenate([lower, jnp.zeros_like(totals)]),
            upper=jnp.concatenate([upper, jnp.minimum(polyhedron.widths / scales, widest)]),
            rows=jnp.concatenate([rows, jnp.eye(len(rows), dtype=rows.dtype)], axis=1),
            totals=totals,
        )

    def padded(self, values: Array) -> Array:
        """Values for the polyhedron's variables, with zeros for the slacks."""
        return jnp.pad(values, (0, len(self.totals)))

    def position(self, variables: Array) -> Position:
        """The polyhedron's `variables`, moved within their bounds and given their slacks."""
        count = len(variables)
        inside = jnp.clip(variables, self.lower[:count], self.upper[:count])
        terms = self.rows[:, :count] * inside
        slack = self.totals - jnp.sum(terms, axis=1)
        rounding = 2 * epsilon(slack) * jnp.sum(abs(terms), axis=1)
        slack = jnp.where(abs(slack) > rounding, slack, 0)
        allowed = jnp.clip(slack, 0, self.upper[count:])
        w = jnp.concatenate([inside, allowed])
        return Position(w, w - self.lower, self.upper - w, slack - allowed, rounding)

    def moved(self, start: Position, shift: Array) -> Array:
        """The polyhedron's variables after `shift`. One that reaches a bound lies exactly on it."""
        moved = jnp.clip(start.variables + shift, self.lower, self.upper)
        moved = jnp.where(shift >= start.above, self.upper, moved)
        moved = jnp.where(shift <= -start.below, self.lower, moved)
        return moved[: len(moved) - len(self.totals)]

    def best_shift(self, start: Position, costs: Array) -> LinearSolution:
        """The way from `start` to a vertex that minimises ⟨costs, ·⟩."""
        bounds = -start.below, start.above
        return minimise_linear(costs, self.rows, start.residual, bounds, start.rounding)

    def _two_ways(self, start: Position, falling: Array, rising: Array) -> LinearSolution:
        """The cheapest shift, where a variable has one cost for falling and another for rising.

        The result has an entry for each variable's fall, and then one for each rise.
        """
        costs, room = jnp.append(falling, rising), jnp.append(start.below, start.above)
        room = jnp.minimum(room, jnp.finfo(room.dtype).max ** 0.5)  # the search needs finite bounds
        rows, bounds = jnp.hstack([-self.rows, self.rows]), (jnp.zeros_like(room), room)
        return minimise_linear(costs, rows, start.residual, bounds, start.rounding)

    def feasible(self, variables: Array, costs: Array | None = None) -> Array:
        """Nearby variables that meet the rows. Moving one has its cost, or more at a bound."""
        start = self.position(variables)
        if not len(self.rows):
            return start.variables

        def cheapest_shift(_: Array) -> Array:
            shares = 1.0 if costs is None else self.padded(safe_divide(costs, costs.max(), 1))
            prices = jnp.where(start.is_free, shares, 2) * self.padded(jnp.ones_like(variables))
            prices *= 1 + pseudo_random(prices.size, prices.dtype) / 4  # ties slow the search
            falls, rises = jnp.split(self._two_ways(start, prices, prices).point, 2)
            return rises - falls

        is_missed = jnp.any(abs(start.residual) > 2 * start.rounding)
        return self.moved(start, when(is_missed, cheapest_shift, jnp.zeros_like(start.variables)))

    def meets_rows(self, variables: Array) -> Array:
        """Whether the rows hold to the tolerance of a set's `contains`."""
        position, eps = self.position(variables), epsilon(variables)
        margin = feasibility_tol(variables) / (2 * eps) * position.rounding
        margin += 4 * given_epsilon(variables) * jnp.max(abs(variables))
        return jnp.all(abs(position.residual) <= margin)

    def least_gap(self, start: Position, costs: Array, errors: Array) -> Array:
        """The least Frank-Wolfe gap at `start` for any costs within `errors` of these."""
        start = start._replace(residual=jnp.zeros_like(start.residual))
        found = self._two_ways(start, errors - costs, errors + costs)
        # The reduced costs have a rounding error of their own.
        rounding = 2 * epsilon(costs) * (abs(costs) + dot(abs(found.multipliers), abs(self.rows)))
        gains = jnp.maximum(-found.reduced - jnp.tile(rounding, 2), 0)
        return dot(gains, jnp.append(start.below, start.above))

    def centre(self) -> Array:
        """The variables of greatest entropy, at which no bound is active that need not be.

        Each is a logistic function of the rows' multipliers, which Newton's method finds.
        """
        rows, widths = self.rows, self.upper - self.lower
        totals, eps = self.totals - dot(rows, self.lower), epsilon(widths)

        def excess(logits: Array) -> Array:
            return dot(rows, widths * jax.nn.sigmoid(logits)) - totals

        def newton_step(last: _Centring) -> _Centring:
            rates = widths * jax.nn.sigmoid(last.logits) * jax.nn.sigmoid(-last.logits)
            matrix = dot(rows * rates, rows.T)
            ridge = jnp.where(jnp.diagonal(matrix) > 0, 64 * eps * jnp.diagonal(matrix), 1)
            factor = lax.linalg.cholesky(matrix + jnp.diag(ridge))
            step = -finite_or_zero(solve_factored(factor, excess(last.logits)))
            change, one = dot(step, rows), jnp.ones_like(widths[0])

            def at(size: Array) -> tuple[Array, Array]:
                return size, dot(step, excess(last.logits + size * change))

            change *= by_secants(at, at(0 * one)[1], one, eps * one)
            running = (jnp.max(abs(change)) > eps**0.5) & (last.rounds < MAX_CENTRE_ROUNDS)
            return _Centring(last.logits + change, last.rounds + 1, running)

        start = _Centring(jnp.zeros_like(widths), jnp.int32(0), jnp.bool_(len(rows) > 0))
        logits = loop(lambda state: state.running, newton_step, start).logits
        variables = self.lower + widths * jax.nn.sigmoid(logits)
        return self.feasible(variables[: len(variables) - len(rows)])
