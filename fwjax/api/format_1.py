"""Format 1 of a stored `Solution`: where it differs from what the solver holds, and its old names.

Orbax restores into the tree of a fresh solve, so the tree, shapes and dtypes must not change. A
pickle also names the module of each class. To move such a class, add its old module to `MOVED`.
"""

import sys
import types
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.checksum import Derived, checksum
from fwjax._support.hoist import ByIdentity, Opaque, Partial
from fwjax._support.module import PyTree
from fwjax._support.sparse import SparseMatrix
from fwjax.api.solution import Memory, Solution
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.factored import FactoredAtoms
from fwjax.geometry.subproblems.base import CorrectiveState
from fwjax.methods.corrective.method import FullyCorrective
from fwjax.methods.view import StepKind
from fwjax.problem import Problem
from fwjax.sets.oracle import JaxSet
from fwjax.solver.history import History
from fwjax.solver.restarts import Lazy, Restarted
from fwjax.solver.state import Progress
from fwjax.solver.stopping import Status

FORMAT = 1
# The state of the corrective method is stored as one number, with these bits.
FLAGS = {"newton_rejected": 0, "cheap_solve_failed": 1, "is_outgrown": 4, "is_curved": 5}
# The modules in which pickles look for these classes.
MOVED: dict[str, list[type]] = {
    "fwjax.active_set": [ActiveSet],
    "fwjax.active_set.base": [ActiveSet],
    "fwjax.active_set.factored": [FactoredAtoms],
    "fwjax.history": [History],
    "fwjax.hoist": [ByIdentity, Partial],
    "fwjax.methods.base": [StepKind],
    "fwjax.methods.corrective": [FullyCorrective],
    "fwjax.methods.wrappers": [Lazy, Restarted],
    "fwjax.solution": [Memory, Solution],
    "fwjax.sparse": [SparseMatrix],
    "fwjax.stopping": [Progress, Status],
}


def stored_method_state(state: PyTree, dtype: Any) -> PyTree:
    """One number for any built-in method. A user's method stores its state as it is."""
    zero = jnp.zeros((), dtype)
    if isinstance(state, CorrectiveState):
        return zero + sum(getattr(state, name) * 2**bit for name, bit in FLAGS.items())
    return zero if state is None else state


def read_method_state(stored: PyTree, first_state: PyTree) -> PyTree:
    if isinstance(first_state, CorrectiveState):
        flags = {name: stored // 2**bit % 2 == 1 for name, bit in FLAGS.items()}
        return first_state._replace(**flags)
    return None if first_state is None else stored


def is_same_set(problem: Problem, memory: Memory) -> Array:
    """Whether the stored checksum is this set's. Version 0.1.0 counted derived values in it."""
    is_same = memory.checksum == problem.checksum
    if any(map(_is_derived, jax.tree.leaves(problem.domain, is_leaf=_is_derived))):
        is_same |= memory.checksum == checksum(problem.domain, with_derived=True)
    return is_same


def _is_derived(node: Any) -> bool:
    return isinstance(node, Derived)


def _unpickle_partial(self: Partial, state: dict[str, Any]) -> None:
    """An old pickle holds each leaf in one of two lists, and None in the other."""
    if "traced" in state:
        pairs = zip(state["traced"], state["fixed"], strict=True)
        leaves = [traced if fixed is None else Opaque(fixed) for traced, fixed in pairs]
        state = {"leaves": leaves, "structure": state["structure"]}
    self.__dict__.update(state)


def _unpickle_oracle(self: JaxSet, state: dict[str, Any]) -> None:
    """An old pickle holds the bare functions."""
    for name, value in state.items():
        is_bare = callable(value) and not isinstance(value, Opaque)
        self.__dict__[name] = Opaque.of(value) if is_bare else value


def register() -> None:
    """Let `pickle` open what earlier versions wrote."""
    for path, classes in MOVED.items():
        module = sys.modules.setdefault(path, types.ModuleType(path))
        vars(module).update({cls.__name__: cls for cls in classes})
    Partial.__setstate__ = _unpickle_partial  # type: ignore[assignment]
    JaxSet.__setstate__ = _unpickle_oracle  # type: ignore[assignment]
