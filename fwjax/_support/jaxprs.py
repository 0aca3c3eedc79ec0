"""Running a jaxpr with a rule of one's own for each primitive."""

from collections.abc import Callable
from typing import Any

from jax.extend import core

# What reading a jaxpr raises if its attributes, parameters or signatures are not as expected.
UNREADABLE = (AttributeError, LookupError, TypeError, ValueError)


def interpreted(jaxpr: Any, inputs: list, constant: Callable, apply: Callable) -> list:
    """Run `jaxpr` with `apply(equation, operands)` for each primitive, inside any `jit` too."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variables: list) -> list:
        return [constant(v.val) if isinstance(v, core.Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            operands = [*map(constant, inner.consts), *operands]
            results = interpreted(inner.jaxpr, operands, constant, apply)
        else:
            results = apply(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def applied(equation: Any, operands: list, **changes: Any) -> list:
    """The results of `equation` on `operands`, with `changes` to its parameters."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return results if primitive.multiple_results else [results]
