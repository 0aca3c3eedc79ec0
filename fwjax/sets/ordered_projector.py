"""The projection that a corrective step takes on `Permutahedron` and `OrderedWeightBall`."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax.sets.algorithms.ordered_projection import Face
from fwjax.sets.projector import Projector

# Unequal steps cost several sorts in place of one, and save up to the root of their ratio in
# iterations. So they pay only above about this ratio.
MIN_STEP_RATIO = 16


class OrderedProjector(Projector):
    """`scaled(y, steps, face)` also returns its face. `first_face(x)` starts the first call."""

    is_scaled = True
    needs_check = True

    def __init__(self, euclidean: Callable, scaled: Callable, first_face: Callable) -> None:
        self.euclidean, self.scaled, self.first_face = euclidean, scaled, first_face

    def admissible(self, steps: Array) -> Array:
        return jnp.where(steps.max() > MIN_STEP_RATIO * steps.min(), steps, steps.min())

    def init(self, x: Array, vertex: Array) -> Face:
        return self.first_face(x)

    def project(self, y: Array, steps: Array, memory: Face) -> tuple[Array, Face]:
        # `admissible` has left the steps either equal or far apart.
        differ = steps.max() > 2 * steps.min()
        x, memory = when(differ, lambda old: self.scaled(y, steps, old[1]), (y, memory))
        return when(~differ, self.euclidean, x), memory
