"""`iterate`: a solve in compiled chunks, with the host in control between them."""

import inspect
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

from fwjax._support.module import PyTree, is_traced
from fwjax.api.arguments import MAX_STEPS, Request, make_request
from fwjax.api.minimize import as_returned, minimize
from fwjax.api.runs import DirectRun
from fwjax.api.solution import Solution
from fwjax.solver.stopping import Status


def iterate(
    fun: Callable | None,
    domain: PyTree = None,
    x0: PyTree = None,
    *,
    every: int = 100,
    progress: bool = False,
    time_limit: float | None = None,
    **options: Any,
) -> Iterator[Solution]:
    """Solve as `minimize(fun, domain, x0, **options)` does, yielding a solution every few steps.

    Each solution has its own certificate, and all but the last have the status `MAX_STEPS`. Ctrl-C
    during a chunk ends the iteration with a warning, so the last solution stays in your hands.
    Pass it as `warm_start` to continue the run.

    Args:
        every: the number of steps in a chunk.
        progress: whether to show a progress bar.
        time_limit: start no new chunk after this many seconds, compilation included.

    >>> f, method = fw.Quadratic(jnp.eye(4)), fw.FrankWolfe()
    >>> [int(sol.steps) for sol in fw.iterate(f, fw.Simplex(), method=method, every=2)]
    [2, 3]
    """
    if isinstance(every, bool) or not hasattr(every, "__index__") or every < 1:
        raise ValueError(f"every must be an integer of at least 1, not {every!r}")
    if time_limit is not None and not time_limit >= 0:
        raise ValueError(f"time_limit must be at least 0 seconds, not {time_limit}")
    arguments = inspect.signature(minimize).bind(fun, domain, x0, **options)
    arguments.apply_defaults()
    request = make_request(**arguments.arguments).checked()
    if is_traced(request):
        raise TypeError("iterate runs on the host; inside jit, vmap or grad, use minimize")
    return _chunks(request, int(every), progress, math.inf if time_limit is None else time_limit)


def _chunks(request: Request, every: int, progress: bool, seconds: float) -> Iterator[Solution]:
    deadline, solution, until = time.monotonic() + seconds, None, 0
    run = DirectRun(request)
    with tqdm(total=request.max_steps, unit="step", disable=not progress) as bar:
        while True:
            until = min(until + every, MAX_STEPS)
            try:
                if solution is not None:
                    run.resume()
                latest = run.to_end(until)
                steps = int(latest.steps)
                over = int(latest.status) != Status.MAX_STEPS or steps < until
                bar.set_postfix(fun=float(latest.fun), gap=float(latest.gap), refresh=False)
                bar.update(steps - bar.n)
            except KeyboardInterrupt:
                if solution is None:
                    raise
                warnings.warn("interrupted; resume with warm_start=last_solution", stacklevel=2)
                return
            if solution is not None and steps == int(solution.steps) and over:
                return  # the limit fell on the end of the last chunk
            solution = latest
            yield as_returned(solution, request)
            if over or time.monotonic() >= deadline:
                return
