"""What a solution remembers, and how much of that a later solve may trust."""

import zlib

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax.active_set.base import ActiveSet
from fwjax.active_set.buffer import BufferStore
from fwjax.control import select, when
from fwjax.driver import State, refreshed
from fwjax.hoist import Hoisted
from fwjax.layout import flatten
from fwjax.module import PyTree
from fwjax.numerics import dot, epsilon, ratio, take_finite
from fwjax.objectives.models import Image
from fwjax.problem import Problem
from fwjax.sets.base import Query, slack
from fwjax.solution import FORMAT, Memory, Solution
from fwjax.stopping import Status


def remembered(problem: Problem, state: State) -> Memory:
    iterate, ledger = state.iterate, state.ledger
    size, dual = _magnitude(problem, iterate.image, ledger.clock)[1:]
    buffered = isinstance(problem.store, BufferStore)
    return Memory(
        format=jnp.int32(FORMAT),
        reference=ledger.reference,
        threshold=ledger.threshold,
        clock=ledger.clock,
        rule=iterate.rule_memory,
        method=iterate.method_memory,
        progress=ledger.progress,
        size=size,
        checksum=_checksum(problem.domain if buffered else ()),
        gradient=problem.model.gradient(dual) if buffered and not _vouches(problem) else None,
    )


def inherited(
    problem: Problem, warm: Solution, x0: Array, cold: ActiveSet, cold_feasible: Array
) -> tuple[Array, ActiveSet, Array, Array]:
    """The start, as much of the earlier active set as is sure to lie in this set, whether even
    that does, and the oracle calls that it took to know."""
    store, old, calls = problem.store, warm.active_set, jnp.int32(0)
    x = flatten(warm.x).astype(problem.layout.dtype)
    active, feasible = store.hold(x)
    alike = jax.tree.structure(old) == jax.tree.structure(cold) and all(
        (a.shape, a.dtype) == (b.shape, b.dtype)
        for a, b in zip(jax.tree.leaves(old), jax.tree.leaves(cold), strict=True)
    )
    if alike and not isinstance(store, BufferStore):
        # Any weights are feasible, so x follows the set when it grows or shrinks.
        active, feasible = (old if old.point is None else active), jnp.bool_(True)
    elif alike and isinstance(store, BufferStore):
        # Atoms of another set would falsify the gap, and equal numbers do not prove an equal set.
        same = _usable(warm) & (warm.memory.checksum == _checksum(problem.domain))
        if _vouches(problem):
            same &= feasible & store.holds_all(old)
        else:
            calls += same
            same = when(same, lambda _: _answers_as_before(store, warm, x), same)
        active, feasible = select(same, old, active), feasible | same
    return *select(_usable(warm), (x, active, feasible), (x0, cold, cold_feasible)), calls


def with_memory(problem: Problem, warm: Solution, state: State) -> State:
    """Reuse the earlier scale and, if this is the same unfinished run, its clock and threshold."""
    iterate, memory = refreshed(problem, state.iterate), warm.memory
    value, size, _ = _magnitude(problem, iterate.image, memory.clock)
    close = abs(value - warm.fun) + abs(size - memory.size) <= 64 * epsilon(size) * size
    same = close & (warm.status == Status.MAX_STEPS)
    # A problem that is orders of magnitude smaller must not inherit a tolerance it already meets.
    shrinkage = jnp.minimum(ratio(10 * size, memory.size, 1), 1)
    reference = jnp.where(_usable(warm), take_finite(memory.reference * shrinkage), 0)

    def kept(earlier: Array, fresh: Array) -> Array:
        return jnp.where(same, earlier, fresh).astype(fresh.dtype)

    ledger = state.ledger._replace(
        reference=reference.astype(problem.layout.dtype),
        threshold=kept(memory.threshold, state.ledger.threshold),
        clock=kept(memory.clock, state.ledger.clock),
    )
    iterate = iterate._replace(
        rule_memory=kept(memory.rule, iterate.rule_memory),
        method_memory=kept(memory.method, iterate.method_memory),
    )
    return state._replace(iterate=iterate, ledger=ledger)


def _usable(warm: Solution) -> Array:
    return warm.status <= Status.STALLED


def _vouches(problem: Problem) -> bool:
    return jax.eval_shape(problem.domain._vouches_for, problem.layout.zeros()) is not None


def _answers_as_before(store: BufferStore, warm: Solution, x: Array) -> Array:
    """Whether the oracle, asked the earlier solve's last question, gives the same gap."""
    gradient = warm.memory.gradient
    if gradient is None:
        return jnp.bool_(False)
    query = Query(None, warm.memory.clock, jnp.bool_(True))
    answer = store.ask(warm.active_set, store.layout.unflatten(gradient), query)
    least = jnp.min(answer.scores)
    gap = dot(gradient, x) - least + answer.error
    margin = slack(x) * (dot(abs(gradient), abs(x)) + abs(least))
    return answer.sound & (abs(gap - warm.gap) < margin)


def _magnitude(problem: Problem, image: Image, clock: Array) -> tuple[Array, Array, Array]:
    """f, a size that scales with the problem, and the dual."""
    model = problem.model.at_step(clock)[0]
    value, dual = model.evaluate(image)
    return value, abs(value) + dot(abs(dual), abs(model.primal(image))), dual


def _checksum(tree: PyTree) -> Array:
    """A hash of the numbers and the traced functions in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Hoisted))
    programs = "".join(str(node.jaxpr) for node in nodes if isinstance(node, Hoisted))
    total = jnp.uint32(zlib.crc32(programs.encode()))
    for leaf in jax.tree.leaves(tree):
        if jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        leaf = jnp.asarray(leaf)
        leaf = leaf if leaf.dtype.itemsize >= 4 else leaf.astype(jnp.float32)
        words = lax.bitcast_convert_type(leaf, jnp.uint32).ravel()
        places = 2 * jnp.arange(words.size, dtype=jnp.uint32) + 0x2545F491
        mixed = (words ^ (words >> 16)) * places
        total = total * 31 + jnp.sum(mixed ^ (mixed >> 13), dtype=jnp.uint32)
    return total
