"""The Frank-Wolfe gap and the strong Wolfe gap, and the vertices that attain them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.numerics import argmin, fused_reduce


class Gaps(NamedTuple):
    """The gaps at x, where v is the atom with the least score and s the worst active atom.

    The score of an atom is ⟨∇f(x), atom⟩. Scores and weights have a row for each block of the set.
    """

    scores: Array  # less the least score in their block
    weights: Array
    support: Array  # how many weights are positive
    frank_wolfe: Array  # ⟨∇f(x), x − v⟩
    strong: Array  # the strong Wolfe gap ⟨∇f(x), s − v⟩

    @classmethod
    def of(cls, scores: Array, weights: Array) -> "Gaps":
        active = weights > 0
        low, minus_high = fused_reduce(minima=(scores, jnp.where(active, -scores, jnp.inf)), axis=1)
        # With the least score subtracted, the gap is a sum of non-negative terms. It would lose
        # its digits as the difference of ⟨∇f(x), x⟩ and ⟨∇f(x), v⟩.
        scores = jnp.where(scores <= low[:, None], 0 * scores, abs(scores - low[:, None]))
        gap, support = fused_reduce(sums=(weights * scores, active))
        return cls(scores, weights, support, gap, -jnp.sum(minus_high + low))

    @property
    def toward(self) -> Array:
        """The index of the Frank-Wolfe vertex v in each block."""
        return argmin(self.scores)

    @property
    def away(self) -> Array:
        """The index of the away vertex s in each block."""
        return argmin(jnp.where(self.weights > 0, -self.scores, jnp.inf))

    @property
    def best_active(self) -> Array:
        """The index of the active vertex with the least score in each block."""
        return argmin(jnp.where(self.weights > 0, self.scores, jnp.inf))
