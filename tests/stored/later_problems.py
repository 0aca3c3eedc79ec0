"""What `release_2c03462.tar.xz` holds beyond `problems.py`, which it was also made from."""

import cvxpy as cp
import numpy as np
from scipy import sparse

import fwjax as fw
from tests.stored.problems import AWAY, Case, uniform


class FromLowRank(Case):
    def arguments(self):
        x0 = fw.LowRank(*(np.zeros((side, 8)) for side in self.shape))
        return super().arguments() | {"x0": x0}


class WithSparseData(Case):
    def data(self):
        A, b = super().data()
        return A * (abs(A) > 0.7), b

    def arguments(self):
        A, b = self.data()
        return super().arguments() | {"fun": fw.LeastSquares(sparse.csc_array(A), b)}


ROW_SUMS, COLUMN_SUMS = np.array([1.0, 2, 3, 1, 2, 1]), np.array([2.0, 1, 3, 2, 2])


def couplings(x):
    return [x >= 0, cp.sum(x, axis=1) == ROW_SUMS, cp.sum(x, axis=0) == COLUMN_SUMS]


CASES = {
    "low_rank": FromLowRank(
        fw.NuclearBall(8.0), (12, 10), lambda x: [cp.normNuc(x) <= 8], None, 1, completion=True
    ),
    "transport": Case(fw.Transport(ROW_SUMS, COLUMN_SUMS), (6, 5), couplings, None, 1),
    "sparse": WithSparseData(fw.L1Ball(10.0), (60,), lambda x: [cp.norm1(x) <= 10], AWAY, 10),
}

_A, _B = uniform(9, 6, 4), uniform(10, 6)
PARTS = {
    "LowRank": fw.LowRank(uniform(11, 4, 2), uniform(12, 3, 2)),
    "Transport": fw.Transport(ROW_SUMS, COLUMN_SUMS),
    "centred": fw.L1Ball(2.0, center=_B[:4]),
    "open": fw.Box(0, np.inf),
    "weighted": fw.LeastSquares(_A, _B, sample_weight=1 + _B**2, fit_intercept=True),
}
