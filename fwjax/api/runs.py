"""A run as one program under `jit`, and as chunks that the host drives in a direct call.

Between two chunks the host can take Ctrl-C, and compile a rare path that the run has asked for. The
state passes on exactly, so where the chunks end changes no iterate.
"""

import dataclasses
import time
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support import rare
from fwjax._support.module import Record, static
from fwjax._support.packing import Packed
from fwjax.api import warm_start as warm
from fwjax.api.arguments import MAX_STEPS, Request
from fwjax.api.ending import solution_of, with_max_steps
from fwjax.api.solution import Solution
from fwjax.api.tracing import Compiled, Traced, as_of_now
from fwjax.solver.driver import Driver
from fwjax.solver.far_start import marked_if_far, run_from_far
from fwjax.solver.history import History
from fwjax.solver.start import first_state
from fwjax.solver.state import RUNNING, SolverState

CHUNK_SECONDS = 0.4  # so Ctrl-C takes effect within about a second
MAX_GROWTH = 8  # of a chunk over the steps that have been timed
# Two programs may round differently. So a short run that needs another starts again, and gives the
# same bits as it will the next time. A long one goes back only so far.
MAX_REPEATED_SECONDS = 3.0


@Compiled
def solve(traced: Traced) -> Solution:
    def run(driver: Driver, request: Request, valid: Array) -> Solution:
        end = run_from_far(driver, _first_state(driver, request, valid))
        return solution_of(driver, end, _given_bound(request))

    return traced.finished(traced.run(run))


@dataclasses.dataclass(eq=False)
class _Experience:
    """What the runs of one program have shown. It lives as long as JAX keeps that program."""

    paths: rare.Rare = rare.NO_PATH
    steps: int = 1  # of a chunk

    def add(self, needed: rare.Rare) -> None:
        # A run that has needed two rare paths tends to need more, and each would compile anew.
        self.paths = rare.EVERY_PATH if self.paths else needed

    def time(self, steps: int, seconds: float) -> None:
        affordable = int(max(steps, 1) * CHUNK_SECONDS / seconds)
        self.steps = max(min(affordable, max(self.steps, MAX_GROWTH * steps)), 1)


class _Static(Record):
    value: Any = static()


class _Report(NamedTuple):
    needed: int  # the rare paths that were not compiled; if there are any, the chunk is void
    status: int
    steps: int


class DirectRun:
    """A run that the host drives. It keeps to the problem as it was when the run began."""

    def __init__(self, request: Request) -> None:
        self._request, self._steps = as_of_now(request), 0
        self._state, experience = _begin.of_fixed(self._request)
        self._experience: _Experience = experience.value

    def to_end(self, max_steps: int = MAX_STEPS) -> Solution:
        """The solution once the run has ended, which it does after `max_steps` at the latest."""
        experience = self._experience
        state, steps, spent = self._state, self._steps, 0.0
        while True:
            bounds = np.array([min(steps + experience.steps, MAX_STEPS + 1), max_steps], np.int32)
            began, paths = time.perf_counter(), _Static(experience.paths)
            solution, state, figures = _advance.of_fixed(self._request, state, bounds, paths)
            report = _Report(*np.asarray(figures.addressable_data(0)).tolist())
            seconds = time.perf_counter() - began
            if report.needed:
                experience.add(rare.Rare(report.needed))
                state, steps, spent = self._state, self._steps, 0.0
                continue
            if figures.is_fully_addressable:
                experience.time(report.steps - steps, seconds)
            else:  # several processes must take the same chunks, and their clocks differ
                experience.steps = MAX_STEPS
            spent += seconds * (steps > self._steps)  # the first chunk may have been compiling
            steps = report.steps
            if report.status != RUNNING or spent > MAX_REPEATED_SECONDS:
                self._state, self._steps, spent = state, steps, 0.0
            if report.status != RUNNING:
                return solution

    def resume(self) -> None:
        """Let a run that has met the `max_steps` of `to_end` go on."""
        self._state = _resume.of_fixed(self._request, self._state)


@Compiled
def _begin(traced: Traced) -> tuple[Packed, _Static]:
    def run(driver: Driver, request: Request, valid: Array) -> Packed:
        with rare.compiling(rare.EVERY_PATH):
            return Packed.of(_first_state(driver, request, valid), driver.problem.layout.dtype)

    return traced.run(run), _Static(_Experience())


@Compiled
def _advance(traced: Traced, state: Packed, bounds: Array, paths: _Static) -> tuple:
    def run(driver: Driver, request: Request, valid: Array, state: Packed, bounds: Array) -> tuple:
        (until, max_steps), dtype = bounds, driver.problem.layout.dtype
        driver = with_max_steps(driver, max_steps)
        with rare.compiling(paths.value) as omissions:
            end = run_from_far(driver, state.unpacked(dtype), until)
        report = jnp.stack([omissions.needed, end.status, end.steps])
        solution = solution_of(driver, end, _given_bound(request))
        return solution, Packed.of(end, dtype), report

    solution, state, report = traced.run(run, state, bounds)
    return traced.finished(solution), state, report


@Compiled
def _resume(traced: Traced, state: Packed) -> Packed:
    def run(driver: Driver, request: Request, valid: Array, packed: Packed) -> Packed:
        state = packed.unpacked(driver.problem.layout.dtype)
        state = state._replace(
            status=jnp.int32(RUNNING),
            progress=state.progress.resumed(),
            certify=jnp.bool_(False),
            check_rounding=jnp.bool_(True),
        )
        return Packed.of(state, driver.problem.layout.dtype)

    return traced.run(run, state)


def _given_bound(request: Request) -> Any:
    return -jnp.inf if request.lower_bound is None else request.lower_bound


def _first_state(driver: Driver, request: Request, valid: Array) -> SolverState:
    problem, method, dtype = driver.problem, driver.plan.method, driver.problem.layout.dtype
    start = problem.start(request.x0)
    if request.warm_start is None:
        state = first_state(problem, method, start, valid)
    else:
        state = warm.first_state_from(problem, method, request.warm_start, start, valid)
    history = History._empty(request.rows, dtype) if request.rows else None
    state = state._replace(lower_bound=jnp.asarray(_given_bound(request), dtype), history=history)
    return marked_if_far(driver, state) if request.has_start else state
