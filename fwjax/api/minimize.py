"""`minimize`: a whole solve in one compiled call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.arrays import on_device
from fwjax._support.carried import restored
from fwjax._support.control import select
from fwjax._support.module import Number, PyTree
from fwjax._support.precision import joined, split
from fwjax.api import warm_start as warm
from fwjax.api.arguments import Request, make_request
from fwjax.api.ending import run_to_solution, solution_at
from fwjax.api.reading import Reading
from fwjax.api.solution import Solution
from fwjax.api.tracing import Traced, compiled
from fwjax.solver.driver import Driver
from fwjax.solver.history import History
from fwjax.solver.start import first_state, start_at
from fwjax.solver.state import SolverState


def minimize(
    fun: Callable,
    domain: PyTree,
    x0: PyTree = None,
    *,
    args: Any = (),
    method: Any = None,
    rtol: Number | None = None,
    atol: Number = 0.0,
    max_steps: Number | None = None,
    has_aux: bool = False,
    history: int = 0,
    warm_start: Solution | None = None,
    lower_bound: Number | None = None,
) -> Solution:
    """Minimise a smooth f over a compact convex set C, with a certificate.

    The run converges once the Frank-Wolfe gap, max ⟨∇f(x), x − v⟩ over v in C, is at most
    `atol + rtol · min(the gap at the start, 100 · |min f|)`. For convex f that gap bounds
    f(x) − min f. docs/tolerances.md says what happens where min f is zero, the gap is only
    rounding error, or `rtol` is loose. The call is compiled already, and works inside `jit`,
    `vmap`, `scan`, `grad` and `shard_map`.

    Args:
        fun: an objective such as `LeastSquares`, or a JAX function `fun(x, *args)`.
        domain: a set, which takes all of x as one vector, or a pytree of sets for their product.
            There `None` leaves a part free. With free variables or infinite bounds, the gap is
            taken over the points within 1000·‖x‖∞ of x or more, and `lower_bound` is −inf.
        x0: an array or pytree that gives x's shape and dtype; optional where the objective or the
            set knows them. If the set is known to contain it, it is the start. If not, the start
            is the oracle's answer for the gradient at `x0`.
        args: further arguments of `fun`. Numbers and arrays in them are traced.
        method: by default, `Restarted(FullyCorrective())`, or a first-order method if f has no
            second derivative.
        rtol: by default 1e-8 in float64 and 1e-5 in float32.
        atol: the absolute part of the tolerance.
        max_steps: by default 10,000 for `FullyCorrective` and 200,000 for the other methods.
        has_aux: whether `fun` returns `(value, aux)`.
        history: the number of rows of `Solution.history`.
        warm_start: an earlier solution, whose active set and scale take the place of `x0`'s.
        lower_bound: a bound on min f that you know; `WarmStart` and `Dynamic` steps use it.

    >>> sol = fw.minimize(fw.LeastSquares(jnp.eye(2), [1.0, 0.5]), fw.L1Ball(1.0))
    >>> sol.x.round(4).tolist()
    [0.75, 0.25]
    """
    request = make_request(
        fun,
        domain,
        x0,
        args=args,
        method=method,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        has_aux=has_aux,
        history=history,
        warm_start=warm_start,
        lower_bound=lower_bound,
    )
    return as_returned(solve(request.checked()))


def as_returned(solution: Solution) -> Solution:
    """`solution`, with the leaves of x that are no variables back in their places."""
    x = restored(solution.x)
    return solution if x is solution.x else solution._replace(x=x)


@compiled
def solve(traced: Traced) -> Solution:
    def run(driver: Driver, request: Request, valid: Array) -> Solution:
        start = _first_state(driver, request, valid)
        return run_to_solution(driver, start, None, start.lower_bound, request.has_start).for_caller

    return traced.finished(traced.run(run))


@compiled
def solve_until(traced: Traced, checkpoint: PyTree, until: Any) -> tuple[Solution, PyTree]:
    """The part of a run from `checkpoint` up to step `until`, and the checkpoint there."""

    def run(driver: Driver, request: Request, valid: Array, checkpoint: Any, until: Any) -> tuple:
        start, previous = _first_state(driver, request, valid), joined(checkpoint)
        continued = warm.continued_state(driver.problem, previous, start)
        state = select(previous.memory.format > 0, continued, start)
        ending = run_to_solution(driver, state, until, start.lower_bound, request.has_start)
        return ending.for_caller, split(ending.exact)

    solution, checkpoint = traced.run(run, checkpoint, until)
    return traced.finished(solution), checkpoint


def blank_checkpoint(request: Request | Reading) -> PyTree:
    """Zeros in the form of a checkpoint. Their format 0 makes `solve_until` begin at the start."""
    shapes = jax.eval_shape(lambda: _checkpoint_at_start(request))
    return jax.tree.map(lambda leaf: on_device(np.zeros(leaf.shape, leaf.dtype)), shapes)


@compiled
def _checkpoint_at_start(traced: Traced) -> PyTree:
    def run(driver: Driver, request: Request, valid: Array) -> PyTree:
        state = _first_state(driver, request, valid)
        return split(solution_at(driver, state, state.lower_bound))

    return traced.run(run)


def _first_state(driver: Driver, request: Request, valid: Array) -> SolverState:
    problem, method, dtype = driver.problem, driver.plan.method, driver.problem.layout.dtype
    start = start_at(problem, request.x0)
    if request.warm_start is None:
        state = first_state(problem, method, start, valid)
    else:
        state = warm.first_state_from(problem, method, request.warm_start, start, valid)
    given_bound = jnp.asarray(
        -jnp.inf if request.lower_bound is None else request.lower_bound, dtype
    )
    history = History._empty(request.rows, dtype) if request.rows else None
    return state._replace(lower_bound=given_bound, history=history)
