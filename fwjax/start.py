"""The first state of a run: from `x0`, from the set's own start, or from an earlier solution."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax.active_set.base import ActiveSet
from fwjax.active_set.numbered import NumberedStore
from fwjax.control import select, when
from fwjax.driver import State, refreshed
from fwjax.history import History
from fwjax.layout import flatten
from fwjax.ledger import Ledger
from fwjax.methods.base import Iterate
from fwjax.module import PyTree
from fwjax.numerics import dot, epsilon, ratio, take_finite
from fwjax.objectives.models import Image
from fwjax.problem import Problem
from fwjax.sets.base import Query
from fwjax.solution import Solution
from fwjax.stopping import RUNNING, Progress, Status


def first_state(
    problem: Problem, x0: PyTree, warm: Solution | None, lower_bound: Array, rows: int, valid: Array
) -> State:
    layout, store = problem.layout, problem.store
    x = flatten(problem.domain._start(layout.zeros()) if x0 is None else x0).astype(layout.dtype)
    valid &= jnp.all(jnp.isfinite(x))
    active, feasible = store.hold(x)
    if warm is not None:
        active, feasible = _inherited(problem, warm, active, feasible)

    calls = jnp.int32(0)
    # The start of a numbered set is feasible, and leaving the pre-start out saves compiling it.
    if x0 is not None or warm is not None or not isinstance(store, NumberedStore):
        calls += valid & ~feasible
        probe = x if warm is None else jnp.where(_usable(warm), _flat_x(problem, warm), x)
        active = when(valid & ~feasible, lambda old: _pre_start(problem, old, probe), active)

    zero = jnp.zeros((), layout.dtype)
    image = _origin(problem)
    # The driver computes the image, unless it is that of the origin.
    drift = jnp.any(store.point(active) != 0).astype(layout.dtype)
    ledger = Ledger(
        value=zero + jnp.nan,
        gap=zero + jnp.nan,
        lower_bound=lower_bound,
        reference=zero,
        threshold=zero + jnp.inf,
        steps=jnp.int32(0),
        clock=jnp.int32(0),
        restarts=jnp.int32(0),
        oracle_calls=calls,
        progress=Progress.none(layout.dtype),
        status=jnp.where(valid, RUNNING, int(Status.INVALID_INPUT)).astype(jnp.int32),
        moving=jnp.bool_(False),
        certify=jnp.bool_(False),
        doubt=feasible & (x0 is not None or warm is not None),  # it may be the optimum already
    )
    history = History._empty(rows, layout.dtype) if rows else None
    state = State(Iterate(active, image, drift, zero, zero), ledger, zero + jnp.nan, history)
    return state if warm is None else _with_memory(problem, warm, state)


def continued_state(problem: Problem, previous: Solution, state: State) -> State:
    """The state at which `previous` stopped. The problem must be the same."""
    memory, iterate = previous.memory, state.iterate
    iterate = Iterate(
        previous.active_set, iterate.image, iterate.drift + 1, memory.rule, memory.method
    )
    ledger = state.ledger._replace(
        lower_bound=previous.lower_bound,
        reference=memory.reference,
        threshold=memory.threshold,
        steps=previous.steps,
        clock=memory.clock,
        restarts=previous.restarts,
        oracle_calls=previous.oracle_calls,
        progress=memory.progress,
        doubt=jnp.bool_(True),
    )
    return state._replace(iterate=iterate, ledger=ledger, history=previous.history)


def _origin(problem: Problem) -> Image:
    """The image of zero."""
    x = jax.ShapeDtypeStruct((problem.layout.size,), problem.layout.dtype)
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.model.lift, x))


def _pre_start(problem: Problem, active: ActiveSet, x: Array) -> ActiveSet:
    """Freund and Grigas's pre-start step: go to the oracle's answer for the gradient at `x`."""
    model, store = problem.model, problem.store
    image = when(jnp.any(x != 0), lambda _: model.lift(x), _origin(problem))
    gradient = store.gradient(model, take_finite(model.evaluate(image)[1]))
    answer = store.ask(active, gradient, Query(None, jnp.int32(0), jnp.bool_(False)))
    return store.jumped(answer.active, answer.vertex)


def _usable(warm: Solution) -> Array:
    return warm.status <= Status.STALLED


def _flat_x(problem: Problem, warm: Solution) -> Array:
    return flatten(warm.x).astype(problem.layout.dtype)


def _inherited(
    problem: Problem, warm: Solution, cold: ActiveSet, cold_feasible: Array
) -> tuple[ActiveSet, Array]:
    """As much of the earlier active set as is sure to lie in this set."""
    store, old = problem.store, warm.active_set
    active, feasible = store.hold(_flat_x(problem, warm))
    alike = jax.tree.structure(old) == jax.tree.structure(cold) and all(
        (a.shape, a.dtype) == (b.shape, b.dtype)
        for a, b in zip(jax.tree.leaves(old), jax.tree.leaves(cold), strict=True)
    )
    if alike and isinstance(store, NumberedStore):
        # Any weights are feasible, so x follows the set when it grows or shrinks.
        active, feasible = (old if old.point is None else active), jnp.bool_(True)
    elif alike:
        unchanged = warm.memory.checksum == checksum(problem.domain)
        if problem.domain._vouches_for(problem.layout.zeros()) is not None:
            # Another set may have the same numbers; its atoms would falsify the gap.
            unchanged &= feasible & store.holds_all(old)
        active, feasible = select(unchanged, old, active), feasible | unchanged
    return select(_usable(warm), (active, feasible), (cold, cold_feasible))


def _with_memory(problem: Problem, warm: Solution, state: State) -> State:
    """Reuse the earlier scale and, if this is the same unfinished run, its clock and threshold."""
    dtype = problem.layout.dtype
    iterate, memory = refreshed(problem, state.iterate), warm.memory
    value, size = magnitude(problem, iterate.image, memory.clock)
    close = abs(value - warm.fun) + abs(size - memory.size) <= 64 * epsilon(size) * size
    same = close & (warm.status == Status.MAX_STEPS)
    # A problem that has shrunk by orders of magnitude must not inherit a tolerance it already meets.
    shrinkage = jnp.minimum(ratio(10 * size, memory.size, 1), 1)
    reference = jnp.where(_usable(warm), take_finite(memory.reference * shrinkage), 0)

    def kept(earlier: Array, fresh: Array) -> Array:
        return jnp.where(same, earlier, fresh).astype(fresh.dtype)

    ledger = state.ledger._replace(
        reference=reference.astype(dtype),
        threshold=kept(memory.threshold, state.ledger.threshold),
        clock=kept(memory.clock, state.ledger.clock),
    )
    iterate = iterate._replace(
        rule_memory=kept(memory.rule, iterate.rule_memory),
        method_memory=kept(memory.method, iterate.method_memory),
    )
    return state._replace(iterate=iterate, ledger=ledger)


def magnitude(problem: Problem, image: Image, clock: Array) -> tuple[Array, Array]:
    """f, and a size that scales with the problem."""
    model = problem.model.at_step(clock)[0]
    value, dual = model.evaluate(image)
    return value, abs(value) + dot(abs(dual), abs(model.primal(image)))


def checksum(tree: PyTree) -> Array:
    """A hash of the numbers in `tree`."""
    total = jnp.uint32(0)
    for leaf in jax.tree.leaves(tree):
        if jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        leaf = jnp.asarray(leaf)
        leaf = leaf if leaf.dtype.itemsize >= 4 else leaf.astype(jnp.float32)
        words = lax.bitcast_convert_type(leaf, jnp.uint32).ravel()
        mixed = (words ^ (words >> 16)) * (
            2 * jnp.arange(words.size, dtype=jnp.uint32) + 0x2545F491
        )
        total = total * 31 + jnp.sum(mixed ^ (mixed >> 13), dtype=jnp.uint32)
    return total
