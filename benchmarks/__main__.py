"""Times fwjax beside other solvers and prints Markdown tables, a row at a time."""

import argparse
import math
import os
import statistics
import time
from collections.abc import Iterator

from benchmarks import accelerator, first_call, report, timing
from benchmarks.datasets import MissingData
from benchmarks.limits import LIMITS
from benchmarks.peers.penalised import with_penalty
from benchmarks.timing import Failure, Timing
from benchmarks.workloads import WORKLOADS


def _timings(name: str, with_peers: bool) -> tuple[Timing | Failure, dict[str, Timing | Failure]]:
    workload = WORKLOADS[name]
    problem = workload.build()
    ours: Timing | Failure
    try:
        ours = timing.measure(workload.ours, problem, with_numpy=True)
    except Failure as failure:
        ours = failure
    if not with_peers:
        return ours, {}
    try:
        if workload.needs_penalty:
            problem = timing.isolated(with_penalty, problem)
        peers = timing.race(workload.peers, problem, workload.limit)
        solvers = [workload.ours, *workload.peers]
        peers = timing.rematch(solvers, problem, {workload.ours.name: ours} | peers)
        return peers.pop(workload.ours.name), peers
    except Failure as failure:
        return ours, {"the peers": failure}


class _Report:
    """The lines of the tables, and what the last lines sum up."""

    def __init__(self, with_peers: bool) -> None:
        self.with_peers = with_peers
        self.missed: list[str] = []
        self.waits: dict[str, float] = {}

    def workload_lines(self, names: list[str]) -> Iterator[str]:
        yield report.WORKLOAD_HEADER
        ratios = []
        for name in names:
            try:
                with timing.sharing_programs():
                    ours, peers = _timings(name, self.with_peers)
            except MissingData as missing:
                yield report.line(name, f"skipped: {missing}", *[""] * 5)
                continue
            yield report.workload_line(name, ours, peers)
            ratio = 0.0
            if isinstance(ours, Timing):
                self.waits[name] = ours.first_call - ours.seconds
                ratio = report.ratio(ours.seconds, peers)
                if not math.isnan(ratio):
                    ratios.append((ratio, report.ratio(ours.from_numpy or ours.seconds, peers)))
            if ratio < WORKLOADS[name].target:
                self.missed.append(f"{name} (at least {WORKLOADS[name].target})")
        if ratios:
            means = [statistics.geometric_mean(column) for column in zip(*ratios, strict=True)]
            yield "\nThe geometric mean of the ratios is {:.2g}, and {:.2g} from NumPy.".format(
                *means
            )
        yield f"\n{report.METHOD}\n"
        yield from (f"- {name}: {WORKLOADS[name].description}." for name in names)

    def limit_lines(self, names: list[str]) -> Iterator[str]:
        yield report.LIMIT_HEADER
        for name in names:
            try:
                yield from map(self._figure_line, LIMITS[name].figures())
                if name == "first-call" and self.waits:
                    yield from map(self._figure_line, first_call.of_rows(self.waits))
            except MissingData as missing:
                yield report.line(name, "skipped", missing)
            except (Failure, TimeoutError) as failure:
                self.missed.append(name)
                yield report.line(name, "", failure)

    def _figure_line(self, figure: report.Figure) -> str:
        if figure.miss is not None:
            self.missed.append(figure.miss)
        return report.figure_line(figure)


def _preload(workloads: list[str], with_peers: bool) -> None:
    modules = ["jax", "optax", "scipy.signal"]
    if with_peers:
        modules += ["sklearn.linear_model", *report.PEER_PACKAGES]
        if any(WORKLOADS[name].needs_penalty for name in workloads):
            modules.append("benchmarks.peers.precompile")
    timing.preload(modules)


def _lines(rows: list[str], with_peers: bool, only: str | None) -> Iterator[str]:
    start, results = time.perf_counter(), _Report(with_peers)
    workloads = [name for name in rows if name in WORKLOADS]
    limits = [n for n in rows if n in LIMITS and (with_peers or not LIMITS[n].needs_peers)]
    _preload(workloads, with_peers and only != "turns")
    if workloads and only != "turns":
        yield from results.workload_lines(workloads)
        yield ""
    if limits and only != "turns":
        yield from results.limit_lines(limits)
        yield ""
    if workloads and only != "times":
        yield report.TURNS_HEADER
        yield from accelerator.lines(workloads, results.missed)
        yield ""
    yield timing.isolated(report.environment)
    yield f"\nTargets missed: {'; '.join(results.missed) or 'none'}."
    yield f"\nThe run took {time.perf_counter() - start:.0f} s."


def main() -> None:
    names = [*WORKLOADS, *LIMITS]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(names)}")
    parser.add_argument("--ours-only", action="store_true", help="run no peer")
    parser.add_argument("--only", choices=["times", "turns"], help="leave out the other tables")
    parser.add_argument("--output", default=os.devnull, metavar="FILE", help="also write to FILE")
    usual = [name for name in names if name not in LIMITS or not LIMITS[name].on_request]
    options = parser.parse_args()
    if unknown := [row for row in options.rows if row not in names]:
        parser.error(f"unknown ROW {', '.join(unknown)}; choose from {', '.join(names)}")
    with open(options.output, "w", encoding="utf-8") as output:
        for line in _lines(options.rows or usual, not options.ours_only, options.only):
            print(line, flush=True)
            print(line, file=output, flush=True)


if __name__ == "__main__":
    main()
