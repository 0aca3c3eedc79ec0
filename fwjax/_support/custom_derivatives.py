"""Derivatives given by a rule, and derivatives that raise an error when they are asked for.

Both are JAX primitives that compile to nothing in a program that is not differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_refused = Primitive("refused_derivative")


def refused(tangent: Array, reason: str, *, nan_forward: bool = False) -> Array:
    """A stand-in for a tangent that raises NotImplementedError(reason) once something needs it.

    With `nan_forward` only reverse mode raises, and forward mode gives NaN.
    """
    return _refused.bind(tangent, reason=reason, nan_forward=nan_forward)


def _evaluate(tangent: Array, *, reason: str, nan_forward: bool) -> Array:
    if not nan_forward:
        raise NotImplementedError(reason)
    return tangent * float("nan")


def _transpose(cotangent: Any, _: Any, *, reason: str, nan_forward: bool) -> list:
    if not isinstance(cotangent, ad.Zero):
        raise NotImplementedError(reason)
    return [None]


def register_batching(primitive: Primitive, rule: Callable) -> None:
    """`rule(axis, operands, their batch dimensions, **params)`, by whichever table JAX has."""
    if hasattr(batching, "fancy_primitive_batchers"):
        batching.fancy_primitive_batchers[primitive] = rule
    else:
        batching.primitive_batchers[primitive] = functools.partial(rule, None)


_refused.def_impl(_evaluate)
_refused.def_abstract_eval(lambda aval, **_: aval)
mlir.register_lowering(_refused, mlir.lower_fun(_evaluate, multiple_results=False))
ad.deflinear2(_refused, _transpose)
register_batching(_refused, lambda _, xs, axes, **params: (_refused.bind(*xs, **params), axes[0]))


_with_rule = Primitive("with_derivative_rule")
_with_rule.multiple_results = True


def with_rule(rule: Callable, results: list[Array], inputs: list[Array]) -> list[Array]:
    """`results` unchanged, with the tangents `rule(results, inputs, tangents of the inputs)`.

    An input without a tangent gets None. This does the work of `jax.custom_jvp`, whose rule JAX
    drops inside a `scan` once it has been used, so that a second derivative would come out zero.
    """
    return _with_rule.bind(*results, *inputs, rule=rule, count=len(results))


def _results(*operands: Any, rule: Callable, count: int) -> list:
    return list(operands[:count])


def _jvp(operands: list, tangents: list, *, rule: Callable, count: int) -> tuple[list, list]:
    inputs = list(operands[count:])
    results = with_rule(rule, list(operands[:count]), inputs)
    given = [
        None if isinstance(t, ad.Zero) or t.dtype == jax.dtypes.float0 else t for t in tangents
    ]
    return results, rule(results, inputs, given[count:])


def _batch(batch: Any, operands: list, axes: list, *, rule: Callable, count: int) -> tuple:
    if all(axis is None for axis in axes):
        return with_rule(rule, list(operands[:count]), list(operands[count:])), [None] * count
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    results = [
        batching.bdim_at_front(*pair, size) for pair in zip(operands[:count], axes, strict=False)
    ]
    rule = jax.vmap(
        rule, (0, list(axes[count:]), list(axes[count:])), axis_name=getattr(batch, "name", None)
    )
    return with_rule(rule, results, list(operands[count:])), [0] * count


_with_rule.def_impl(_results)
_with_rule.def_abstract_eval(_results)
mlir.register_lowering(_with_rule, lambda _, *operands, **options: _results(*operands, **options))
ad.primitive_jvps[_with_rule] = _jvp
register_batching(_with_rule, _batch)


def first_order_only(value: Array, reason: str) -> Array:
    """`value`, for use inside a derivative rule: differentiating it again raises an error."""
    return with_rule(lambda _, __, tangents: [refused(tangents[0], reason)], [value], [value])[0]


def once_differentiable(value: Array, reason: str) -> Array:
    """`value`, whose first derivative is right and whose second is refused."""

    def rule(results: list, inputs: list, tangents: list) -> list:
        # The factor is 1, but it makes a second derivative pass through `first_order_only`.
        return [tangents[0] * (1 + 0 * first_order_only(inputs[0], reason))]

    return with_rule(rule, [value], [value])[0]
