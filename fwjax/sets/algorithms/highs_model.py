"""One HiGHS model, whose costs change from call to call."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Result(NamedTuple):
    is_optimal: bool
    is_infeasible: bool
    is_unbounded: bool
    x: np.ndarray
    multipliers: np.ndarray  # costs + multipliers @ rows are the reduced costs


class HighsModel:
    """low ≤ rows @ x ≤ high and lower ≤ x ≤ upper.

    An answer depends only on the arguments of its call, as `jax.pure_callback` requires.
    """

    def __init__(
        self,
        rows: sparse.sparray,
        row_bounds: tuple[np.ndarray, np.ndarray],
        bounds: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self._rows = sparse.csr_array(rows)
        self._row_bounds, self._bounds = row_bounds, bounds

    def minimise(
        self, costs: np.ndarray, start: np.ndarray | None = None, **options: Any
    ) -> Result:
        """From a `start` near the answer, the simplex method needs far fewer iterations."""
        import highspy  # here, as most sets never need it

        highs, rows = highspy.Highs(), self._rows
        options.update(output_flag=False, solver="simplex")
        for name, value in options.items():
            highs.setOptionValue(name, value)
        highs.addVars(len(costs), *self._bounds)
        highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        highs.addRows(
            rows.shape[0], *self._row_bounds, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )
        if start is not None:
            point = highspy.HighsSolution()
            point.col_value = start
            highs.setSolution(point)
        highs.run()
        status, solution = highs.getModelStatus(), highs.getSolution()
        return Result(
            is_optimal=status == highspy.HighsModelStatus.kOptimal,
            is_infeasible=status == highspy.HighsModelStatus.kInfeasible,
            is_unbounded=status == highspy.HighsModelStatus.kUnbounded,
            x=np.array(solution.col_value),
            multipliers=-np.array(solution.row_dual),
        )
