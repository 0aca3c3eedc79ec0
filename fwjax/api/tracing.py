"""From a request to a driver, in the precision that suits it, and on to the derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support import programs
from fwjax._support.cpu import sequential_vmap
from fwjax._support.hoist import Hoisted
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree, cast, is_valid
from fwjax._support.numerics import own_conventions
from fwjax._support.platforms import on_own_devices, runs_now
from fwjax._support.precision import NARROW, WIDE, in_mixed_precision
from fwjax._support.rare import as_own_program
from fwjax._support.sealed import with_float64
from fwjax._support.sharding import partitioned_by_compiler
from fwjax.api.arguments import Request
from fwjax.api.capacity import minding_placement, refuse_if_too_large
from fwjax.api.ending import with_new_certificate
from fwjax.api.reading import Reading, read, read_afresh, users_parts
from fwjax.api.solution import Solution, StatedSolution
from fwjax.autodiff.implicit import with_derivative_of_value, with_derivatives, without_derivative
from fwjax.geometry.factored import Entries
from fwjax.methods.default import default_method
from fwjax.objectives.losses import UserLoss
from fwjax.objectives.matrices import Identity
from fwjax.objectives.models import Model
from fwjax.problem import Problem
from fwjax.sets.base import Set
from fwjax.sets.low_rank import LowRank
from fwjax.solver.driver import Driver
from fwjax.solver.restarts import Restarted, plan_of
from fwjax.solver.stopping import Limits, Status, default_rtol
from fwjax.terms.statement import Statement, stated


class Traced(NamedTuple):
    """A `Reading` inside the compiled program, with all that is known about f."""

    request: Request
    layout: Layout
    model: Model
    domain: Set
    aux: Hoisted | None

    def run(self, function: Callable, *operands: Any) -> Any:
        """`function(driver, request, valid, *operands)`, through which no derivative passes.

        `valid` says whether the request's traced values are in range.
        """
        valid = is_valid((self.request, self.domain, self._later_sets()))
        run = functools.partial(_run, function)
        return self._in_precision(run, self._is_default() and self._can_widen(), valid, operands)

    def finished(self, solution: Solution) -> Solution:
        """`solution`, with a float64 certificate if its run had none, and with derivatives."""
        if not self._is_default() and self._can_widen():
            bare = solution._replace(active_set=None, history=None)
            bare = bare._replace(memory=bare.memory._replace(method=None))
            plain = self._replace(request=self.request._replace(plan=None, warm_start=None))
            new = plain._in_precision(_certify, True, bare)
            memory = solution.memory._replace(progress=new.memory.progress)
            solution = solution._replace(
                fun=new.fun, gap=new.gap, lower_bound=new.lower_bound, memory=memory
            )
        return self._with_derivatives(solution)

    def _in_precision(self, function: Callable, is_mixed: bool, *operands: Any) -> Any:
        """`function(layout, model, domain, settings, *operands)`."""
        settings = self.request._replace(objective=None, domain=None, remainders=None, penalties=())
        inputs = lax.stop_gradient((self.model, self.domain, settings, *operands))
        if not is_mixed:
            return function(self.layout, *inputs)
        in_float64 = functools.partial(_in_float64, function, self.layout)
        in_float32 = functools.partial(function, self.layout)
        return with_float64(in_mixed_precision(in_float64), in_mixed_precision(in_float32), *inputs)

    def _is_default(self) -> bool:
        """Whether the method is the default, with no step rule of a user."""
        plan = self.request.plan
        return plan is None or (plan.method._takes_newton_steps and not users_parts(plan))

    def _can_widen(self) -> bool:
        """Whether this is a float32 problem, with no oracle of a user."""
        if self.layout.dtype != NARROW or isinstance(self.domain, Entries):
            return False
        return not users_parts((self.domain, self._later_sets())) and self.model.can_widen()

    def _later_sets(self) -> list[Set]:
        terms = self.model.lagrangian.terms if isinstance(self.model, Statement) else ()
        return [term.set for term in terms]

    def _with_derivatives(self, solution: Solution) -> Solution:
        """`solution`, with the derivatives that its optimality conditions imply, and with `aux`."""
        usable = solution.status <= Status.STALLED
        x: PyTree
        if isinstance(self.domain, Entries):
            x, value = with_derivative_of_value(
                self.model, self.domain, solution.x, solution.active_set, solution.fun, usable
            )
        else:
            model = self.model
            if isinstance(model, Statement) and isinstance(solution, StatedSolution):
                duality = solution.duality
                estimates = lax.stop_gradient(duality.estimates)
                model = (
                    model.lagrangian.with_duals(estimates, estimates)
                    if estimates
                    else model.lagrangian.objective
                )
                multipliers = without_derivative(duality.multipliers, (self.model, self.domain))
                solution = solution._replace(duality=duality._replace(multipliers=multipliers))
            x, value = with_derivatives(
                self.layout, model, self.domain, flatten(solution.x), solution.fun, usable
            )
            x = self.layout.unflatten(x)
        bound = solution.lower_bound + jnp.where(usable, value - lax.stop_gradient(value), 0)
        aux = None if self.aux is None else self.aux(x.dense() if isinstance(x, LowRank) else x)
        return solution._replace(x=x, fun=value, lower_bound=bound, aux=aux)


class Compiled:
    """`function(traced, *operands)`, compiled as a function of a request and the operands."""

    def __init__(self, function: Callable) -> None:
        @own_conventions()
        def of_request(request: Request | Reading, *operands: Any) -> Any:
            reading = read(request) if isinstance(request, Request) else request
            return function(_traced(reading), *operands)

        whole = functools.wraps(function)(functools.partial(partitioned_by_compiler, of_request))
        self._program = minding_placement(programs.compiled(whole))

    def __call__(self, request: Request, *operands: Any) -> Any:
        return self.of_fixed(as_of_now(request), *programs.own_copy(operands))

    def of_fixed(self, request: Request | Reading, *operands: Any) -> Any:
        """The same, for a request that has been through `as_of_now`."""
        with on_own_devices(), as_own_program():
            return self._program(request, *operands)


def as_of_now(request: Request) -> Request | Reading:
    """`request`, in a form that no later change of the caller's code or arrays reaches."""
    fixed: Request | Reading = request
    if users_parts(request):
        with on_own_devices(), own_conventions():  # which reach the user's products too
            fixed = read_afresh(request)
    return programs.own_copy(fixed) if runs_now() else fixed


def _traced(reading: Reading) -> Traced:
    request, layout, domain = reading.request, reading.layout, reading.domain
    model = programs.map_nodes(UserLoss, UserLoss.with_smoothness, reading.model)
    if isinstance(request.x0, LowRank):  # the entries of the matrix that f reads are the variables
        if not model.facts.has_hessian:
            raise ValueError("a LowRank x0 needs an objective that JAX can differentiate twice")
        sampling = model.facts.sampling
        if sampling is not None:
            model = model._replace(matrix=Identity())
            layout = dataclasses.replace(layout, shapes=(sampling.rows.shape,))
        domain = Entries(domain, sampling, request.x0.shape, request.x0.left.shape[1])
    if request.is_stated:
        model, domain = stated(model, domain, reading.penalties, layout)
    return Traced(request, layout, model, domain, reading.aux)


def _run(
    function: Callable,
    layout: Layout,
    model: Model,
    domain: Set,
    settings: Request,
    valid: Array,
    operands: tuple,
) -> Any:
    def run() -> Any:
        driver = _driver(settings, layout, model, domain)
        return function(driver, settings, valid & driver.accepts_set(), *operands)

    return sequential_vmap(run, unless_shared=True)()


def _certify(
    layout: Layout, model: Model, domain: Set, settings: Request, solution: Solution
) -> Solution:
    return with_new_certificate(model, domain, layout, _limits(settings, layout, 0), solution)


def _in_float64(run: Callable, layout: Layout, model: Model, *inputs: PyTree) -> Any:
    layout = dataclasses.replace(layout, dtype=WIDE)
    return cast(run(layout, model.widened(), *cast(inputs, WIDE)), NARROW)


def _driver(request: Request, layout: Layout, model: Model, domain: Set) -> Driver:
    keep_atoms = request.plan is None or request.plan.lazy or request.plan.method.keeps_atoms
    corrective = request.plan is None or request.plan.method._takes_newton_steps
    problem = Problem.of(model, domain, layout, keep_atoms, corrective)
    plan = jax.tree.map(  # a schedule has been traced already, with the dtypes that it had
        lambda node: node if isinstance(node, Hoisted) else cast(node, layout.dtype),
        request.plan or plan_of(Restarted(default_method(problem))),
        is_leaf=lambda node: isinstance(node, Hoisted),
    )
    refuse_if_too_large(problem, request.rows)
    return Driver(problem, plan, _limits(request, layout, plan.method.default_max_steps))


def _limits(request: Request, layout: Layout, usual_steps: int) -> Limits:
    real = functools.partial(jnp.asarray, dtype=layout.dtype)
    max_steps = usual_steps if request.max_steps is None else request.max_steps
    return Limits(
        rtol=real(default_rtol(layout.dtype) if request.rtol is None else request.rtol),
        atol=real(request.atol),
        max_steps=jnp.asarray(max_steps, jnp.int32),
        has_own_rtol=request.rtol is not None,
    )
