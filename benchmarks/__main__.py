"""Times fwjax beside other solvers and prints Markdown tables, a row at a time."""

import argparse
import os
import time
from collections.abc import Iterator

from benchmarks import report, timing
from benchmarks.datasets import MissingData
from benchmarks.limits import LIMITS
from benchmarks.peers.penalised import with_penalty
from benchmarks.timing import Failure, Timing
from benchmarks.workloads import WORKLOADS


def _workload_line(name: str, with_peers: bool) -> str:
    workload = WORKLOADS[name]
    try:
        problem = workload.build()
    except MissingData as missing:
        return report.line(name, f"skipped: {missing}", *[""] * 7)
    ours: Timing | Failure
    try:
        ours = timing.measure(workload.ours, problem)
    except Failure as failure:
        ours = failure
    peers: dict[str, Timing | Failure] = {}
    if with_peers:
        try:
            if workload.needs_penalty:
                problem = timing.isolated(with_penalty, problem)
            peers = timing.race(workload.peers, problem, workload.limit)
            solvers = [workload.ours, *workload.peers]
            peers = timing.rematch(solvers, problem, {workload.ours.name: ours} | peers)
            ours = peers.pop(workload.ours.name)
        except Failure as failure:
            peers = {"finding the penalty": failure}
    return report.workload_line(name, workload.target, ours, peers)


def _limit_lines(name: str) -> Iterator[str]:
    try:
        yield from map(report.figure_line, LIMITS[name].figures())
    except MissingData as missing:
        yield report.line(name, "skipped", "", "", missing)
    except (Failure, TimeoutError) as failure:
        yield report.line(name, "", "", "**no**", failure)


def _preload(workloads: list[str], with_peers: bool) -> None:
    modules = ["jax", "optax", "scipy.signal"]
    if with_peers:
        modules += ["sklearn.linear_model", *report.PEER_PACKAGES]
        if any(WORKLOADS[name].needs_penalty for name in workloads):
            modules.append("benchmarks.peers.precompile")
    timing.preload(modules)


def _lines(rows: list[str], with_peers: bool) -> Iterator[str]:
    start = time.perf_counter()
    workloads = [name for name in rows if name in WORKLOADS]
    limits = [n for n in rows if n in LIMITS and (with_peers or not LIMITS[n].needs_peers)]
    _preload(workloads, with_peers)
    if workloads:
        yield report.WORKLOAD_HEADER
        yield from (_workload_line(name, with_peers) for name in workloads)
        yield f"\n{report.METHOD}\n"
        yield from (f"- {name}: {WORKLOADS[name].description}." for name in workloads)
        yield ""
    if limits:
        yield report.LIMIT_HEADER
        for name in limits:
            yield from _limit_lines(name)
        yield ""
    yield timing.isolated(report.environment)
    yield f"\nThe run took {time.perf_counter() - start:.0f} s."


def main() -> None:
    names = [*WORKLOADS, *LIMITS]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(names)}")
    parser.add_argument("--ours-only", action="store_true", help="run no peer")
    parser.add_argument("--output", default=os.devnull, metavar="FILE", help="also write to FILE")
    usual = [name for name in names if name not in LIMITS or not LIMITS[name].on_request]
    options = parser.parse_args()
    if unknown := [row for row in options.rows if row not in names]:
        parser.error(f"unknown ROW {', '.join(unknown)}; choose from {', '.join(names)}")
    with open(options.output, "w", encoding="utf-8") as output:
        for line in _lines(options.rows or usual, not options.ours_only):
            print(line, flush=True)
            print(line, file=output, flush=True)


if __name__ == "__main__":
    main()
