"""The constraints on the shift d of a Newton step, in the two forms that they take.

`Simplices` is the special case of `BoundsAndRows` in which each variable lies in one plain sum and
has no upper bound. It holds any number of such sums at no extra cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.cholesky import solve_factored
from fwjax._support.control import loop
from fwjax._support.numerics import dot, epsilon, fused_reduce, safe_divide

MAX_MULTIPLIER_ITERATIONS = 50
MAX_HALVINGS = 60


class QuadraticProgram(NamedTuple):
    """Minimise ⟨slopes, d⟩ + ½⟨d, matrix d⟩ for −below ≤ d ≤ above and rows @ d = 0."""

    matrix: Array
    slopes: Array
    below: Array
    above: Array
    rows: Array
    rounding: Array  # of each row, at the point from which d is measured

    def slopes_at(self, shift: Array, row_multipliers: Array) -> Array:
        return self.slopes + dot(self.matrix, shift) + dot(row_multipliers, self.rows)

    def gap(self, shift: Array, slopes: Array) -> Array:
        """A bound on the Frank-Wolfe gap, for slopes that differ from the true ones by rows."""
        return jnp.sum(jnp.maximum(slopes * (self.below + shift), slopes * (shift - self.above)))

    def meets_rows(self, shift: Array) -> Array:
        margin = 4 * epsilon(shift) * dot(abs(self.rows), abs(shift)) + self.rounding / 4
        return jnp.all(abs(dot(self.rows, shift)) <= margin)

    def is_solved(self, shift: Array, row_multipliers: Array, gap: Array) -> Array:
        """Whether a shift within the bounds meets the rows, descends, and has at most this gap."""
        slopes = self.slopes_at(shift, row_multipliers)
        descends = dot(self.slopes + slopes, shift) < 0
        return (self.gap(shift, slopes) <= gap) & self.meets_rows(shift) & descends


class GradientStep(NamedTuple):
    """The feasible d that minimises ⟨slopes, d⟩ + ½Σ d²/steps."""

    direction: Array
    keeps_face: Array
    slopes: Array  # as given, or less a combination of the rows


class Measures(NamedTuple):
    """How far a quadratic is from its minimum."""

    slopes: Array  # as given, or less a combination of the rows
    gap: Array
    gap_on_face: Array
    free_count: Array


class _SumMultipliers(NamedTuple):
    """A trial multiplier for the constraint of each block, and what comes of it."""

    tried: Array
    improved: Array
    error: Array  # of the tried one, from the amount by which its step misses the constraint
    face_changes: Array  # how many atoms its step adds or drops
    iterations: Array
    running: Array


class Simplices(NamedTuple):
    """weights + d ≥ 0, and each row of d sums to zero."""

    weights: Array

    def at_bound(self, shift: Array) -> Array:
        return self.weights + shift <= 0

    def limits(self, shift: Array, direction: Array) -> Array:
        """For each variable, the step along `direction` at which it reaches a bound."""
        return safe_divide(jnp.maximum(self.weights + shift, 0), -direction, jnp.inf)

    def advanced(self, shift: Array, direction: Array, size: Array, limits: Array) -> Array:
        return jnp.where(limits <= size, -self.weights, shift + size * direction)

    def measured(self, shift: Array, slopes: Array) -> Measures:
        current = self.weights + shift
        least, least_active = fused_reduce(
            minima=(slopes, jnp.where(current > 0, slopes, jnp.inf)), axis=1
        )
        slopes = abs(slopes - least[:, None])
        gap, support = fused_reduce(sums=(current * slopes, current > 0))
        return Measures(slopes, gap, gap - jnp.sum(least_active - least), support)

    def gradient_step(self, shift: Array, slopes: Array, steps: Array) -> GradientStep:
        """Atoms that keep some weight move by steps · (multiplier − slope).

        Newton's method finds the multiplier of each block. Unlike a general projection on the
        simplex, this begins on the current face, which is usually right, and works on d, whose
        digits weights + d would lose.
        """
        weights = jnp.maximum(self.weights + shift, 0)

        def shift_for(multiplier: Array) -> Array:
            return jnp.maximum(steps * (multiplier - slopes), -weights)

        def iteration(last: _SumMultipliers) -> _SumMultipliers:
            multiplier, is_first = last.improved, last.iterations == 0
            shift = jnp.where(is_first, 0, shift_for(multiplier))
            free = weights + shift > 0
            terms = jnp.where(free, steps * slopes, weights), jnp.where(free, steps, 0)
            totals = fused_reduce(sums=(*terms, shift, free != (weights > 0)), axis=1)
            numerator, free_steps, excess, face_changes = (total[:, None] for total in totals)
            improved = numerator / free_steps
            changed = jnp.any(abs(improved - multiplier) > 0)
            running = is_first | (changed & (last.iterations < MAX_MULTIPLIER_ITERATIONS))
            error = excess / free_steps
            return _SumMultipliers(
                multiplier, improved, error, face_changes, last.iterations + 1, running
            )

        zeros = jnp.zeros_like(weights[:, :1])
        start = _SumMultipliers(
            zeros, zeros, zeros, zeros.astype(jnp.int32), jnp.int32(0), jnp.bool_(True)
        )
        end = loop(lambda search: search.running, iteration, start)
        step = shift_for(end.tried)
        # Rounding in the multiplier mostly moves the atoms with the longest steps. Take that out.
        step -= jnp.where(weights + step > 0, steps * end.error, 0)
        return GradientStep(step, ~jnp.any(end.face_changes), slopes)


class _RowMultipliers(NamedTuple):
    slopes: Array  # less the rows times the multipliers so far
    excess: Array  # by which the step for these slopes misses the rows
    iterations: Array


class _Backtracking(NamedTuple):
    size: Array
    excess: Array


class BoundsAndRows(NamedTuple):
    """−below ≤ d ≤ above and rows @ d = 0. The last variables are the rows' slacks."""

    below: Array
    above: Array
    rows: Array
    rounding: Array  # of each row, at the point from which d is measured

    def room(self, shift: Array) -> tuple[Array, Array]:
        """How far each variable can still fall, and rise."""
        return jnp.maximum(self.below + shift, 0), jnp.maximum(self.above - shift, 0)

    def at_bound(self, shift: Array) -> Array:
        return (shift <= -self.below) | (shift >= self.above)

    def limits(self, shift: Array, direction: Array) -> Array:
        room = jnp.where(direction < 0, *self.room(shift))
        return safe_divide(room, abs(direction), jnp.inf)

    def advanced(self, shift: Array, direction: Array, size: Array, limits: Array) -> Array:
        bound = jnp.where(direction < 0, -self.below, self.above)
        return jnp.where(limits <= size, bound, shift + size * direction)

    def curvatures(self, diagonal: Array) -> Array:
        """`diagonal`, with a small positive number wherever it is zero."""
        least = jnp.min(jnp.where(diagonal > 0, diagonal, jnp.inf))
        least = jnp.where(least < jnp.inf, least, 0) / len(diagonal)
        return jnp.maximum(diagonal, jnp.maximum(least, jnp.finfo(diagonal.dtype).tiny))

    def measured(self, shift: Array, slopes: Array) -> Measures:
        below, above = self.room(shift)
        terms, free = jnp.maximum(slopes * below, -slopes * above), ~self.at_bound(shift)
        return Measures(slopes, *fused_reduce(sums=(terms, jnp.where(free, terms, 0), free)))

    def gradient_step(self, shift: Array, slopes: Array, steps: Array) -> GradientStep:
        """Each variable moves by −steps · slope, up to its bound, for slopes that suit the rows.

        Their multipliers maximise a concave function, whose gradient is the amount by which the
        step misses the rows. Newton's method finds them, as in Hager and Zhang, "Projection onto a
        Polyhedron that Exploits Sparsity". If it fails, the step is zero.
        """
        (below, above), rows, eps = self.room(shift), self.rows, epsilon(slopes)

        def step_for(slopes: Array) -> Array:
            return jnp.clip(-steps * slopes, -below, above)

        def meets_rows(state: _RowMultipliers) -> Array:
            margin = 4 * eps * dot(abs(rows), abs(step_for(state.slopes))) + self.rounding / 256
            return jnp.all(abs(state.excess) <= margin)

        def newton_step(last: _RowMultipliers) -> _RowMultipliers:
            target = -steps * last.slopes
            follows = (target >= -below) & (target <= above) & (below + above > 0)
            matrix = dot(rows * jnp.where(follows, steps, 0), rows.T)
            # A row with no variable that follows it gets a long step, for the search to shorten.
            diagonal, most = jnp.diagonal(matrix), dot(rows**2, steps * (below + above > 0))
            ridge = jnp.where(diagonal > 0, 16 * eps * diagonal, jnp.where(most > 0, eps * most, 1))
            factor = lax.linalg.cholesky(matrix + jnp.diag(ridge), symmetrize_input=False)
            multipliers = solve_factored(factor, last.excess)
            change, ascent = dot(multipliers, rows), dot(multipliers, last.excess)

            def halved(trial: _Backtracking) -> _Backtracking:
                size = trial.size / 2
                return _Backtracking(size, dot(rows, step_for(last.slopes + size * change)))

            def overshoots(trial: _Backtracking) -> Array:
                too_far = dot(multipliers, trial.excess) < -ascent / 16
                return (trial.size > 1) | (too_far & (trial.size > 0.5**MAX_HALVINGS))

            end = loop(overshoots, halved, _Backtracking(jnp.full_like(ascent, 2), last.excess))
            return _RowMultipliers(last.slopes + end.size * change, end.excess, last.iterations + 1)

        found: Array | bool = True
        if len(rows):
            end = loop(
                lambda state: ~meets_rows(state) & (state.iterations < MAX_MULTIPLIER_ITERATIONS),
                newton_step,
                _RowMultipliers(slopes, dot(rows, step_for(slopes)), jnp.int32(0)),
            )
            slopes, found = end.slopes, meets_rows(end)
        step = jnp.where(found, step_for(slopes), 0)
        is_free = (step > -below) & (step < above)
        keeps_face = jnp.all(jnp.where(self.at_bound(shift), step == 0, is_free))
        return GradientStep(step, keeps_face, slopes)
