"""Solve a large batch of tiny quadratic programs side by side.

One after another, their loops would cost far more than their arithmetic. Here the batch is the last
axis, so every operation fills the vector units. Each iteration solves Newton's equations on a face,
and then exchanges all the variables that are on the wrong side at once. See Júdice and Pires, "A
Block Principal Pivoting Algorithm for Large-Scale Strictly Monotone Linear Complementarity
Problems". That may cycle, or meet a singular face, so each answer is checked.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fwjax._support.batching import batch_first, in_axes
from fwjax._support.control import loop
from fwjax._support.numerics import epsilon, feasibility_tol
from fwjax.qp.constraints import QuadraticProgram

MAX_VARIABLES = 20
MIN_BATCH = 64
MAX_ITERATIONS = 16


@custom_vmap
def across_batch(program: QuadraticProgram) -> tuple[Array, Array]:
    """The solution, and whether it was found. Outside a large batch it is not even sought."""
    return jnp.zeros_like(program.slopes), jnp.zeros_like(program.slopes[0], bool)


@across_batch.def_vmap
def _(size: int, batched: Any, program: QuadraticProgram) -> tuple[Any, Any]:
    if size < MIN_BATCH or program.slopes.shape[-1] > MAX_VARIABLES:
        return batch_first(jax.vmap(across_batch.fun, in_axes(batched), axis_size=size)(program))

    def batch_last(varies: bool, leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -1) if varies else leaf[..., None]

    shift, solved = _pivot(jax.tree.map(batch_last, batched[0], program), size)
    return batch_first((shift.T, solved))


class _Face(NamedTuple):
    side: Array  # −1 for a variable at its lower bound, 1 at its upper bound, and 0 if it is free
    shift: Array
    slopes: Array
    wrong: Array  # for each instance, whether a variable is on the wrong side
    iterations: Array


def _pivot(program: QuadraticProgram, batch: int) -> tuple[Array, Array]:
    matrix, slopes, below, above, rows, _ = program
    size, count, eps = len(matrix), len(rows), epsilon(slopes)
    # A multiple of rowsᵀ rows changes no solution, and gives curvature to a slack.
    diagonal = jnp.moveaxis(jnp.diagonal(matrix), -1, 0)
    least = jnp.min(jnp.where(diagonal > 0, diagonal, jnp.inf), axis=0)
    matrix += least * jnp.sum(rows[:, :, None] * rows[:, None], axis=0)
    columns = rows.swapaxes(0, 1)
    (matrix_part, columns_part), identity = (
        _alike(matrix, columns),
        jnp.eye(size + count, dtype=bool),
    )
    upper = jnp.concatenate([matrix_part, columns_part], axis=1)
    lower = jnp.pad(columns_part.swapaxes(0, 1), ((0, 0), (0, count), (0, 0)))
    system, slopes = jnp.concatenate([upper, lower]), jnp.pad(slopes, ((0, count), (0, 0)))

    def iteration(last: _Face) -> _Face:
        at_bounds = jnp.where(last.side < 0, -below, jnp.where(last.side > 0, above, 0))
        free = jnp.pad(last.side == 0, ((0, count), (0, 0)), constant_values=True)
        right = jnp.where(free, -slopes - _times(system[:, :size], at_bounds), 0)
        on_face = jnp.where(free[:, None] & free, system, identity[..., None])
        solution = _eliminated(jnp.concatenate([on_face, right[:, None]], axis=1))
        solution += jnp.pad(at_bounds, ((0, count), (0, 0)))
        shift, reduced = solution[:size], (slopes + _times(system, solution))[:size]
        outside = jnp.where(shift < -below, -1, jnp.where(shift > above, 1, 0))
        stays = (last.side * reduced <= 0) | (below + above == 0)
        side = jnp.where(last.side == 0, outside, jnp.where(stays, last.side, 0)).astype(
            shift.dtype
        )
        return _Face(side, shift, reduced, jnp.any(side != last.side, axis=0), last.iterations + 1)

    zeros = jnp.zeros_like(slopes, shape=(size, batch))
    first = _Face(zeros - (below + above == 0), zeros, zeros, zeros[0] == 0, jnp.int32(0))
    end = loop(lambda f: jnp.any(f.wrong) & (f.iterations < MAX_ITERATIONS), iteration, first)

    # The equations must hold well enough for the solver's next step to refine the rest.
    left = jnp.sum(jnp.where(end.side == 0, abs(end.slopes * end.shift), 0), axis=0)
    is_accurate = left <= eps**0.5 * -jnp.sum(slopes[:size] * end.shift, axis=0)
    missed, terms = abs(_times(rows, end.shift)), _times(abs(rows), abs(end.shift))
    solved = ~end.wrong & is_accurate & jnp.all(missed <= feasibility_tol(terms) * terms, axis=0)
    return jnp.where(solved, end.shift, 0), solved


def _alike(*arrays: Array) -> list[Array]:
    """The arrays, with last axes of one length."""
    batch = max(array.shape[-1] for array in arrays)
    return [jnp.broadcast_to(array, (*array.shape[:-1], batch)) for array in arrays]


def _times(matrices: Array, vectors: Array) -> Array:
    # Written out, this is one pass along the batch. XLA runs a reduction several times slower.
    return sum(
        (matrices[:, k] * vectors[k] for k in range(1, len(vectors))), matrices[:, 0] * vectors[0]
    )


def _eliminated(augmented: Array) -> Array:
    """The solutions of [matrix | right side], by Gaussian elimination in the given order."""
    rows = []
    while len(augmented):
        # Without the barriers XLA would compute each stage anew for every later one.
        rows.append(lax.optimization_barrier(augmented[0, 1:] / augmented[0, 0]))
        augmented = lax.optimization_barrier(augmented[1:, 1:] - augmented[1:, :1] * rows[-1])
    solution: list[Array] = []
    for row in reversed(rows):
        known = sum(row[k] * value for k, value in enumerate(solution))
        solution.insert(0, lax.optimization_barrier(row[-1] - known))
    return jnp.stack(solution)
