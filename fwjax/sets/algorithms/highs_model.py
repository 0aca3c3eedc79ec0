"""One HiGHS model, whose costs change from call to call."""

import threading
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

Status = highspy.HighsModelStatus


class Result(NamedTuple):
    status: Any
    x: np.ndarray
    multipliers: np.ndarray  # costs + multipliers @ rows are the reduced costs


class HighsModel:
    """low ≤ rows @ x ≤ high and lower ≤ x ≤ upper.

    With `keeps_basis` each solve starts from the last one's basis, which saves most of its
    iterations. Among equally good vertices, the answer may then depend on the earlier calls.
    """

    def __init__(
        self,
        rows: sparse.csr_array,
        row_bounds: tuple[np.ndarray, np.ndarray],
        bounds: tuple[np.ndarray, np.ndarray],
        keeps_basis: bool,
    ) -> None:
        self._highs, self._keeps_basis = highspy.Highs(), keeps_basis
        self._lock = threading.Lock()  # JAX may call from several threads
        self._columns = np.arange(rows.shape[1], dtype=np.int32)
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("solver", "simplex")
        self._highs.addVars(rows.shape[1], *bounds)
        self._highs.addRows(
            rows.shape[0], *row_bounds, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )

    def minimise(self, costs: np.ndarray, **options: Any) -> Result:
        highs = self._highs
        with self._lock:
            if not (self._keeps_basis and highs.getModelStatus() == Status.kOptimal):
                highs.clearSolver()
            for name, value in options.items():
                highs.setOptionValue(name, value)
            highs.changeColsCost(len(costs), self._columns, costs)
            highs.run()
            solution = highs.getSolution()
            return Result(
                highs.getModelStatus(), np.array(solution.col_value), -np.array(solution.row_dual)
            )
