"""Vertices by number, so that a dense weight vector covers them and none is stored."""

from jax import Array


class Numbering:
    """A set as the affine image of a product of simplices, working on flat vectors.

    Weights have shape (blocks, size) and each row sums to one. A vertex is one index per block:
    the ℓ1 ball is a single block, a box has a block of two for each coordinate.
    """

    shape: tuple[int, int]
    # Each vertex is a multiple of one coordinate vector, so its image is one column of a matrix.
    on_axes: bool = False
    # If `on_axes`: the point at which those axes meet, where that is not the origin.
    center: Array | None = None
    # That point is one of the numbered points.
    has_origin: bool = False
    # The active set stores x and derives the weights from it. In a wide box, x computed from the
    # weights would be a small difference of large bounds.
    stores_point: bool = False
    # `decompose` finds weights for every feasible point, not only for vertices.
    decomposes: bool = True
    # A vertex has several entries in one block, so the scores' rounding errors are not independent.
    mixes_coordinates: bool = False

    # The length of an edge in each block, up to a common factor.
    edges: Array | float = 1.0

    def scores(self, gradient: Array) -> Array:
        """⟨gradient, vertex⟩ for every vertex, up to a constant in each block."""
        raise NotImplementedError

    def curvatures(self, diagonal: Array) -> Array:
        """vᵀ diag(`diagonal`) v for every vertex v, or an estimate: it only preconditions."""
        return self.scores(diagonal**0.5) ** 2

    def combine(self, weights: Array) -> Array:
        """The point with these weights."""
        raise NotImplementedError

    def displacement(self, shift: Array) -> Array:
        """How the point moves when the weights move by `shift`, whose rows sum to zero."""
        return self.combine(shift)

    def decompose(self, x: Array) -> tuple[Array, Array]:
        """Weights for `x`, and whether they reproduce it."""
        raise NotImplementedError

    def without_opposites(self, weights: Array) -> Array:
        """Weights for the same point, in which no two vertices cancel each other."""
        return weights

    def axes(self, index: Array) -> tuple[Array, Array]:
        """If `on_axes`: the coordinate of each vertex in `index`, and its offset there."""
        raise NotImplementedError

    def snap(self, x: Array, weights: Array) -> Array:
        """If `stores_point`: `x`, put exactly on the face where `weights` are positive."""
        raise NotImplementedError

    def vertices(self, index: Array) -> Array:
        """For a single block not `on_axes`: the vertices in `index`, one per row."""
        raise NotImplementedError
