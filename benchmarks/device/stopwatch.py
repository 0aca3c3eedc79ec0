"""The time of one solver on one row, in two stages: compile beside other jobs, then run alone."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.device.rows import ROWS
from benchmarks.device.workers import Failed

ACCURACY = 1e-4
LADDER = np.float32([1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6])
METHOD = (
    "Each time is the median of up to five runs in float32, after compilation, with nothing else "
    "running. fwjax must converge on every instance. On the quadratic programs all answers must "
    f"be within {ACCURACY:.0e} of SciPy's, and a peer has the loosest tolerance that achieves this."
)


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _median_seconds(call: Callable[[], Any], first: float) -> float:
    """The first run may have loaded libraries, but a long one is not worth repeating."""
    repeats = min(5, int(5 / first))
    return statistics.median([_timed(call)[0] for _ in range(repeats)] or [first])


def run(name: str, solver: str, small: bool) -> Iterator[float | None]:
    row, key = ROWS[name], jax.random.key(0)
    sizes = row.small_sizes if small else row.sizes
    is_rival = solver in row.rivals
    attempts = [(tolerance,) for tolerance in LADDER] if is_rival else [()]
    with jax.default_matmul_precision("highest"):  # TF32 would keep a peer from the accuracy
        draw = jax.jit(lambda key: row.draw(key, *sizes)).trace(key)
        solve = jax.jit(row.rivals[solver] if is_rival else row.solve)
        solve = solve.lower(draw.out_info, *attempts[0]).compile()
        draw = draw.lower().compile()
    yield None

    data = jax.block_until_ready(draw(key))
    for tolerance in attempts:
        seconds, (x, solved) = _timed(lambda t=tolerance: solve(data, *t))
        if not np.all(solved):
            raise Failed(
                f"{np.size(solved) - np.sum(solved)} of {np.size(solved)} did not converge"
            )
        if (error := row.error(data, x) if row.error else 0) <= ACCURACY:
            seconds = _median_seconds(lambda t=tolerance: solve(data, *t), seconds)
            yield seconds if is_rival else seconds / row.steps
            return
    raise Failed(f"its error is {error:.0e}")
