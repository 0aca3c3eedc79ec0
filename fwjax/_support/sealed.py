"""A computation in float64 inside a program that has none, with no flag changed for the caller.

`jax.enable_x64` alone is not enough. JAX batches and lowers a jaxpr after that context has ended,
and would then cut its values to 32 bits. So the jaxpr is held by a primitive, whose evaluation,
batching and lowering each enter the context again. No derivative passes through it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from fwjax._support.custom_derivatives import register_batching
from fwjax._support.module import PyTree
from fwjax._support.numerics import own_conventions

_sealed = Primitive("in_float64")
_sealed.multiple_results = True


def with_float64(function: Callable, on_tpu: Callable, *args: PyTree) -> PyTree:
    """`function(*args)`, which may use float64 inside. A TPU has none, and runs `on_tpu(*args)`.

    Neither may close over a traced value, and their results must have the same types.
    """
    leaves, structure = jax.tree.flatten(args)
    leaves = list(map(jax.numpy.asarray, leaves))  # a Python number would become 64 bits wide

    def narrow(*leaves: Any) -> list:
        with own_conventions():
            return jax.tree.leaves(on_tpu(*structure.unflatten(leaves)))

    with jax.enable_x64(True):
        trace = jax.make_jaxpr(lambda *own: function(*structure.unflatten(own)), return_shape=True)
        jaxpr, shapes = trace(*leaves)
    return jax.tree.structure(shapes).unflatten(_sealed.bind(*leaves, jaxpr=jaxpr, narrow=narrow))


def _evaluate(*operands: Any, jaxpr: ClosedJaxpr, narrow: Callable) -> list:
    with jax.enable_x64(True):
        return jaxpr_as_fun(jaxpr)(*operands)


def _lower(context: Any, *operands: Any, **params: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(functools.partial(_evaluate, **params))(context, *operands)


def _lower_for_tpu(context: Any, *operands: Any, jaxpr: ClosedJaxpr, narrow: Callable) -> Any:
    return mlir.lower_fun(narrow)(context, *operands)  # traced only now, as few programs need it


def _batch(batch: Any, operands: list, axes: list, *, jaxpr: ClosedJaxpr, narrow: Callable) -> Any:
    if all(axis is None for axis in axes):
        return _sealed.bind(*operands, jaxpr=jaxpr, narrow=narrow), [None] * len(jaxpr.out_avals)
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)))(*operands)
    results = _sealed.bind(*operands, jaxpr=jaxpr, narrow=jax.vmap(narrow, tuple(axes)))
    return results, [0] * len(results)


_sealed.def_impl(_evaluate)
_sealed.def_effectful_abstract_eval(lambda *_, jaxpr, narrow: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_sealed, _lower)
mlir.register_lowering(_sealed, _lower_for_tpu, platform="tpu")
register_batching(_sealed, _batch)
