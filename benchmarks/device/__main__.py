"""Checks fwjax's answers on the GPU at hand, then times it there and prints a Markdown table.

Without a GPU it runs a GPU's program on the CPU, at small sizes.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks import report
from benchmarks.device import checks, stopwatch
from benchmarks.device.rows import ON_CPU, OURS, PRODUCT, ROWS
from benchmarks.device.workers import Failed, Worker, describe

GPU_MINUTES, CPU_MINUTES = 15, 30


def say(*lines: str) -> None:
    sys.stdout.write("\n".join(lines) + "\n")  # in one write, as threads share the stream
    sys.stdout.flush()


class Run:
    """The jobs of one run, and the time that is left for them."""

    def __init__(self, small: bool, deadline: float) -> None:
        self.small, self.deadline = small, deadline
        self.failed: list[str] = []
        self.compiled: dict[tuple[str, str], Worker] = {}
        self.times: dict[tuple[str, str], Any] = {}

    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def check(self, name: str, dtype: Any) -> None:
        result = Worker(partial(checks.run, name, dtype)).finish(self.seconds_left())
        say(f"{name}, {dtype.__name__}: {result}")
        if isinstance(result, Failed):
            self.failed.append(f"{name} in {dtype.__name__}")

    def compile(self, name: str) -> None:
        """One solver after another, as XLA tries its kernels on arrays of the row's full size.

        A process keeps that memory. So it only fills the cache, from which a second one loads.
        """
        for solver in (OURS, ON_CPU, *ROWS[name].rivals):
            job, problem = partial(stopwatch.run, name, solver, self.small), None
            if solver != ON_CPU and not self.small:
                problem = Worker(job).finish(self.seconds_left())
            worker = Worker(job, as_cpu=solver == ON_CPU)
            if (problem := problem or worker.advance(self.seconds_left())) is None:
                self.compiled[name, solver] = worker
            else:
                worker.close()
                self._record(name, solver, problem)

    def time_all(self) -> None:
        """One at a time. The CPU's turn is last, as its runs are the longest."""
        order = sorted(self.compiled, key=lambda job: (job[1] == ON_CPU, job[1] != OURS))
        for done, job in enumerate(order):
            share = min(3 / (len(order) - done), 1)  # most jobs need far less than an equal share
            self._record(*job, self.compiled[job].finish(share * self.seconds_left()))

    def _record(self, name: str, solver: str, result: Any) -> None:
        self.times[name, solver] = result
        say(f"{name}, {solver}: {shown(result)}")
        if solver == OURS and isinstance(result, Failed):
            self.failed.append(name)


def shown(result: Any) -> str:
    return report.duration(result) if isinstance(result, float) else str(result)


def table_line(name: str, times: dict[tuple[str, str], Any]) -> str:
    row, ours = ROWS[name], times[name, OURS]
    beside = [times[name, rival] for rival in row.rivals or [ON_CPU]]
    fastest = min((seconds for seconds in beside if isinstance(seconds, float)), default=None)
    in_products, ratio = PRODUCT in row.rivals, ""
    if isinstance(ours, float) and fastest is not None:
        ratio = f"{ours / fastest:.3g} products" if in_products else f"{fastest / ours:.3g}"
    rivals = "; ".join(f"{rival}: {shown(times[name, rival])}" for rival in row.rivals)
    target = f"at most {row.target}" if in_products else f"at least {row.target}"
    return report.line(name, shown(ours), shown(times[name, ON_CPU]), rivals, ratio, target)


def table(names: list[str], run: Run, heading: str) -> Iterator[str]:
    yield f"\n{heading}\n"
    yield "| Workload | fwjax | On the CPU | Beside | Ratio | Target |\n|---|---|---|---|---|---|"
    yield from (table_line(name, run.times) for name in names)
    yield f"\n{stopwatch.METHOD} The ratio is the fastest peer's time, or the CPU's, over ours.\n"
    if not run.small:
        yield from (f"- {name}: {ROWS[name].description}." for name in names)


def parse_options() -> argparse.Namespace:
    names = ", ".join([*checks.checks(small=False), *ROWS])
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {names}")
    parser.add_argument("--small", action="store_true", help="small sizes on a GPU too")
    parser.add_argument("--minutes", type=float, help=f"the limit; {GPU_MINUTES} on a GPU")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many compile at once")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(names.split(", ")):
        parser.error(f"unknown ROW {', '.join(sorted(unknown))}; choose from {names}")
    return options


def main() -> int:
    start, options = time.monotonic(), parse_options()
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the jobs share the card
    if (platforms := os.environ.get("JAX_PLATFORMS")) and "cpu" not in platforms:
        os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"  # calls to the host need a CPU device
    if isinstance(found := Worker(describe).finish(120), Exception):
        sys.exit(f"JAX found no device. {found}")
    platform, card = found
    on_cpu = platform == "cpu"
    minutes = options.minutes or (CPU_MINUTES if on_cpu else GPU_MINUTES)
    run = Run(on_cpu or options.small, start + 60 * minutes)
    device = "No GPU: its program on a CPU" if on_cpu else card
    sizes = ", at small sizes whose times mean little" if run.small else ""
    heading = f"{device}, with {os.cpu_count()} CPU cores and JAX {jax.__version__}{sizes}."
    say(heading)

    chosen = options.rows or [*checks.checks(run.small), *ROWS]
    timed = [name for name in chosen if name in ROWS]
    dtypes = np.float32, np.float64
    jobs = [partial(run.compile, name) for name in timed]
    jobs += [partial(run.check, name, t) for name in chosen if name not in ROWS for t in dtypes]
    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(lambda job: job(), jobs))
    run.time_all()
    if timed:
        say(*table(timed, run, heading))
    say(f"\nFailed: {'; '.join(run.failed) or 'none'}. It took {time.monotonic() - start:.0f} s.")
    return 1 if run.failed else 0


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        sys.exit(main())
