"""The matrices with given row and column sums."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.arrays import as_vector
from fwjax._support.labels import LIKE_X
from fwjax._support.module import (
    Condition,
    PyTree,
    cast,
    is_traced,
    is_valid,
    non_negative,
    require,
)
from fwjax._support.numerics import norm, safe_divide
from fwjax.sets.algorithms.bipartite import marginals_of, sides
from fwjax.sets.algorithms.transport_face import differentiable_projection
from fwjax.sets.algorithms.transport_plan import cheapest_plan, network_simplex
from fwjax.sets.algorithms.transport_projection import allowed_excess
from fwjax.sets.array_set import ArraySet, full_like, joined, prepared
from fwjax.sets.base import Atoms, Metric, Query
from fwjax.sets.host import on_host
from fwjax.sets.projector import Projector
from fwjax.sets.transport_projector import TransportProjector

# The relative difference of the totals that counts as rounding. It is that of float32 in any dtype,
# as data may have been stored or normalised in float32 before it was widened.
TOTALS_TOL = 2e-6


def _totals_agree(row_sums: Any, column_sums: Any) -> Any:
    return abs(row_sums.sum() - column_sums.sum()) <= TOTALS_TOL * row_sums.sum()


def _mismatch_message(*marginals: Array) -> str:
    message = "row_sums and column_sums must have the same total"
    if is_traced(marginals) or not all(getattr(v, "is_fully_addressable", True) for v in marginals):
        return message
    first, second = (np.asarray(sums, float).sum() for sums in marginals)
    remedy = "rescale one of them, or add a row or column that takes up the difference"
    return f"{message}, not {first:.8g} and {second:.8g}: {remedy}"


class Transport(ArraySet):
    """{X ≥ 0 : X.sum(1) = row_sums, X.sum(0) = column_sums}, the couplings of two marginals.

    x is an m × n matrix, or one flattened row by row. The two totals may differ by rounding, and
    `column_sums` is then rescaled to the total of `row_sums`, also in derivatives. The oracle is
    POT's network simplex, which runs on the host.

    >>> fw.Transport([3, 1], [2, 2]).lmo([[0, 1], [1, 0]]).tolist()
    [[2.0, 1.0], [0.0, 1.0]]
    """

    row_sums: Any
    column_sums: Any

    _axes = {"row_sums": LIKE_X[:1], "column_sums": LIKE_X[1:]}
    _metric = Metric.DIAGONAL
    _is_standard_form = True

    def _converted(self) -> dict[str, Any]:
        fields = {name: as_vector(name, getattr(self, name)) for name in self._axes}
        for name, sums in fields.items():
            if sums.size == 0:
                raise ValueError(f"{name} is empty")
        return fields

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative("row_sums", self.row_sums)
        yield non_negative("column_sums", self.column_sums)
        both = self.row_sums, self.column_sums
        yield require(_mismatch_message(*both), _totals_agree, *both)

    def _shape(self) -> tuple[int, int]:
        return len(self.row_sums), len(self.column_sums)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        m, n = self._shape()
        if shape not in ((m, n), (m * n,)):
            raise ValueError(
                f"row_sums has {m} entries and column_sums has {n}, so x must have shape "
                f"{(m, n)}, not {shape}"
            )

    def _marginals(self, dtype: Any) -> Array:
        """The row sums, then the column sums with the same total; NaN if they are not valid."""
        rows, columns = cast((self.row_sums, self.column_sums), dtype)
        # The derivative of a quotient squares the divisor, so bring both totals near 1 first.
        total = lax.stop_gradient(columns.sum())
        ratio = safe_divide(safe_divide(rows.sum(), total), safe_divide(columns.sum(), total), 1)
        return jnp.where(is_valid(self), jnp.concatenate([rows, columns * ratio]), jnp.nan)

    def _start(self, like: PyTree) -> PyTree:
        return self._centre(like)

    def _centre(self, like: PyTree) -> PyTree:
        rows, columns = jnp.split(self._marginals(joined(like)[0].dtype), [len(self.row_sums)])
        return full_like(like, jnp.outer(rows, safe_divide(columns, columns.sum())))

    def _solve(self, direction: Array) -> tuple[Array, Array]:
        m, n = self._shape()

        def call(costs: np.ndarray, marginals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            plan, error = cheapest_plan(costs.reshape(m, n), marginals[:m], marginals[m:])
            return plan.astype(costs.dtype).reshape(costs.shape), np.asarray(error, costs.dtype)

        network_simplex()  # POT imports parts of JAX, which must not happen inside a callback
        result = (direction, np.zeros((), direction.dtype))
        # A vertex stays the best under a small change of direction, so that derivative is zero.
        return on_host(call, result, lax.stop_gradient(direction), self._marginals(direction.dtype))

    def _lmo(self, direction: Array) -> Array:
        return self._solve(direction)[0]

    def _atoms(self) -> Atoms:
        return TransportAtoms(self, known_to_minimise=True)

    def _contains(self, x: Array) -> Array:
        x, marginals = x.reshape(self._shape()), self._marginals(x.dtype)
        allowed = allowed_excess(marginals)
        has_sums = jnp.all(abs(marginals_of(x) - marginals) <= allowed)
        return has_sums & jnp.all(x >= -jnp.minimum(*sides(allowed, x)))

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        shape = self._shape()
        steps = jnp.ones(shape, y.dtype) if steps is None else steps.reshape(shape)
        x = differentiable_projection(y.reshape(shape), steps, self._marginals(y.dtype))
        return x.reshape(y.shape)

    def _projector(self, like: PyTree) -> Projector:
        return TransportProjector(self._marginals(joined(like)[0].dtype), self._shape())

    def _diameter(self, like: Array) -> Array:
        # Two plans have no negative inner product, and no entry exceeds either of its marginals.
        def longest(own: Array, others: Array) -> Array:
            return norm(jnp.sqrt(own) * jnp.sqrt(jnp.minimum(own, others.max())))

        rows, columns = self.row_sums, self.column_sums
        length = jnp.minimum(longest(rows, columns), longest(columns, rows))
        return 2**0.5 * length * (min(self._shape()) > 1)


class TransportAtoms(Atoms):
    """Plans from the host, with the error that its solver leaves."""

    def find(self, direction: PyTree, query: Query) -> tuple[PyTree, Array]:
        domain, array, split = prepared(self.domain, "direction", direction)
        plan, error = domain._solve(array)
        return split(plan), error
