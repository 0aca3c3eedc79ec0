"""What a traced function shows: that it is affine or quadratic, or sees x only through A x.

The tests interpret the function's jaxpr. They never wrongly answer yes, and answer no to whatever
they do not understand. That includes a jaxpr whose form a later JAX has changed. After a no, the
solver treats the function as one of no known structure, which is slower but as correct.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.hoist import Hoisted, hoist
from fwjax._support.jaxprs import UNREADABLE, applied, interpreted

# JAX's primitives, grouped by how the polynomial degree of the result follows from the operands'.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy"),
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "rev"),
    *("slice", "split", "concatenate", "stack", "pad", "tile"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_CHOOSERS = {"select_n": 0, "scatter": 1, "scatter-add": 1}  # linear in all but that operand
_LINEAR_IN_FIRST = {"div", "gather", "dynamic_slice"}


def is_quadratic(function: Hoisted) -> bool:
    """Whether `function` is a polynomial of degree at most two in its one argument."""
    return _degree(function) <= 2


def is_affine(function: Hoisted) -> bool:
    return _degree(function) <= 1


def _degree(function: Hoisted) -> float:
    degrees = [0] * len(function.constants) + [1]
    try:
        results = interpreted(function.jaxpr, degrees, lambda _: 0, _degrees)
        return math.inf if function.jaxpr.effects else max(results)
    except UNREADABLE:
        return math.inf


def _degrees(equation: Any, operands: list) -> list:
    """The degrees in x of the results, from those of the operands; infinite if not polynomial."""
    name, degree = equation.primitive.name, math.inf
    if name == "convert_element_type" and equation.params["new_dtype"] == _dtype(equation):
        name = "copy"
    if not any(operands):
        degree = 0
    elif name in _LINEAR or (name in _CHOOSERS and operands[_CHOOSERS[name]] == 0):
        degree = max(operands)
    elif name == "cond" and operands[0] == 0:  # as `jnp.diag` has, between platforms
        branches = (branch.jaxpr for branch in equation.params["branches"])
        degree = max(max(interpreted(b, operands[1:], lambda _: 0, _degrees)) for b in branches)
    elif name in _PRODUCTS:
        degree = sum(operands)
    elif name in _LINEAR_IN_FIRST and not any(operands[1:]):
        degree = operands[0]
    elif name == "square" or (name == "integer_pow" and equation.params["y"] == 2):
        degree = 2 * operands[0]
    return [degree] * len(equation.outvars)


def _dtype(equation: Any) -> Any:
    return equation.invars[0].aval.dtype


class _NotLinearModel(Exception):
    """The function uses x in some other way than in a product with a matrix."""


def as_linear_model(function: Hoisted) -> tuple[Hoisted, Array] | None:
    """`loss` and A, if `function(x)` is `loss(A @ x)`."""
    try:
        return _linear_model(function)
    except (_NotLinearModel, *UNREADABLE):
        return None


def _linear_model(function: Hoisted) -> tuple[Hoisted, Array] | None:
    x = object()  # a marker in place of x, by which each use of x is recognised
    products = []

    def evaluated(image: Array | None) -> Array:
        """The function with `image` in place of each product with x. Records those products."""

        def apply(equation: Any, operands: list) -> list:
            if not any(operand is x for operand in operands):
                return applied(equation, operands)
            products.append(_matrix_of(equation, operands, x))
            like = equation.outvars[0].aval
            return [jnp.zeros(like.shape, like.dtype) if image is None else image]

        (value,) = interpreted(function.jaxpr, [*function.constants, x], lambda c: c, apply)
        return value

    if function.jaxpr.effects:
        return None
    evaluated(None)
    # All the products must be with the same matrix, along the same axis.
    if len({(id(matrix), axis) for matrix, axis in products}) != 1:
        return None
    matrix = jnp.moveaxis(*products[0], 1)
    return (hoist(evaluated, jnp.zeros(len(matrix), matrix.dtype)), matrix) if matrix.size else None


def _matrix_of(equation: Any, operands: list, x: object) -> tuple[Array, int]:
    """The matrix that `equation` multiplies x by, and its axis that the product sums over."""
    if equation.primitive.name != "dot_general":
        raise _NotLinearModel
    side, (summed, batched) = int(operands[0] is x), equation.params["dimension_numbers"]
    dtypes = {variable.aval.dtype for variable in (*equation.invars, *equation.outvars)}
    is_matrix = equation.invars[side].aval.ndim == 2
    if not is_matrix or len(summed[side]) != 1 or batched[side] or len(dtypes) > 1:
        raise _NotLinearModel
    return operands[side], summed[side][0]
