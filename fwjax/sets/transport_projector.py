"""The projector of the sets of matrices with given row and column sums."""

from jax import Array

from fwjax.sets.algorithms.transport_projection import Memory, project
from fwjax.sets.projector import Projector


class TransportProjector(Projector):
    """The exact projection on {X ≥ 0 with these `marginals`}, which remembers its prices."""

    is_scaled = True

    def __init__(self, marginals: Array, shape: tuple[int, ...]) -> None:
        self.marginals, self.shape = marginals, shape

    def init(self, x: Array, vertex: Array) -> Memory:
        return Memory.empty(self.marginals)

    def project(self, y: Array, steps: Array, memory: Memory) -> tuple[Array, Memory]:
        y, steps = y.reshape(self.shape), steps.reshape(self.shape)
        result = project(y, steps, self.marginals, memory, 100 + 2 * sum(self.shape))
        return result.x.ravel(), result.memory
