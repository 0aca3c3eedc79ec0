"""How accurately to solve a subproblem, which may lack some of the solution's atoms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

EARLY_REDUCTION = 0.1  # an early step need only reduce the gap to this share
MAX_OCCUPANCY = 0.8  # a support beyond this share of the working set leaves no room for new atoms
MARGIN = 4  # a solve counts as fast while its gap is within this factor of the expected one


class InnerTolerance(NamedTuple):
    """A gap that the inner solve must reach, and a smaller one to try for while that is cheap.

    A solve that converges fast, with room to spare in its working set, has probably been given the
    right atoms. Finishing it then saves a gradient and a Gram matrix. Any other solve should stop
    early, so that the next step can choose better atoms.
    """

    required: Array
    desired: Array | None = None

    def scaled(self, factor: Array) -> "InnerTolerance":
        return jax.tree.map(lambda gap: jnp.where(gap < jnp.inf, factor * gap, gap), self)

    def should_continue(
        self, gap: Array, expected_gap: Array, rate: Any, occupancy: Array
    ) -> tuple[Array, Array]:
        """Whether the inner solve takes another iteration, and the next `expected_gap`.

        That is the gap of a fast solve: one that, since it met the required gap, has multiplied
        its gap by `rate` in each iteration. `occupancy` is the share of the atoms that are active.
        """
        if self.desired is None:
            return gap > self.required, expected_gap
        expected_gap = jnp.where(gap > self.required, MARGIN * self.required, rate * expected_gap)
        is_cheap = (gap < expected_gap) & (occupancy <= MAX_OCCUPANCY)
        return gap > jnp.where(is_cheap, self.desired, self.required), expected_gap
