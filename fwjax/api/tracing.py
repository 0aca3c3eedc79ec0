"""From a request to a driver, and from the driver's last state to a differentiable solution."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.cpu import sequential_vmap
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree, cast, is_valid
from fwjax._support.numerics import epsilon, own_conventions
from fwjax._support.programs import Compiled
from fwjax._support.sharding import in_shard_map, partitioned_by_compiler, varying_axes
from fwjax.active_set.factored import Entries
from fwjax.api.arguments import Request
from fwjax.api.capacity import minding_placement, refuse_if_too_large
from fwjax.api.format_1 import stored_active_set
from fwjax.api.solution import Solution
from fwjax.api.warm_start import memory_of
from fwjax.autodiff.implicit import with_derivative_of_value, with_derivatives
from fwjax.methods.default import default_method
from fwjax.objectives.matrices import Identity
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.sets.base import Set
from fwjax.sets.low_rank import LowRank
from fwjax.solver.driver import Driver
from fwjax.solver.restarts import Restarted, plan_of
from fwjax.solver.state import SolverState
from fwjax.solver.stopping import Limits, Status, default_rtol


class Traced(NamedTuple):
    """A request whose functions have been traced on an x of the right shape and type."""

    request: Request
    layout: Layout
    model: Model
    domain: Set

    def run(self, function: Callable, *operands: Any) -> Any:
        """`function(driver, request, valid, *operands)`, through which no derivative passes.

        `valid` says whether the request's traced values are in range.
        """
        valid = is_valid((self.request, self.domain))
        settings = self.request._replace(objective=None, domain=None)
        model, domain, settings, operands = lax.stop_gradient(
            (self.model, self.domain, settings, operands)
        )

        def run() -> Any:
            driver = _driver(settings, self.layout, model, domain)
            return function(driver, settings, valid & driver.accepts_set(), *operands)

        return sequential_vmap(run, unless_shared=True)()

    def with_derivatives(self, solution: Solution) -> Solution:
        """`solution`, with the derivatives that its optimality conditions imply, and with `aux`."""
        usable = solution.status <= Status.STALLED
        x: PyTree
        if isinstance(self.domain, Entries):
            x, value = with_derivative_of_value(
                self.model, self.domain, solution.x, solution.active_set, solution.fun, usable
            )
        else:
            x, value = with_derivatives(
                self.layout, self.model, self.domain, flatten(solution.x), solution.fun, usable
            )
            x = self.layout.unflatten(x)
        bound = solution.lower_bound + jnp.where(usable, value - lax.stop_gradient(value), 0)
        return solution._replace(
            x=x,
            fun=value,
            lower_bound=bound,
            aux=self.request.objective._aux(x.dense() if isinstance(x, LowRank) else x),
        )


def compiled(function: Callable) -> Callable:
    """Compile `function(traced, *operands)` as a function of a request and the operands."""

    @own_conventions()  # which reach the products in the user's functions too, as they are traced
    def of_request(request: Request, *operands: Any) -> Any:
        return function(trace(request), *operands)

    program = functools.wraps(function)(functools.partial(partitioned_by_compiler, of_request))
    return minding_placement(Compiled(program))


def trace(request: Request) -> Traced:
    traced = _trace(request, request.layout())
    return _in_entries(traced) if isinstance(request.x0, LowRank) else traced


def _in_entries(traced: Traced) -> Traced:
    """The same problem, with the entries of the matrix that f reads as its variables."""
    request, layout, model, ball = traced
    if not model.facts.has_hessian:
        raise ValueError("a LowRank x0 needs an objective that JAX can differentiate twice")
    sampling = model.facts.sampling
    if sampling is not None:
        model = model._replace(matrix=Identity())
        layout = dataclasses.replace(layout, shapes=(sampling.rows.shape,))
    domain = Entries(ball, sampling, request.x0.shape, request.x0.left.shape[1])
    return Traced(request, layout, model, domain)


def _trace(request: Request, layout: Layout) -> Traced:
    model = request.objective._in_dtype(layout.dtype)._model(layout)
    domain = cast(request.domain, layout.dtype)._bind(layout.zeros())
    if not in_shard_map():
        return Traced(request, layout, model, domain)
    # Under `shard_map`, x must differ between devices along every axis along which the problem
    # does. Those axes show only once the functions have been traced, so trace them again.
    of_value = varying_axes(model.evaluate(model.image_of(layout.vector()))[0])
    axes = of_value | varying_axes((domain, request._replace(objective=None), model.facts.matrix))
    if not axes <= layout.axes:
        return _trace(request, dataclasses.replace(layout, axes=layout.axes | axes))
    if of_value != layout.axes:
        raise ValueError(
            "under shard_map, fun gives all devices one value though each has a problem of its "
            "own; to solve a single problem on several devices, shard its data instead"
        )
    return Traced(request, layout, model, domain)


def _driver(request: Request, layout: Layout, model: Model, domain: Set) -> Driver:
    keep_atoms = request.plan is None or request.plan.lazy or request.plan.method.keeps_atoms
    corrective = request.plan is None or request.plan.method._takes_newton_steps
    problem = Problem.of(model, domain, layout, keep_atoms, corrective)
    plan = cast(request.plan or plan_of(Restarted(default_method(problem))), layout.dtype)
    refuse_if_too_large(problem, request.rows)

    real = functools.partial(jnp.asarray, dtype=layout.dtype)
    max_steps = plan.method.default_max_steps if request.max_steps is None else request.max_steps
    limits = Limits(
        rtol=real(default_rtol(layout.dtype) if request.rtol is None else request.rtol),
        atol=real(request.atol),
        max_steps=jnp.asarray(max_steps, jnp.int32),
        has_own_rtol=request.rtol is not None,
    )
    return Driver(problem, plan, limits)


def run_to_solution(
    driver: Driver, state: SolverState, until: Any = None, given_bound: Array | float = -jnp.inf
) -> Solution:
    """Run to the end, or to step `until`. `given_bound` is the caller's lower bound on min f."""
    if until is not None:
        max_steps = jnp.minimum(driver.limits.max_steps, until).astype(jnp.int32)
        driver = dataclasses.replace(driver, limits=driver.limits._replace(max_steps=max_steps))
    return solution_at(driver, driver.run(state), given_bound)


def solution_at(driver: Driver, state: SolverState, given_bound: Array | float) -> Solution:
    problem = driver.problem
    memory = memory_of(problem, state)
    margin = epsilon(state.value) ** 0.5 * (memory.size + state.first_gap)
    refuted = given_bound > state.value + margin
    return Solution(
        x=problem.x_of(state.iterate.active),
        fun=state.value,
        gap=jnp.where(state.status == Status.INVALID_INPUT, jnp.nan, state.gap),
        lower_bound=jnp.where(refuted, -jnp.inf, jnp.fmin(state.lower_bound, state.value)),
        status=jnp.where(refuted, int(Status.INVALID_INPUT), state.status),
        steps=state.steps,
        restarts=state.round.restarts,
        oracle_calls=state.oracle_calls,
        active_set=stored_active_set(problem, state.iterate.active),
        history=state.history,
        aux=None,
        memory=memory,
    )
