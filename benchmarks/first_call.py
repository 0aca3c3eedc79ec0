"""The first call in a fresh process with no cache, beside JAXopt's on lasso-small."""

import statistics
from collections.abc import Iterator
from functools import cache

from benchmarks import ours
from benchmarks.peers.first_order import JAXOPT
from benchmarks.problems import Problem
from benchmarks.report import Figure, duration
from benchmarks.timing import Solver, clock, isolated, measure
from benchmarks.workloads import WORKLOADS

ROUNDS = 5


def _first_call(solver: Solver, problem: Problem, tolerance: float) -> float:
    run = solver.prepare(problem)
    return clock(lambda: run(tolerance))[0]


@cache
def _on_lasso() -> list[float]:
    """The medians of JAXopt, a direct call and a call under `jit`, which take turns."""
    problem = WORKLOADS["lasso-small"].build()
    runs = [(JAXOPT, measure(JAXOPT, problem, limit=20, once_above=0).tolerance)]
    runs += [(own, problem.accuracy) for own in (ours.LINEAR_MODEL, ours.JITTED_LASSO)]
    rounds = [[isolated(_first_call, s, problem, tol) for s, tol in runs] for _ in range(ROUNDS)]
    return list(map(statistics.median, zip(*rounds, strict=True)))


def _figure(name: str, seconds: float, target: float) -> Figure:
    jaxopt = _on_lasso()[0]
    return Figure(name, seconds / jaxopt, target, f"{duration(seconds)} over {duration(jaxopt)}")


def figures() -> Iterator[Figure]:
    _, direct, jitted = _on_lasso()
    yield _figure("The first call on lasso-small, in JAXopt's first calls", direct, 2)
    yield _figure("The same inside your own `jit`", jitted, 4.5)


def of_rows(waits: dict[str, float]) -> Iterator[Figure]:
    """`waits` has each row's first call, less its warm time."""
    yield _figure("The median row's, less its warm time", statistics.median(waits.values()), 4)
    row = max(waits, key=waits.__getitem__)
    yield _figure(f"The slowest row's, that of {row}", waits[row], 10)
