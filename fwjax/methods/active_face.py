"""Minimise a quadratic over the weights' simplices, by finding the face that holds its minimum.

Each turn solves Newton's equations on a face. Weights that come out negative are *boldly* dropped
all at once, which usually finds the right face in a few turns. When that would raise the
quadratic, the search turns *careful*: as in Wolfe's method it walks towards the solution and drops
only what blocks the way. Only feasible points that lower the quadratic are ever kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax.methods.hessians import Face, Hessian
from fwjax.numerics import epsilon, ratio, select

ENTRY = 0.1  # an atom enters if its pull is at least this share of the strongest


class _Point(NamedTuple):
    shift: Array
    slopes: Array


class _Search(NamedTuple):
    best: _Point  # feasible
    trial: Array  # the shift to start the next solve from
    free: Array
    careful: Array
    damping: Array
    count: Array
    going: Array


def best_shift(hessian: Hessian, weights: Array, scores: Array, tolerance: Array) -> Array:
    """A feasible shift d of the weights that nearly minimises ⟨scores, d⟩ + ½⟨d, Hd⟩."""
    eps = epsilon(weights)

    def promising(point: _Point) -> tuple[Array, Array]:
        """The atoms in use or worth adding, and the Frank-Wolfe gap."""
        held = weights + point.shift
        slopes = point.slopes - jnp.min(point.slopes, axis=1, keepdims=True)
        gaps = jnp.sum(held * slopes, axis=1, keepdims=True)
        return (held > 0) | (slopes < (1 - ENTRY) * gaps), jnp.sum(gaps)

    def turn(s: _Search) -> _Search:
        # Move the weight of the atoms that are not free to those that are.
        kept = jnp.where(s.free, jnp.maximum(weights + s.trial, eps**2), 0)
        start = jnp.where(s.free, s.trial, -weights)
        start -= kept * ratio(jnp.sum(start, 1, keepdims=True), jnp.sum(kept, 1, keepdims=True))
        slopes = scores + hessian.times(start)
        step, slopes = hessian.solve(
            Face(s.free, slopes, weights + start, tolerance / 2, s.damping)
        )
        new, best = _Point(start + step, slopes), s.best

        level = jnp.sum((weights + best.shift) * best.slopes, axis=1, keepdims=True)
        rise = jnp.sum((new.shift - best.shift) * ((new.slopes + best.slopes) / 2 - level))
        solved, lower = jnp.isfinite(rise), rise < 0
        negative = weights + new.shift < 0
        feasible = ~jnp.any(negative)

        room = jnp.where(negative, ratio(weights + best.shift, best.shift - new.shift), 1)
        reach = jnp.min(room)
        blocking = negative & (room <= reach)
        walked = _Point(
            jnp.where(blocking, -weights, best.shift + reach * (new.shift - best.shift)),
            best.slopes + reach * (new.slopes - best.slopes),
        )
        best = select(lower & feasible, new, select(lower & s.careful, walked, best))

        dropping = lower & ~feasible
        afresh, gap = promising(best)
        free = jnp.where(dropping, s.free & ~jnp.where(s.careful, blocking, negative), afresh)
        trial = jnp.where(dropping & ~s.careful, new.shift, best.shift)
        careful = jnp.where(lower, s.careful & ~feasible, s.careful | solved)
        damping = jnp.where(solved, s.damping, 100 * s.damping)
        exhausted = (solved & ~lower & s.careful) | (damping * eps > 1e3)
        going = (dropping | ~lower | (gap > tolerance)) & ~exhausted
        going &= s.count < hessian.most_solves
        return _Search(best, trial, free, careful, damping, s.count + 1, going)

    here = _Point(jnp.zeros_like(weights), scores)
    damping = jnp.asarray(4, weights.dtype)
    no, yes = jnp.bool_(False), jnp.bool_(True)
    start = _Search(here, here.shift, promising(here)[0], no, damping, jnp.int32(0), yes)
    return lax.while_loop(lambda s: s.going, turn, start).best.shift
