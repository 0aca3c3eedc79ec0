"""Importing this compiles skglm's Numba kernels, once for all the processes forked later."""

from benchmarks import datasets
from benchmarks.peers.penalised import SKGLM, SKGLM_SPARSE
from benchmarks.problems import OnL1Ball

_A, _b = datasets.synthetic(20, 30, 3)
for _problem in (
    OnL1Ball(_A, _b, 1.0, penalty=1.0),
    OnL1Ball(_A, 2.0 * (_b > 0) - 1, 1.0, "logistic", penalty=0.05),
):
    for _solver in (SKGLM, SKGLM_SPARSE):
        _solver.prepare(_problem)(1e-6)
