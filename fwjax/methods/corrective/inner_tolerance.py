"""How far to minimise over a region that may lack some of the solution's atoms."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax._support.numerics import epsilon
from fwjax.methods.base import View

LOOSE = 0.1  # how far an early step must cut the gap
CROWDED = 0.8  # a support beyond this share of the region leaves too little room for new atoms
HEAD_START = 4  # the pace begins at this multiple of the needed gap


class InnerTolerance(NamedTuple):
    """A gap that a search must reach, and a smaller one to try for while that is easy.

    A search that converges quickly, with room to spare, has probably been given the right atoms;
    finishing it saves a gradient and a Gram matrix. Any other had better choose its atoms anew.
    """

    needed: Array
    wanted: Array | None = None

    @classmethod
    def of(cls, view: View, *, partial: bool) -> "InnerTolerance":
        gap = view.gaps.frank_wolfe

        def cut_by(share: Array | float) -> Array:
            target = share * gap
            if view.threshold is not None:
                target = jnp.minimum(target, view.threshold)
            target = jnp.maximum(target, jnp.minimum(view.tolerance, gap) / 2)
            return jnp.where(view.live, target, jnp.inf)

        wanted = cut_by(jnp.where(view.idle > 0, epsilon(gap) ** 2, 16 * epsilon(gap)))
        if not partial:
            return cls(wanted)
        return cls(
            jnp.where((gap > LOOSE * view.reference) & (view.idle == 0), cut_by(LOOSE), wanted),
            wanted,
        )

    def pursued(self, gap: Array, pace: Array, rate: Any, fullness: Array) -> tuple[Array, Array]:
        """Whether to go on, and the pace: the gap of a search that cuts it by `rate` each step."""
        if self.wanted is None:
            return gap > self.needed, pace
        pace = jnp.where(gap > self.needed, HEAD_START * self.needed, rate * pace)
        easy = (gap < pace) & (fullness <= CROWDED)
        return gap > jnp.where(easy, self.wanted, self.needed), pace
