"""A user's function as a pytree, with the values that it closes over as leaves."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from fwjax.module import PyTree, Record, static


class Hoisted(Record):
    """A traced function. Derivatives and `vmap` reach its closed-over values like any argument."""

    constants: list
    jaxpr: Any = static()
    outputs: Any = static()

    def __call__(self, *args: PyTree) -> PyTree:
        function = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, []))
        return jax.tree.unflatten(self.outputs, function(*self.constants, *jax.tree.leaves(args)))


def hoist(function: Callable, *example: PyTree) -> Hoisted:
    """Trace `function` once, on arguments shaped like `example`."""
    # The lambda defeats JAX's cache of traces, which would hand back values of an earlier trace.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    constants = list(closed.consts)

    def with_constants(constants: list, leaves: list) -> list:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

    opened = jax.make_jaxpr(with_constants)(constants, jax.tree.leaves(example))
    return Hoisted(constants, opened.jaxpr, jax.tree.structure(shapes))
