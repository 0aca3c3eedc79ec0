"""Derivatives given by a rule, and derivatives that are refused. Unused, neither costs anything."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_refused = Primitive("refused_derivative")


def refused(tangent: Array, reason: str) -> Array:
    """A stand-in for a tangent that raises NotImplementedError(reason) once something needs it."""
    return _refused.bind(tangent, reason=reason)


def _raise(*_: Any, reason: str) -> NoReturn:
    raise NotImplementedError(reason)


def _transpose(cotangent: Any, _: Any, *, reason: str) -> list:
    return [None] if isinstance(cotangent, ad.Zero) else _raise(reason=reason)


_refused.def_impl(_raise)
_refused.def_abstract_eval(lambda aval, reason: aval)
mlir.register_lowering(_refused, _raise)
ad.deflinear2(_refused, _transpose)
batching.defvectorized(_refused)


_ruled = Primitive("with_derivative_rule")
_ruled.multiple_results = True


def with_rule(rule: Callable, results: list[Array], inputs: list[Array]) -> list[Array]:
    """`results` unchanged, with the tangents `rule(results, inputs, tangents of the inputs)`.

    An input without a tangent gets None. This does the work of `jax.custom_jvp`, whose rule JAX
    drops inside a `scan` once it has been used, so that a second derivative would come out zero.
    """
    return _ruled.bind(*results, *inputs, rule=rule, count=len(results))


def _results(*operands: Any, rule: Callable, count: int) -> list:
    return list(operands[:count])


def _jvp(operands: list, tangents: list, *, rule: Callable, count: int) -> tuple[list, list]:
    inputs = list(operands[count:])
    results = with_rule(rule, list(operands[:count]), inputs)
    given = [
        None if isinstance(t, ad.Zero) or t.dtype == jax.dtypes.float0 else t for t in tangents
    ]
    return results, rule(results, inputs, given[count:])


def _batch(operands: list, axes: list, *, rule: Callable, count: int) -> tuple[list, list]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    results = [
        batching.bdim_at_front(*pair, size) for pair in zip(operands[:count], axes, strict=False)
    ]
    rule = jax.vmap(rule, (0, list(axes[count:]), list(axes[count:])))
    return with_rule(rule, results, list(operands[count:])), [0] * count


_ruled.def_impl(_results)
_ruled.def_abstract_eval(_results)
mlir.register_lowering(_ruled, lambda _, *operands, **options: _results(*operands, **options))
ad.primitive_jvps[_ruled] = _jvp
batching.primitive_batchers[_ruled] = _batch


def first_order_only(value: Array, reason: str) -> Array:
    """`value`, inside a derivative rule that must not itself be differentiated through it."""
    return with_rule(lambda _, __, tangents: [refused(tangents[0], reason)], [value], [value])[0]


def once_differentiable(value: Array, reason: str) -> Array:
    """`value`, whose first derivative is right and whose second is refused."""

    def rule(results: list, inputs: list, tangents: list) -> list:
        return [tangents[0] * (1 + 0 * first_order_only(inputs[0], reason))]

    return with_rule(rule, [value], [value])[0]
