"""Measures of fwjax against what the hardware, or fwjax itself, can do."""

import resource
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

import fwjax as fw
from benchmarks import (
    accelerator,
    assignment,
    datasets,
    first_call,
    large_completion,
    losses,
    ours,
    sweep,
    traffic,
    twins,
)
from benchmarks.problems import LassoPath, NearestDoublyStochastic, OnL1Ball, OnSimplices, Problem
from benchmarks.report import Figure, duration
from benchmarks.timing import (
    CALLS,
    Failure,
    Solver,
    clock,
    from_numpy,
    in_turns,
    isolated,
    measure,
    median_time,
    on_device,
    sharing_programs,
)
from benchmarks.workloads import WORKLOADS, frontier, lasso, layer


class Limit(NamedTuple):
    """A group of figures that share their set-up."""

    figures: Callable[[], Iterator[Figure]]
    needs_peers: bool = False
    on_request: bool = False  # it takes minutes, and runs only if it is named


def _quotient(name: str, above: float, below: float, target: float | None) -> Figure:
    return Figure(name, above / below, target, f"{duration(above)} over {duration(below)}")


def _side_by_side(*runs: tuple[Solver, Problem]) -> list[float]:
    with sharing_programs():
        return in_turns([(*run, measure(*run)) for run in runs])


def _require_accuracy(error: float, accuracy: float) -> None:
    if not error <= accuracy:
        raise Failure(f"failed (gap {error:.1e})")


def _in_products(problem: OnL1Ball, seconds: Callable[[], float]) -> tuple[float, float]:
    """`seconds()` and the time of NumPy's product, taken in turns as a machine's speed drifts."""
    seconds()
    pairs = [(seconds(), median_time(lambda: problem.b @ problem.A, 21)) for _ in range(CALLS)]
    return sorted(pairs, key=lambda pair: pair[0] / pair[1])[CALLS // 2]


def _away_step_time(problem: OnL1Ball) -> tuple[float, float]:
    arguments = fw.LeastSquares(*on_device(problem.A, problem.b)), fw.L1Ball(problem.radius)
    solve = partial(fw.minimize, *arguments, method=fw.Restarted(fw.AwayStep()), max_steps=200)
    # The start and the final certificate are counted against the steps.
    return _in_products(problem, lambda: median_time(solve, 1) / 200)


def _step_cost() -> Iterator[Figure]:
    name = "One step of `Restarted(AwayStep())` on lasso-large, over one NumPy `r @ A`"
    yield _quotient(name, *isolated(_away_step_time, WORKLOADS["lasso-large"].build()), 1.3)


def _solve_time(solver: Solver, problem: OnL1Ball) -> tuple[float, float]:
    solve = partial(solver.prepare(problem), problem.accuracy)
    _require_accuracy(problem.error(np.asarray(solve())), problem.accuracy)
    return _in_products(problem, lambda: median_time(solve))


def _solve_cost() -> Iterator[Figure]:
    problem = WORKLOADS["lasso-large"].build()
    name = "The default solve of lasso-large, in NumPy products"
    with sharing_programs():
        yield _quotient(name, *isolated(_solve_time, ours.LINEAR_MODEL, problem), 12)
        name = "The same from NumPy arrays, over that from device arrays plus one `A.copy()`"
        yield _quotient(name, *isolated(_transfer_times, problem), 1.25)


def _transfer_times(problem: OnL1Ball) -> tuple[float, float]:
    runs = from_numpy(ours.LINEAR_MODEL, problem), ours.LINEAR_MODEL.prepare(problem)
    calls = [*(partial(run, problem.accuracy) for run in runs), problem.A.copy]
    rounds = [[median_time(call) for call in calls] for _ in range(CALLS)]
    with_transfer, solve, copy = np.median(rounds, axis=0)
    return with_transfer, solve + copy


def _tiny_lasso(A: jax.Array, b: jax.Array) -> fw.Solution:
    return fw.minimize(fw.LeastSquares(A, b), fw.L1Ball(1.0), rtol=1e-8)


def _call_times() -> tuple[float, float]:
    data = on_device(np.eye(2), np.array([1.0, 0.5]))
    calls = [lambda f=f: f(*data).x for f in (_tiny_lasso, jax.jit(_tiny_lasso))]
    return tuple(np.median([[median_time(call, 201) for call in calls] for _ in range(CALLS)], 0))


def _python_time() -> Iterator[Figure]:
    direct, jitted = isolated(_call_times)
    detail = (
        f"a Lasso of two variables takes {duration(direct)}, and {duration(jitted)} under `jit`"
    )
    yield Figure("Milliseconds in Python for a warm call", 1e3 * (direct - jitted), 0.117, detail)


def _tracing() -> Iterator[Figure]:
    for name, jitted in ours.UNDER_JIT.items():
        problem = WORKLOADS[name].build()
        times = _side_by_side((WORKLOADS[name].ours, problem), (jitted, problem))
        yield _quotient(f"A direct call of {name}, over the same under `jit`", *times, None)


def _peak_bytes() -> int:
    """The most that this process has held, on the accelerator if there is one."""
    if statistics := jax.devices()[0].memory_stats():
        return statistics["peak_bytes_in_use"]
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _extra_bytes(m: int, n: int) -> tuple[int, int]:
    problem = lasso(m, n, 100, 80)
    A, b = on_device(problem.A, problem.b)
    solve = jax.jit(lambda A, b: fw.minimize(fw.LeastSquares(A, b), fw.L1Ball(problem.radius)).x)
    compiled = solve.lower(A, b).compile()
    before = _peak_bytes()
    _, x = clock(lambda: compiled(A, b))
    growth = _peak_bytes() - before
    _require_accuracy(problem.error(np.asarray(x)), problem.accuracy)
    plan = compiled.memory_analysis()
    return plan.temp_size_in_bytes + plan.output_size_in_bytes, growth


def _memory() -> Iterator[Figure]:
    for name, m, n in (("lasso-large", 1000, 10_000), ("ten times its size", 2000, 50_000)):
        planned, growth = isolated(_extra_bytes, m, n)
        data = 8 * m * n
        detail = (
            f"{m} by {n} is {data / 1e6:.0f} MB; XLA's buffers take {planned / 1e6:.0f} MB "
            f"and the peak grows by {growth / 1e6:.0f} MB, compilation apart"
        )
        copies = max(planned, growth) / data
        yield Figure(f"Memory beyond the data, in copies of it: {name}", copies, 1, detail)


def _scaling() -> Iterator[Figure]:
    families = {
        "columns (1,000 by 2,000)": (ours.LINEAR_MODEL, lambda k: lasso(1000, 2000 * k, 50, 40)),
        "rows (1,000 by 2,000)": (ours.LINEAR_MODEL, lambda k: lasso(1000 * k, 2000, 50, 40)),
        "batch (frontier-85, 256)": (ours.FRONTIER, lambda k: frontier(2, 256 * k)),
    }
    for name, (solver, build) in families.items():
        large, small = _side_by_side(*((solver, build(factor)) for factor in (10, 1)))
        yield _quotient(f"Time for ten times the {name}", large, small, 13)


def _traffic_calls(name: str) -> tuple[int, int, float, float, float]:
    network = traffic.load(name)
    shortest_paths, times = traffic.all_or_nothing(network), []

    def counted(costs: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        flow = shortest_paths(costs)
        times.append(time.perf_counter() - start)
        return flow

    best = traffic.best_known_flow(name)
    # The total travel time where the run stops is a little off that of the best known flow.
    atol = 0.999e-6 * (best @ traffic.travel_times(best, network.links))
    arguments = traffic.beckmann, fw.HostOracle(counted), np.zeros_like(best)
    solve = partial(fw.minimize, *arguments, args=(network.links,), rtol=0, atol=atol)
    clock(solve)
    times.clear()
    seconds, solution = clock(solve)
    flow = np.asarray(solution.x)
    gap = traffic.relative_gap(flow, network)
    _require_accuracy(gap, 1e-6)
    # Flows that carry too little demand would have a small gap too, but beat the optimum.
    excess = float(traffic.beckmann(flow, network.links)) - traffic.OPTIMA[name]
    if not -1e-3 <= excess <= atol:
        raise Failure(f"failed (off the known optimum by {excess:.1e})")
    return len(times), int(solution.oracle_calls), gap, seconds - sum(times), seconds


def _traffic() -> Iterator[Figure]:
    for name, target in (("SiouxFalls", 150), ("Anaheim", 50), ("Winnipeg", 200)):
        calls, reported, gap, *seconds = isolated(_traffic_calls, name)
        detail = f"counted in the oracle, from empty roads; {reported} reported; gap {gap:.1e}"
        yield Figure(f"Oracle calls to relative gap 1e-6: {name}", calls, target, detail)
    yield _quotient("The share of Winnipeg's time that is spent outside the oracle", *seconds, 0.25)


def _assignment_times(kind: str, n: int) -> tuple[float, float]:
    costs = assignment.cost_sequence(kind, n, calls=10)
    solve = partial(jax.jit(partial(jax.lax.map, fw.Birkhoff().lmo)), *on_device(costs))
    best = np.array([own[linear_sum_assignment(own)].sum() for own in costs])
    _require_accuracy(
        abs(np.sum(solve() * costs, axis=(1, 2)) - best).max() / abs(costs).max(), 1e-9
    )
    return median_time(solve, 3), median_time(lambda: [*map(linear_sum_assignment, costs)], 3)


def _assignment() -> Iterator[Figure]:
    for n in (50, 150, 500):
        times = {kind: isolated(_assignment_times, kind, n) for kind in assignment.KINDS}
        ratios = {kind: theirs / own for kind, (own, theirs) in times.items()}
        name = f"SciPy's time over `Birkhoff().lmo`'s for n = {n}, on the worst of four sequences"
        detail = ", ".join(f"{kind} {ratio:.2g}" for kind, ratio in ratios.items())
        yield Figure(name, min(ratios.values()), 0.5, detail, is_ratio=True)


def _every_set() -> Iterator[Figure]:
    ratios, failures = {}, []
    for name in sweep.planted_sets(2):
        try:
            own, theirs = isolated(sweep.times, name)
            ratios[name] = theirs / own
        except (Failure, TimeoutError) as failure:
            failures.append(f"`{name}` {failure}")
    name = "JAXopt's time over ours for least squares in 1,024 variables, on the worst built-in set"
    detail = ", ".join(f"`{name}` {ratio:.2g}" for name, ratio in ratios.items())
    outcome = "; ".join(failures) or "all converge in both dtypes"
    worst = 0.0 if failures else min(ratios.values())
    yield Figure(name, worst, 1, f"{outcome}; {detail}", is_ratio=True)


def _backward() -> Iterator[Figure]:
    problem = layer()
    runs = (ours.LAYER_FORWARD, OnSimplices(problem.Q, problem.c)), (ours.LAYER, problem)
    forward, both = _side_by_side(*runs)
    backward = both - forward
    yield _quotient("Backward pass of qp-layer, over the forward pass", backward, forward, 2)


def _warm_path() -> Iterator[Figure]:
    for name, data in (
        ("synthetic(500, 2000, 50)", datasets.synthetic(500, 2000, 50)),
        ("correlated(500, 2000, 50, 0.95)", datasets.correlated(500, 2000, 50, 0.95)),
    ):
        path = LassoPath(*data, np.linspace(1, 48, 48))
        warm, cold = _side_by_side((ours.WARM_PATH, path), (ours.COLD_PATH, path))
        yield _quotient(f"48 radii on `{name}` in a `scan`, warm-started over cold", warm, cold, 1)


def _birkhoff_calls(problem: NearestDoublyStochastic, lazy: bool) -> int:
    method = fw.Restarted(fw.AwayStep())
    options = {"method": fw.Lazy(method) if lazy else method, "rtol": problem.accuracy}
    arguments = losses.distance, fw.Birkhoff(), np.eye(len(problem.point))
    _, solution = clock(lambda: fw.minimize(*arguments, args=(problem.point,), **options))
    _require_accuracy(problem.error(np.asarray(solution.x)), problem.accuracy)
    return int(solution.oracle_calls)


def _lazy() -> Iterator[Figure]:
    problem = NearestDoublyStochastic(np.random.default_rng(0).random((15, 15)))
    lazy, eager = (isolated(_birkhoff_calls, problem, flag) for flag in (True, False))
    name = "Oracle calls of `Restarted(AwayStep())` on `Birkhoff`, with `Lazy` over without"
    yield Figure(name, lazy / eager, 1, f"{lazy} over {eager}; a 15 by 15 projection to 1e-6")


LIMITS = {
    "step-cost": Limit(_step_cost),
    "solve-cost": Limit(_solve_cost),
    "python-time": Limit(_python_time),
    "tracing": Limit(_tracing),
    "first-call": Limit(first_call.figures, needs_peers=True),
    "waits": Limit(accelerator.first_order_waits),
    "memory": Limit(_memory),
    "float32": Limit(twins.figures),
    "scaling": Limit(_scaling),
    "traffic": Limit(_traffic),
    "backward": Limit(_backward),
    "warm-path": Limit(_warm_path),
    "lazy": Limit(_lazy),
    "assignment": Limit(_assignment),
    "completion-rank": Limit(large_completion.tight),
    "every-set": Limit(_every_set, needs_peers=True, on_request=True),
    "completion-large": Limit(large_completion.large, on_request=True),
}
