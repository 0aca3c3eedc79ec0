"""Projection on the permutahedron and the ordered weighted ℓ1 ball, in a diagonal metric.

Once the order of the entries is known, either is a weighted isotonic regression. With unequal steps
that order is not the order of y. So each pass sorts the entries that the last regression pooled,
which lets the next one split them, until the blocks stay the same. See Sesh Kumar and Bach,
"Active-set Methods for Submodular Minimization Problems".

All arguments are vectors, and `weights` descend.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.control import loop
from fwjax._support.numerics import dot, epsilon, fused_reduce, power_of_two, safe_divide

# A pass moves an entry only past its neighbours' blocks, so a far guess can need hundreds. The next
# projection goes on from where this one stopped.
MAX_PASSES = 64
MAX_ITERATIONS = 64  # in the search for the ball's multiplier


class Face(NamedTuple):
    """Consecutive blocks of the entries in some order. It starts the next, nearby projection."""

    order: Array
    cuts: Array  # entry i is true where entries i and i + 1 of the order lie in different blocks
    kept: Array  # on the ball, false in the last block if that is zero

    @classmethod
    def of(cls, sizes: Array) -> "Face":
        """One block for each distinct value of the non-negative `sizes`, from the largest down."""
        order = jnp.argsort(sizes, descending=True).astype(jnp.int32)
        cuts = jnp.diff(sizes[order]) < 0
        return cls(order, cuts, (sizes[order] > 0) | (_block_numbers(cuts) == 0))


def unsort(values: Array, order: Array) -> Array:
    """The vector whose entries, taken in `order`, are `values`."""
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)


def block_sums(cuts: Array, *vectors: Array) -> list[Array]:
    """Each vector, with every entry replaced by the sum over its block."""
    block = _block_numbers(cuts)
    return list(jax.ops.segment_sum(jnp.stack(vectors, 1), block, len(block))[block].T)


def _block_numbers(cuts: Array) -> Array:
    return jnp.cumsum(jnp.pad(cuts, (1, 0)), dtype=jnp.int32)


class _Pooling(NamedTuple):
    cuts: Array
    changed: Array


def _isotonic_cuts(totals: Array, masses: Array) -> Array:
    """The blocks of the descending vector nearest to totals / masses, weighted by `masses`."""

    def merge(last: _Pooling) -> _Pooling:
        violated = last.cuts & (jnp.diff(jnp.divide(*block_sums(last.cuts, totals, masses))) >= 0)
        return _Pooling(last.cuts & ~violated, violated.any())

    start = _Pooling(jnp.ones(len(totals) - 1, bool), jnp.bool_(True))
    return loop(lambda pooling: pooling.changed, merge, start).cuts


def _sorted_within_blocks(face: Face, keys: Array) -> Array:
    """The face's order, with the `keys` descending in each block."""
    return lax.sort((_block_numbers(face.cuts), -keys, face.order), num_keys=2)[2]


class _Passes(NamedTuple):
    face: Face
    passes: Array
    running: Array


def _settled(improve: Callable[[Face], Face], face: Face) -> Face:
    def one_pass(last: _Passes) -> _Passes:
        new = improve(last.face)
        changed = jnp.any(new.cuts != last.face.cuts) | jnp.any(new.kept != last.face.kept)
        return _Passes(new, last.passes + 1, changed & (last.passes < MAX_PASSES))

    start = _Passes(face, jnp.int32(0), jnp.bool_(True))
    return loop(lambda last: last.running, one_pass, start).face


def _centred(steps: Array) -> Array:
    """Only the ratios of the steps matter. At this scale their inverses are in range too."""
    return steps / (jnp.sqrt(steps.min()) * jnp.sqrt(steps.max()))


def project_permutahedron(
    y: Array, weights: Array, steps: Array, guess: Face
) -> tuple[Array, Face]:
    """The projection is y − steps · t, where t descends and is constant on each block.

    A block has the sum of its weights. If the passes run out, the result may lie outside the set.
    """
    steps, unit = _centred(steps), power_of_two(jnp.max(abs(y)))

    def on_face(face: Face) -> Array:
        values, own = y[face.order], steps[face.order]
        total, allowed, mass = block_sums(face.cuts, values, weights, own)
        # In this order of operations, an entry that is alone in its block equals its weight.
        return (values - own / mass * total) + own / mass * allowed

    def improve(face: Face) -> Face:
        order = _sorted_within_blocks(face, on_face(face))
        return Face(order, _isotonic_cuts((y[order] - weights) / unit, steps[order]), face.kept)

    face = _settled(improve, guess)
    return unsort(on_face(face), face.order), face


class _Search(NamedTuple):
    face: Face
    multiplier: Array  # the next to try
    low: Array
    high: Array
    iterations: Array
    running: Array


def project_ball(
    y: Array, radius: Array, weights: Array, steps: Array, guess: Face
) -> tuple[Array, Face]:
    """The magnitudes descend, and are the positive part of a regression of |y| − λ·steps·weights.

    The result lies in the ball even if the passes run out.
    """
    unit, masses = power_of_two(jnp.max(abs(y))), 1 / _centred(steps)
    sizes, radius, weights = abs(y) / unit, radius / weights[0] / unit, weights / weights[0]

    def lines(order: Array, cuts: Array) -> tuple[Array, Array]:
        """On these blocks the magnitudes are intercept − λ · slope."""
        total, weight, mass = block_sums(cuts, (masses * sizes)[order], weights, masses[order])
        return total / mass, weight / mass

    def root(intercept: Array, slope: Array, kept: Array) -> Array:
        norm, rate = fused_reduce(
            sums=[jnp.where(kept, weights * v, 0) for v in (intercept, slope)]
        )
        return jnp.maximum(safe_divide(norm - radius, rate), 0)

    def on_face(face: Face) -> tuple[Array, Array]:
        intercept, slope = lines(face.order, face.cuts)
        multiplier = root(intercept, slope, face.kept)
        return jnp.where(face.kept, intercept - multiplier * slope, 0), multiplier

    def newton(last: _Search) -> _Search:
        order, tried = last.face.order, last.multiplier
        cuts = _isotonic_cuts((masses * sizes)[order] - tried * weights, masses[order])
        intercept, slope = lines(order, cuts)
        kept = (intercept > tried * slope) | (_block_numbers(cuts) == 0)
        new = root(intercept, slope, kept)
        # The norm is neither convex nor concave in λ, so Newton's method needs a bracket.
        low, high = (
            jnp.where(new > tried, tried, last.low),
            jnp.where(new > tried, last.high, tried),
        )
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 16)
        running = jnp.minimum(abs(new - tried), high - low) > 4 * epsilon(y) * tried
        return _Search(
            face=Face(order, cuts & kept[:-1], kept),
            multiplier=jnp.where((low < new) & (new < high), new, middle),
            low=low,
            high=high,
            iterations=last.iterations + 1,
            running=running & (last.iterations < MAX_ITERATIONS),
        )

    def improve(face: Face) -> Face:
        x, multiplier = on_face(face)
        order = _sorted_within_blocks(face, masses[face.order] * (sizes[face.order] - x))
        # In a wrong order the multiplier may be zero, so the bracket begins below that.
        low, high = jnp.full_like(multiplier, -1), jnp.full_like(multiplier, jnp.inf)
        start = _Search(
            face._replace(order=order), multiplier, low, high, jnp.int32(0), jnp.bool_(True)
        )
        return loop(lambda search: search.running, newton, start).face

    face = _settled(improve, guess)
    x, multiplier = on_face(face)
    x = jnp.maximum(x, 0)
    # This factor is 1 in exact arithmetic. It undoes the rounding error that a far y causes.
    norm = dot(weights, x)
    x *= jnp.where((multiplier > 0) | (norm > radius), safe_divide(radius, norm), 1)
    return jnp.sign(y) * unit * unsort(x, face.order), face
