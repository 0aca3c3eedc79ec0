"""`jax.jit` for arguments that hold freshly traced functions.

`jax.jit` knows a function by its identity. So it overlooks a changed global, and compiles anew for
each new `lambda`. Here a function is known by its jaxpr, and its arrays and numbers are arguments.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from fwjax._support.arrays import aligned_copy, on_device
from fwjax._support.hoist import Hoisted, hoist
from fwjax._support.jaxprs import applied
from fwjax._support.keys import jaxpr_key
from fwjax._support.module import PyTree, Record, static
from fwjax._support.platforms import compiler_options, runs_now


@dataclasses.dataclass(frozen=True)
class _Program:
    key: Hashable
    jaxpr: Any = dataclasses.field(compare=False)


class Keyed(Record):
    """A `Hoisted` function in the form that passes into `compiled`."""

    constants: list
    numbers: dict[str, Any]  # the lifted literals, in one vector for each dtype
    program: _Program = static()
    outputs: Any = static()

    def opened(self) -> Hoisted:
        jaxpr = self.program.jaxpr
        if not self.numbers:
            return Hoisted(self.constants, jaxpr, self.outputs)
        kinds = [variable.aval for variable in jaxpr.invars[len(self.constants) :]]
        numbers = {dtype: iter(list(vector)) for dtype, vector in self.numbers.items()}

        def function(*args: Any) -> PyTree:
            known = dict(zip(jaxpr.invars, [*self.constants, *args], strict=True))

            def read(atom: Any, is_lifted: bool = False) -> Any:
                if is_lifted:
                    return next(numbers[atom.aval.dtype.name])
                return atom.val if isinstance(atom, Literal) else known[atom]

            for eqn in jaxpr.eqns:
                operands = [read(atom, _is_lifted(eqn, k)) for k, atom in enumerate(eqn.invars)]
                known.update(zip(eqn.outvars, applied(eqn, operands), strict=True))
            return self.outputs.unflatten(map(read, jaxpr.outvars))

        return hoist(function, *kinds)


def _is_lifted(equation: Any, place: int) -> bool:
    """Any literal number, except an exponent or an index, for which XLA has far faster code."""
    atom, name = equation.invars[place], equation.primitive.name
    kind: Any = atom.aval
    if not isinstance(atom, Literal) or kind.shape or name in ("pow", "dynamic_slice"):
        return False
    return isinstance(kind.dtype, np.dtype) and kind.dtype.kind in "if"


def keyed(tree: PyTree, lift_numbers: bool) -> PyTree:
    """`tree`, with each function in it ready for `compiled`."""

    def of_function(function: Hoisted) -> Keyed:
        jaxpr, numbers = function.jaxpr, dict[str, list]()

        def is_lifted(equation: Any, place: int) -> bool:
            if lifted := lift_numbers and _is_lifted(equation, place):
                atom = equation.invars[place]
                numbers.setdefault(atom.aval.dtype.name, []).append(atom.val)
            return lifted

        program = _Program(jaxpr_key(jaxpr, is_lifted), jaxpr)
        vectors = {dtype: np.array(values, dtype) for dtype, values in numbers.items()}
        constants = [on_device(v) if _is_on_host(v) else v for v in function.constants]
        return Keyed(constants, vectors, program, function.outputs)

    return map_nodes(Hoisted, of_function, tree)


def map_nodes(kind: Any, function: Callable, tree: PyTree) -> PyTree:
    """`tree` with `function` applied to each outermost node of that kind."""

    def is_kind(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda v: function(v) if is_kind(v) else v, tree, is_leaf=is_kind)


def compiled(function: Callable) -> Callable:
    """`function`, compiled. It gets a `Hoisted` function for each `Keyed` one in its arguments."""

    @functools.wraps(function)
    def run(*args: PyTree) -> PyTree:
        return function(*map_nodes(Keyed, Keyed.opened, args))

    jitted = functools.cache(lambda options: jax.jit(run, compiler_options=dict(options)))

    def call(*args: PyTree) -> PyTree:
        # Only the outermost `jit` may have options.
        return jitted(compiler_options() if runs_now() else ())(*args)

    return call


def own_copy(tree: PyTree) -> PyTree:
    """`tree`, safe from changes that the caller makes to their NumPy arrays in place."""
    if not any(map(_is_on_host, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(_own_copy, tree)


def _own_copy(leaf: Any) -> Any:
    return aligned_copy(np.asarray(leaf)) if _is_on_host(leaf) else leaf


def _is_on_host(leaf: Any) -> bool:
    """Whether `leaf` is an array that its owner may change in place."""
    return hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | np.generic)
