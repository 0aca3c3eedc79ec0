"""A user's float32 function, evaluated in float64.

The function has been traced in float32, and never sees another dtype. Its jaxpr is then run again,
with float64 for whatever depends on x. What depends on the data alone stays as it is.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from fwjax._support.hoist import Hoisted
from fwjax._support.jaxprs import UNREADABLE, applied, interpreted
from fwjax._support.precision import NARROW, WIDE
from fwjax._support.wide_products import MAX_COPIED, wide_product

_OF_JAX = {
    value.name
    for module in (lax, lax.linalg, core.primitives)
    for value in vars(module).values()
    if isinstance(value, core.Primitive)
}
# These mean something else in another dtype.
_TIED_TO_DTYPE = {"bitcast_convert_type", "nextafter", "reduce_precision"}
_PRODUCTS = {"dot_general", "conv_general_dilated"}


class _StaysNarrow(Exception):
    """The function does something that cannot be done in float64, or only at a high cost."""


def can_widen(function: Hoisted) -> bool:
    """Whether `widened` can run `function` of one vector, and the derivatives that it has."""

    def differentiated(of_x: Callable) -> Callable:
        return jax.grad(lambda x: sum(map(jnp.sum, jax.tree.leaves(of_x(x)))))

    def error_of(of_x: Callable) -> Exception | None:
        try:
            jax.eval_shape(of_x, jax.ShapeDtypeStruct(function.jaxpr.invars[-1].aval.shape, WIDE))
        except (_StaysNarrow, NotImplementedError, *UNREADABLE) as error:
            return error
        return None

    value = functools.partial(widened, function)
    with jax.enable_x64(True):
        if function.jaxpr.effects or error_of(value):
            return False
        # A derivative rule may hold what the function itself does not.
        return not isinstance(error_of(differentiated(differentiated(value))), _StaysNarrow)


def widened(function: Hoisted, *args: Array) -> Any:
    """`function(*args)` for float64 arguments."""
    return function.outputs.unflatten(_run(function.jaxpr, [*function.constants, *args]))


def _run(jaxpr: Any, inputs: list) -> list:
    results = interpreted(jaxpr, inputs, lambda value: value, _apply)
    return [_wide(*pair) for pair in zip(results, jaxpr.outvars, strict=True)]


def _wide(value: Any, variable: Any) -> Any:
    if variable.aval.dtype != NARROW:
        return value
    # A literal may hold more digits than its type says.
    return jnp.asarray(value if isinstance(value, Array) else np.asarray(value, NARROW), WIDE)


def _is_widened(value: Any, variable: Any) -> bool:
    return isinstance(value, Array) and value.dtype == WIDE and variable.aval.dtype == NARROW


def _apply(equation: Any, operands: list) -> list:
    name, pairs = equation.primitive.name, list(zip(operands, equation.invars, strict=True))
    if not any(_is_widened(*pair) for pair in pairs):
        return applied(equation, operands)
    if name in ("remat2", "checkpoint"):
        return jax.checkpoint(lambda *own: _run(equation.params["jaxpr"], list(own)))(*operands)
    if name == "custom_jvp_call":
        return _with_own_derivative(equation, operands)
    if name == "cond":
        branches = (_retraced(branch, operands[1:]) for branch in equation.params["branches"])
        return applied(equation, operands, branches=tuple(branches))
    if name == "dot_general" and (product := _product_with_data(equation, operands)) is not None:
        return [product]
    _check(equation)
    dtypes = {key: WIDE for key, value in equation.params.items() if _is_narrow_dtype(value)}
    return applied(equation, [_wide(*pair) for pair in pairs], **dtypes)


def _retraced(closed: Any, operands: list) -> Any:
    return jax.make_jaxpr(lambda *own: _run(closed.jaxpr, [*closed.consts, *own]))(*operands)


def _is_narrow_dtype(value: Any) -> bool:
    return isinstance(value, np.dtype) and value == NARROW


def _check(equation: Any) -> None:
    name = equation.primitive.name
    kinds = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    floats = {kind.dtype for kind in kinds if jnp.issubdtype(kind.dtype, jnp.inexact)}
    has_inner_jaxpr = any(True for _ in core.jaxprs_in_params(equation.params))
    # Such a product is bound by arithmetic, which float64 makes up to 60 times slower on a GPU.
    is_large_product = name in _PRODUCTS and any(
        kind.ndim > 1 and math.prod(kind.shape) > MAX_COPIED for kind in kinds
    )
    is_known = name in _OF_JAX - _TIED_TO_DTYPE and floats <= {NARROW, WIDE}
    if not is_known or has_inner_jaxpr or is_large_product:
        raise _StaysNarrow


def _product_with_data(equation: Any, operands: list) -> Array | None:
    """The product, if it is one of a float32 matrix with a widened vector."""
    summed, batched = equation.params["dimension_numbers"]
    for side, (matrix, vector) in enumerate((operands, operands[::-1])):
        is_data = jnp.ndim(matrix) == 2 and matrix.dtype == NARROW
        if is_data and jnp.ndim(vector) == 1 and len(summed[side]) == 1 and not batched[side]:
            return wide_product(matrix, vector, summed[side][0])
    return None


def _with_own_derivative(equation: Any, operands: list) -> list:
    """A `jax.custom_jvp` function, whose rule is widened too once a derivative needs it."""
    inner = equation.params["call_jaxpr"]
    varies = [_is_widened(*pair) for pair in zip(operands, equation.invars, strict=True)]
    fixed = [operand for operand, own in zip(operands, varies, strict=True) if not own]

    def merged(fixed: list, varying: list) -> list:
        sources = iter(fixed), iter(varying)
        return [next(sources[own]) for own in varies]

    def narrow_rule(fixed: list, primals: list, tangents: list) -> tuple[list, list]:
        return jax.jvp(lambda own: applied(equation, merged(fixed, own)), (primals,), (tangents,))

    @jax.custom_jvp
    def function(fixed: list, varying: list) -> list:
        return _run(inner.jaxpr, [*inner.consts, *merged(fixed, varying)])

    @function.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[list, list]:
        fixed, varying = primals
        like = [jax.ShapeDtypeStruct(own.shape, NARROW) for own in varying]
        rule, count = jax.make_jaxpr(narrow_rule)(fixed, like, like), len(equation.outvars)
        results = _run(rule.jaxpr, [*rule.consts, *fixed, *varying, *tangents[1]])
        return results[:count], results[count:]

    return function(fixed, [operand for operand, own in zip(operands, varies, strict=True) if own])
