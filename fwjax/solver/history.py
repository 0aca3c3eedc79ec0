"""A record of a run that fits any number of steps into a fixed number of rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import when
from fwjax._support.module import Record

_REAL = ("fun", "gap", "strong_gap", "lower_bound", "step_size")
_COUNTS = ("step", "kind", "restarts", "oracle_calls")


class History(Record):
    """One row for each recorded iterate, from `minimize(..., history=rows)`.

    Row i describes the iterate after `step[i]` steps: its `fun`, Frank-Wolfe `gap`, `strong_gap`,
    the best `lower_bound`, the `restarts` and `oracle_calls` so far, and the `step_size` and `kind`
    of the step taken from it. When the rows run out every other one is dropped and the `stride`
    doubles; the first and the last iterate stay. Rows from `length` on hold NaN or −1, which
    `jax_debug_nans` will report.

    >>> sol = fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), history=10)
    >>> sol.history.trimmed().fun.round(4).tolist()
    [0.5, 0.25]
    """

    step: Array
    fun: Array
    gap: Array
    strong_gap: Array
    lower_bound: Array
    step_size: Array
    kind: Array
    restarts: Array
    oracle_calls: Array
    length: Array
    stride: Array

    @property
    def restarted(self) -> Array:
        """Marks the rows at which, or just before which, a restart took place."""
        return jnp.diff(self.restarts, prepend=0, axis=-1) > 0

    def trimmed(self) -> "History":
        """The rows in use. The length must be known, so call it outside `jit` and `vmap`."""
        return self._map(lambda column: column[: int(self.length)])

    def _map(self, function: Any) -> "History":
        return self._replace(**{name: function(getattr(self, name)) for name in _REAL + _COUNTS})

    @classmethod
    def _empty(cls, rows: int, dtype: Any) -> "History":
        columns = {name: jnp.full(rows, jnp.nan, dtype) for name in _REAL}
        columns |= {name: jnp.full(rows, -1, jnp.int32) for name in _COUNTS}
        return cls(**columns, length=jnp.int32(0), stride=jnp.int32(1))

    def _recorded(self, **row: Array) -> "History":
        """With `row` as its last row. The previous last row stays only if it lay on the stride."""
        rows = len(self.step)

        def thin(history: History) -> History:
            def halve(column: Array) -> Array:
                blank = -1 if jnp.issubdtype(column.dtype, jnp.integer) else jnp.nan
                return jnp.pad(column[::2], (0, rows // 2), constant_values=blank)

            return history._map(halve)._replace(stride=2 * history.stride)

        def place(history: History) -> Array:
            return -(-row["step"] // history.stride)

        history = when(place(self) >= rows, thin, self) if rows > 1 else self
        index = jnp.minimum(place(history), rows - 1)
        columns = {
            name: jax.lax.dynamic_update_index_in_dim(
                column, row[name].astype(column.dtype), index, 0
            )
            for name in _REAL + _COUNTS
            for column in [getattr(history, name)]
        }
        return history._replace(**columns, length=index + 1)
