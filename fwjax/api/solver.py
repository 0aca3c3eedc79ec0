"""`Solver`: the solver's state in the caller's hands, advanced by a step or a round at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.arrays import as_number
from fwjax._support.checksum import full_checksum
from fwjax._support.control import select, when
from fwjax._support.module import Number, PyTree, Record, is_alike, positive
from fwjax._support.precision import Split, joined, split
from fwjax.api.arguments import Request, make_request
from fwjax.api.domains import as_domain, as_penalties, is_stated
from fwjax.api.ending import solution_of, with_max_steps
from fwjax.api.minimize import as_returned
from fwjax.api.solution import Solution
from fwjax.api.solver_state import Rounds, State, dependence_on
from fwjax.api.tracing import Compiled, Traced
from fwjax.methods.first_order import AwayStep
from fwjax.solver.driver import Driver
from fwjax.solver.start import first_state
from fwjax.solver.state import RUNNING, Evaluated, SolverState
from fwjax.solver.stopping import Status

_AWAY_STEP = AwayStep()


class Solver(Record):
    """A problem and a method as pure functions of a state, for loops that you write yourself.

    The arguments are those of `minimize`, whose iterates it visits. The method is `AwayStep()`
    unless the problem has constraints or penalties, which need the default of `minimize`. It is a
    pytree, and each of its methods is compiled and works inside `jit`, `vmap` and `scan`. A state
    may be handed to a solver with other data, which evaluates it anew before it steps.

    >>> solver = fw.Solver(fw.Quadratic(jnp.eye(4)), fw.Simplex())
    >>> state = solver.step(solver.init())
    >>> state.x.tolist(), float(state.strong_gap)
    ([0.5, 0.5, 0.0, 0.0], 0.5)
    >>> state, rounds = solver.restarts(state, jnp.full(3, 0.5))
    >>> rounds.steps.tolist(), bool(solver.solution(state).converged)
    ([2, 0, 0], True)
    """

    request: Request

    def __init__(
        self,
        fun: Callable | None,
        domain: PyTree = None,
        method: Any = _AWAY_STEP,
        args: Any = (),
        *,
        rtol: Number | None = None,
        atol: Number = 0.0,
        max_steps: Number | None = None,
        has_aux: bool = False,
        penalty: Any = None,
        multipliers: bool = False,
    ) -> None:
        if method is _AWAY_STEP and is_stated(
            as_domain(domain), as_penalties(penalty), multipliers
        ):
            method = None
        self.__dict__["request"] = make_request(
            fun,
            domain,
            None,
            args=args,
            method=method,
            rtol=rtol,
            atol=atol,
            max_steps=max_steps,
            has_aux=has_aux,
            history=0,
            warm_start=None,
            lower_bound=None,
            penalty=penalty,
            multipliers=multipliers,
        )

    def init(self, x0: PyTree = None) -> State:
        """The state at the start, which is chosen from `x0` as in `minimize`."""
        return _init(self.request.with_x0(x0).checked())

    def step(self, state: State) -> State:
        """One step of the method. Under `Restarted`, a new round begins where one is due."""
        return _step(self._request_at(state), state)

    def round(self, state: State, gamma: Number = 0.5) -> State:
        """Step until the gap has fallen by e^−γ, or the run ends: Algorithm 1, a `while_loop`.

        The gap is the strong Wolfe gap, or the Frank-Wolfe gap for `FrankWolfe`.
        """
        if jnp.ndim(gamma := as_number("gamma", gamma)):
            raise ValueError("gamma must be a single number; for several rounds, use restarts")
        positive("gamma", gamma).enforce()
        return _round(self._request_at(state), state, gamma)

    def restarts(self, state: State, gammas: Any) -> tuple[State, Rounds]:
        """One round for each of `gammas`, and the figures of each: Algorithm 2, a `lax.scan`."""
        if jnp.ndim(gammas := as_number("gammas", gammas)) != 1:
            raise ValueError(f"gammas must be a sequence, not of shape {jnp.shape(gammas)}")
        positive("gammas", gammas).enforce()
        return _restarts(self._request_at(state), state, gammas)

    def solution(self, state: State) -> Solution:
        """The solution at `state.x`, with a gap from a fresh gradient and with derivatives.

        Its status is `MAX_STEPS` if the run could go on.
        """
        return as_returned(_solution(self._request_at(state), state), self.request)

    def _request_at(self, state: State) -> Request:
        if not isinstance(state, State):
            raise TypeError(f"state must come from Solver.init, not be a {type(state).__name__}")
        if jnp.ndim(state.steps):
            raise ValueError("state holds a batch of states; map over it with jax.vmap")
        return self.request._replace(x0=state.variables, x0_dtype=state.dependence.dtype)


@Compiled
def _init(traced: Traced) -> State:
    def start(driver: Driver, request: Request, valid: Array) -> State:
        evaluated = _evaluated(driver, _first_state(driver, request, valid))
        return _as_state(driver, evaluated)

    return _with_dependence(traced, traced.run(start))


@Compiled
def _step(traced: Traced, state: State) -> State:
    def step(driver: Driver, start: Evaluated) -> tuple[Evaluated, None]:
        old, plan = start.state, driver.plan
        if plan.gamma is not None:
            # `round` leaves its own threshold in the state, so the next round may be yet to begin.
            gap = plan.method.restart_gap(start.evaluation.gaps)
            begun = old.round._replace(threshold=plan.threshold(old.round.restarts, gap))
            is_due = old.stepping & start.evaluation.called_oracle & (gap <= old.round.threshold)
            start = start._replace(state=old._replace(round=select(is_due, begun, old.round)))
        return driver.run_until(start, lambda new: new.steps > old.steps), None

    return _advanced(traced, state, step)[0]


@Compiled
def _round(traced: Traced, state: State, gamma: Array) -> State:
    return _advanced(traced, state, _one_round, gamma)[0]


@Compiled
def _restarts(traced: Traced, state: State, gammas: Array) -> tuple[State, Rounds]:
    def all_rounds(driver: Driver, start: Evaluated, gammas: Array) -> tuple[Evaluated, Rounds]:
        return lax.scan(functools.partial(_one_round, driver), start, gammas)

    return _advanced(traced, state, all_rounds, gammas)


@Compiled
def _solution(traced: Traced, state: State) -> Solution:
    def certify(driver: Driver, request: Request, valid: Array, state: State) -> Solution:
        current = _up_to_date(driver, request, valid, state).state
        # A run that has ended was certified then. Any other ends here, after one more evaluation.
        progress = select(current.status == RUNNING, current.progress.resumed(), current.progress)
        current = current._replace(
            progress=progress, certify=jnp.bool_(True), stepping=jnp.bool_(False)
        )
        driver = with_max_steps(driver, current.steps)
        return solution_of(driver, driver.run(current), -jnp.inf)

    return traced.finished(traced.run(certify, state))


def _one_round(driver: Driver, start: Evaluated, gamma: Array) -> tuple[Evaluated, Rounds]:
    """Algorithm 1. It is the driver's own restart scheme, stopped at the first restart."""
    old = start.state
    plan = driver.plan._replace(gamma=jnp.asarray(gamma, old.value.dtype))
    threshold = plan.threshold(old.round.restarts, plan.method.restart_gap(start.evaluation.gaps))
    threshold = jnp.where(old.status == RUNNING, threshold, old.round.threshold)
    status = jnp.where((gamma > 0) & (gamma < jnp.inf), old.status, int(Status.INVALID_INPUT))
    first = old._replace(round=old.round._replace(threshold=threshold), status=status)
    new, evaluation = dataclasses.replace(driver, plan=plan).run_until(
        start._replace(state=first), lambda new: new.round.restarts > old.round.restarts
    )
    new = new._replace(round=new.round._replace(threshold=threshold))
    figures = Rounds(
        evaluation.shown.value,
        evaluation.shown.gap,
        evaluation.gaps.strong,
        threshold,
        new.steps - old.steps,
    )
    return Evaluated(new, evaluation), figures


def _advanced(traced: Traced, state: State, advance: Callable, *operands: Any) -> tuple[State, Any]:
    """Apply `advance(driver, evaluated, *operands)`, which also returns some figures."""

    def run(driver: Driver, request: Request, valid: Array, state: State, *operands: Any) -> tuple:
        start = _up_to_date(driver, request, valid, state)
        evaluated, figures = advance(driver, start, *operands)
        return _as_state(driver, evaluated), figures

    new, figures = traced.run(run, state, *operands)
    return _with_dependence(traced, new, state.dependence), figures


def _first_state(driver: Driver, request: Request, valid: Array) -> SolverState:
    start = driver.problem.start(request.x0)
    return first_state(driver.problem, driver.plan.method, start, valid)


def _evaluated(driver: Driver, state: SolverState) -> Evaluated:
    return driver.run_until(driver.unevaluated(state))


def _up_to_date(driver: Driver, request: Request, valid: Array, state: State) -> Evaluated:
    """The evaluation in `state`, or a new one if that was made for another problem or method."""
    evaluated = joined(Split(state.evaluated, state.remainder))
    old, same_set = evaluated.state, state.set_checksum == full_checksum(driver.problem.domain)

    def evaluate_anew(_: Any) -> Evaluated:
        new = _first_state(driver, request, valid)
        iterate = new.iterate._replace(drift=new.iterate.drift + 1)
        if is_alike(old.iterate.active, iterate.active):
            active = select(same_set, old.iterate.active, iterate.active)
            iterate = iterate._replace(active=active, rule_memory=old.iterate.rule_memory)
        if is_alike(old.method_state, new.method_state):
            new = new._replace(method_state=old.method_state)
        new = new._replace(
            iterate=iterate,
            round=new.round._replace(restarts=old.round.restarts),
            steps=old.steps,
            oracle_calls=old.oracle_calls + new.oracle_calls,
        )
        # With `total_steps` still zero, the gap here becomes the new problem's first gap.
        new, evaluation = _evaluated(driver, new)
        return Evaluated(new._replace(total_steps=old.total_steps), evaluation)

    expected = jax.eval_shape(lambda: _first_state(driver, request, valid))
    if not is_alike(old, expected):
        return evaluate_anew(None)
    same = valid & same_set & (state.settings_checksum == _settings_checksum(driver))
    return when(~same, evaluate_anew, evaluated)


def _settings_checksum(driver: Driver) -> Array:
    """A hash of all but the set on which a state's evaluation and status depend."""
    return full_checksum((driver.problem.model, driver.plan, driver.limits))


def _as_state(driver: Driver, evaluated: Evaluated) -> State:
    problem, (leading, remainder) = driver.problem, split(evaluated)
    return State(
        variables=problem.x_of(problem.geometry.point(evaluated.state.iterate.active)),
        evaluated=leading,
        remainder=remainder,
        stored_weights=problem.geometry.stored(evaluated.state.iterate.active).weights,
        settings_checksum=_settings_checksum(driver),
        set_checksum=full_checksum(problem.domain),
        dependence=jnp.zeros_like(evaluated.state.value),
    )


def _with_dependence(traced: Traced, state: State, earlier: Array | None = None) -> State:
    sources = traced.model, traced.domain, traced.request.x0, earlier
    return state._replace(dependence=dependence_on(sources, state.dependence))
