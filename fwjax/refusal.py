"""Derivatives that are not offered: an error if they are used, and no cost if they are not."""

import functools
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


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def first_order_only(value: Array, reason: str) -> Array:
    """`value`, inside a derivative rule that must not itself be differentiated through it."""
    return value


@first_order_only.defjvp
def _first_order_only_rule(reason: str, primals: tuple, tangents: tuple) -> tuple:
    return primals[0], refused(tangents[0], reason)
