"""A matrix held as two thin factors."""

from typing import Any

from jax import Array

from fwjax._support.arrays import as_array
from fwjax._support.module import Module
from fwjax._support.numerics import dot


class LowRank(Module):
    """The matrix `left @ right.T`. As `x0` it keeps a solve and `sol.x` in this form.

    The set must be a `NuclearBall` or a `Spectraplex`. The factors' width bounds the rank of x; if
    the optimum needs more, the run ends as `STALLED`. Zeros are a fine start, and any start outside
    the set is projected on it. With `MatrixCompletion` no dense matrix is formed.

    >>> f = fw.MatrixCompletion([0, 1], [0, 1], [3.0, 1.0], (2, 3))
    >>> sol = fw.minimize(f, fw.NuclearBall(1.0), fw.LowRank(jnp.zeros((2, 1)), jnp.zeros((3, 1))))
    >>> abs(sol.x.left @ sol.x.right.T).round(4).tolist()
    [[1.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
    """

    left: Any
    right: Any

    def _converted(self) -> dict[str, Any]:
        left, right = as_array("left", self.left, ndim=2), as_array("right", self.right, ndim=2)
        if left.shape[1] != right.shape[1] or left.shape[1] == 0:
            raise ValueError(
                "left and right need the same number of columns, at least 1, as the matrix is "
                f"left @ right.T; they have shapes {left.shape} and {right.shape}"
            )
        return {"left": left, "right": right}

    @property
    def shape(self) -> tuple[int, int]:
        """Of the matrix."""
        return self.left.shape[-2], self.right.shape[-2]

    def dense(self) -> Array:
        """The matrix itself."""
        return dot(self.left, self.right.mT)
