"""Float32 twins of three rows: float32 data, the default tolerance, and JAX's default types."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from benchmarks.report import Figure, duration
from benchmarks.timing import CALLS, Failure, isolated, median_time
from benchmarks.workloads import WORKLOADS

TWINS = "lasso-large", "frontier-85", "qp-layer"
RTOL = 1e-5
MAX_DISTANCE = 1e-2  # from the float64 answer, relatively


def _times(name: str) -> tuple[float, float]:
    """In float32 and in float64, taken in turns."""
    workload = WORKLOADS[name]
    problem = workload.build()
    wide = partial(workload.ours.prepare(problem), problem.accuracy)
    in_float32 = jax.enable_x64(False)
    narrow = in_float32(partial(in_float32(workload.ours.prepare)(problem), RTOL))
    x, exact = (np.asarray(jax.tree.leaves(run())[0]) for run in (narrow, wide))
    if not (x.dtype == np.float32 and abs(x - exact).max() <= MAX_DISTANCE * abs(exact).max()):
        raise Failure("failed (the answers differ)")
    return tuple(np.median([[median_time(run) for run in (narrow, wide)] for _ in range(CALLS)], 0))


def figures() -> Iterator[Figure]:
    for name in TWINS:
        narrow, wide = isolated(_times, name)
        detail = f"{duration(narrow)} over {duration(wide)}"
        yield Figure(f"{name} in float32, over float64", narrow / wide, None, detail)
