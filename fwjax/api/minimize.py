"""`minimize`: from a request, through the driver, to a solution."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.carried import restored
from fwjax._support.cpu import sequential_vmap
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import Number, PyTree, cast, is_valid
from fwjax._support.numerics import epsilon, own_conventions
from fwjax._support.programs import Compiled
from fwjax._support.sharding import in_shard_map, partitioned_by_compiler, varying_axes
from fwjax.api.arguments import Request, make_request
from fwjax.api.capacity import refuse_if_too_large
from fwjax.api.solution import Solution
from fwjax.api.warm_start import remembered
from fwjax.autodiff.implicit import with_derivatives
from fwjax.methods.default import default_method
from fwjax.methods.wrappers import Plan, Restarted, plan_of
from fwjax.objectives.composed import Linear
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.sets.base import Set
from fwjax.solver.driver import State, run
from fwjax.solver.start import continued_state, first_state
from fwjax.solver.stopping import Limits, Status, default_rtol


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

    The run stops once the Frank-Wolfe gap, max ⟨∇f(x), x − v⟩ over v in C, is at most
    `atol + rtol · (the gap at the start)`. For convex f that gap bounds f(x) − min f. The call is
    compiled already, and works inside `jit`, `vmap`, `scan`, `grad` and `shard_map`.

    Args:
        fun: an objective such as `LeastSquares`, or a JAX function `fun(x, *args)`.
        domain: a set, which takes all of x as one vector, or a pytree of sets for their product.
        x0: an array or pytree that gives x's shape and dtype; optional where the objective or the
            set knows them. If the set vouches for it, it is the start. If not, the start is the
            oracle's answer for the gradient at `x0`.
        args: further arguments of `fun`. Numbers and arrays in them are traced.
        method: by default, the fastest sound restarted method for this objective and set.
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
    return as_returned(solve(request))


def as_returned(solution: Solution) -> Solution:
    """`solution`, with the leaves of x that are no variables back in their places."""
    x = restored(solution.x)
    return solution if x is solution.x else solution._replace(x=x)


@Compiled
def solve(request: Request, previous: Solution | None = None, until: Any = None) -> Solution:
    """Run a request, or the part of it from `previous` up to step `until`."""
    return partitioned_by_compiler(_differentiable, request, previous, until)


def _differentiable(request: Request, previous: Solution | None, until: Any) -> Solution:
    # This reaches the products in the user's functions too, which are traced here.
    with own_conventions():
        layout, model, domain = _traced(request, request.layout())
        valid = is_valid((request, domain))
        settings = request._replace(objective=None, domain=None)
        inputs = lax.stop_gradient((model, domain, settings, previous))
        solution = sequential_vmap(
            lambda: _solved(layout, *inputs, until, valid), unless_shared=True
        )()
        usable = solution.status <= Status.STALLED
        x, value = with_derivatives(
            layout, model, domain, flatten(solution.x), solution.fun, usable
        )
        x, tangent = layout.unflatten(x), value - lax.stop_gradient(value)
        bound = solution.lower_bound + jnp.where(usable, tangent, 0)
        return solution._replace(x=x, fun=value, lower_bound=bound, aux=request.objective._aux(x))


def _traced(request: Request, layout: Layout) -> tuple[Layout, Model, Set]:
    """The objective and the set, with the user's functions traced on an x of the right type."""
    model = request.objective._in_dtype(layout.dtype)._model(layout)
    domain = cast(request.domain, layout.dtype)._bind(layout.zeros())
    if not in_shard_map():
        return layout, model, domain
    of_value = varying_axes(model.evaluate(model.image_of(layout.vector()))[0])
    axes = of_value | varying_axes((domain, request._replace(objective=None)))
    if isinstance(model, Linear):
        axes |= varying_axes(model.matrix)
    if not axes <= layout.axes:
        return _traced(request, dataclasses.replace(layout, axes=layout.axes | axes))
    if of_value != layout.axes:
        raise ValueError(
            "under shard_map, fun gives all devices one value though each has a problem of its "
            "own; to solve a single problem on several devices, shard its data instead"
        )
    return layout, model, domain


def _solved(
    layout: Layout,
    model: Model,
    domain: Set,
    request: Request,
    previous: Solution | None,
    until: Any,
    valid: Array,
) -> Solution:
    keep_atoms = request.plan is None or request.plan.lazy or request.plan.method._keeps_atoms
    problem = Problem.of(model, domain, layout, keep_atoms)
    plan = _plan(request, problem)
    refuse_if_too_large(problem, request.rows)

    real = functools.partial(jnp.asarray, dtype=layout.dtype)
    most = plan.method._default_max_steps if request.max_steps is None else request.max_steps
    limits = Limits(
        rtol=real(default_rtol(layout.dtype) if request.rtol is None else request.rtol),
        atol=real(request.atol),
        max_steps=jnp.asarray(most if until is None else jnp.minimum(most, until), jnp.int32),
    )
    given_bound = real(-jnp.inf if request.lower_bound is None else request.lower_bound)
    state = first_state(problem, request.x0, request.warm_start, given_bound, request.rows, valid)
    if previous is not None:
        state = continued_state(problem, previous, state)
    return _solution(problem, run(problem, plan, limits, state), given_bound)


def _plan(request: Request, problem: Problem) -> Plan:
    plan = request.plan or plan_of(Restarted(default_method(problem)))
    plan.method._check(problem)
    return cast(plan, problem.layout.dtype)


def _solution(problem: Problem, state: State, given_bound: Array) -> Solution:
    iterate, ledger = state.iterate, state.ledger
    memory = remembered(problem, state)
    margin = epsilon(given_bound) ** 0.5 * (memory.size + ledger.reference)
    refuted = given_bound > ledger.value + margin
    return Solution(
        x=problem.layout.unflatten(problem.store.point(iterate.active)),
        fun=ledger.value,
        gap=ledger.gap,
        lower_bound=jnp.where(refuted, -jnp.inf, jnp.fmin(ledger.lower_bound, ledger.value)),
        status=jnp.where(refuted, int(Status.INVALID_INPUT), ledger.status),
        steps=ledger.steps,
        restarts=ledger.restarts,
        oracle_calls=ledger.oracle_calls,
        active_set=iterate.active,
        history=state.history,
        aux=None,
        memory=memory,
    )
