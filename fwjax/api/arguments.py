"""The arguments of `minimize`, checked and put in one form."""

import dataclasses
import functools
import operator
import sys
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._support.arrays import as_number, as_point, check_scalar, is_number_list, working_dtype
from fwjax._support.carried import set_aside, variables_of
from fwjax._support.labels import LIKE_X, axes_of, check_aligned
from fwjax._support.layout import Layout
from fwjax._support.module import (
    Condition,
    Module,
    Number,
    PyTree,
    is_traced,
    non_negative,
    require,
    static,
)
from fwjax.api.domains import as_domain, as_penalties, is_stated, is_unbounded_polytope
from fwjax.api.format_1 import FORMAT
from fwjax.api.solution import Solution
from fwjax.objectives.base import BuiltIn
from fwjax.objectives.library import Zero
from fwjax.objectives.maps import template
from fwjax.objectives.user import as_objective
from fwjax.sets.base import Set
from fwjax.sets.box import Box
from fwjax.sets.low_rank import LowRank
from fwjax.sets.product import Product
from fwjax.sets.rank_one import RankOneSet
from fwjax.solver.restarts import Plan, plan_of
from fwjax.terms.penalty import Penalty

MAX_STEPS = 2**31 - 2


class Request(Module):
    """All that defines a solve, as a pytree: its arrays are traced, and the rest compiled in."""

    objective: BuiltIn
    domain: Set
    x0: PyTree
    plan: Plan | None
    rtol: Number | None
    atol: Number
    max_steps: Number | None
    lower_bound: Number | None
    warm_start: Solution | None
    rows: int = static()  # of the history
    x0_dtype: Any = static()  # None if x0 does not say: it is absent, integer, or plain Python
    remainders: dict | None = None  # what rounding to float32 took from the objective's data
    penalties: tuple[Penalty, ...] = ()
    is_stated: bool = static(
        default=False
    )  # it has constraints or penalties, or asks for multipliers

    def _conditions(self) -> Iterable[Condition]:
        if self.rtol is not None:
            yield non_negative("rtol", self.rtol)
        yield require("atol must be at least 0", lambda v: v >= 0, self.atol)
        if self.lower_bound is not None:
            yield require("lower_bound must be below inf", lambda v: v < np.inf, self.lower_bound)
        if self.max_steps is not None:
            yield require("max_steps must be at least 0", lambda v: v >= 0, self.max_steps)
        for leaf in jax.tree.leaves(self.x0):
            yield require("x0 must be finite", lambda v: abs(v) < np.inf, leaf)
        if self.plan is not None and not self.plan.method._takes_newton_steps:
            name = type(self.plan.method).__name__
            if self.is_stated:
                raise ValueError(
                    f"{name} takes no intersection, Constraint or penalty, and gives no "
                    "multipliers; use the default method"
                )
            message = f"{name} needs a bounded set: give finite bounds, or use the default method"
            yield from Box._bounded_in(self.domain, message)
            if is_unbounded_polytope(self.domain):
                raise ValueError(message)
        if self.warm_start is not None:
            message = f"warm_start was stored by a later version of fwjax; this one reads {FORMAT}"
            yield require(message, lambda v: v <= FORMAT, self.warm_start.memory.format)

    @property
    def has_start(self) -> bool:
        return self.x0 is not None or self.warm_start is not None

    def with_x0(self, x0: PyTree) -> "Request":
        if isinstance(x0, LowRank):
            raise ValueError("Solver takes no LowRank; pass x0.dense(), or use iterate")
        self.check_labels(x0)
        return dataclasses.replace(self, x0=_as_start(x0), x0_dtype=_stated_dtype(x0))

    def check_labels(self, x0: PyTree) -> None:
        if "pandas" in sys.modules:
            labels = (axis for own in (self.objective, *self.penalties) for axis in own._labels)
            _check_labels(tuple(labels), self.domain, x0)

    def checked(self) -> "Request":
        """This request, after the checks that compare the set's values with the size of x."""
        if self.domain._checks_values:
            self.layout()
        return self

    def layout(self) -> Layout:
        """The shape and dtype of x, from whatever knows them."""
        warm = None if self.warm_start is None else self.warm_start.x
        stated = [self.x0_dtype, self.objective._dtype(), _stated_dtype(warm)]
        if self.x0 is None:
            stated.append(_stated_dtype((self.domain, self.penalties)))
        dtype = working_dtype(next((d for d in stated if d is not None), float))
        like = self.x0 if self.x0 is not None else warm
        if like is None:
            like = self._template(dtype)
        if isinstance(like, LowRank) or isinstance(warm, LowRank):
            _check_factored(self, like, warm)
            like, warm = jax.ShapeDtypeStruct(like.shape, dtype), None
        layout = Layout.of(like, dtype)
        if layout.size == 0:
            raise ValueError("x0 is empty")
        if warm is not None and (
            Layout.of(variables_of(warm), dtype) != Layout.of(variables_of(like), dtype)
        ):
            raise ValueError(
                f"warm_start.x has shapes {Layout.of(warm, dtype).shapes} but x has {layout.shapes}"
            )
        self.objective._check(layout)
        self.domain._check(layout.zeros())
        for penalty in self.penalties:
            penalty._check(layout.zeros())
        return layout

    def _template(self, dtype: Any) -> PyTree:
        from_domain, shape = self.domain._template(dtype), self.objective._shape()
        for penalty in self.penalties:
            from_domain = template(penalty.of, dtype) if from_domain is None else from_domain
        if shape is None and from_domain is None:
            raise ValueError("x0 is needed: neither the objective nor the domain fixes x's shape")
        if shape is None:
            return from_domain
        if from_domain is not None:
            same_size = Layout.of(from_domain, dtype).size == np.prod(shape)
            if same_size and len(shape) == 1:
                return from_domain
        return jnp.zeros(shape, dtype)


def _check_factored(request: Request, x0: PyTree, warm: PyTree) -> None:
    if request.is_stated:
        raise ValueError("a LowRank x0 takes no constraints or penalties; pass x0.dense()")
    if not isinstance(request.domain, RankOneSet):
        name = type(request.domain).__name__
        raise ValueError(f"a LowRank x0 needs a NuclearBall or a Spectraplex, not a {name}")
    if request.plan is not None and not request.plan.method._takes_newton_steps:
        name = type(request.plan.method).__name__
        raise ValueError(f"a LowRank x0 needs the default method, not {name}; or pass x0.dense()")
    if warm is None:
        return
    if not (isinstance(x0, LowRank) and isinstance(warm, LowRank) and x0.shape == warm.shape):
        raise ValueError("x0 and warm_start.x must both be LowRank of one shape, or neither")


def _as_start(x0: PyTree) -> PyTree:
    nodes = jax.tree.leaves(x0, is_leaf=lambda node: isinstance(node, LowRank))
    if not isinstance(x0, LowRank) and any(isinstance(node, LowRank) for node in nodes):
        raise ValueError("a LowRank must be the whole of x0, not a part of a pytree")
    return None if x0 is None else as_point("x0", set_aside(x0))


def _stated_dtype(tree: PyTree) -> Any:
    """The common dtype of the floating-point arrays in `tree`, if it has any."""
    if tree is None:
        return None
    dtypes = [
        working_dtype(leaf.dtype)
        for leaf in jax.tree.leaves(tree, is_leaf=is_number_list)
        if _is_floating(getattr(leaf, "dtype", None)) and not getattr(leaf, "weak_type", False)
    ]
    return np.result_type(*dtypes) if dtypes else None


@functools.lru_cache
def _is_floating(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating)


def _scalar(name: str, value: Any) -> Number:
    number = as_number(name, value)
    check_scalar(name, number)
    return number


def _count(name: str, value: Any) -> Any:
    if is_traced(value):
        check_scalar(name, value)
        return jnp.minimum(value, 2**30).astype(jnp.int32)
    try:
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        return min(operator.index(whole), MAX_STEPS)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None


def _check_labels(labels: tuple, domain: Set, x0: PyTree, name: str = "x0") -> None:
    """Raise ValueError unless the objective's `labels` agree with those of the set and x0."""
    if not isinstance(domain, Product):
        check_aligned([*labels, *domain._labels, *axes_of(name, x0, LIKE_X)])
    elif x0 is not None:
        for factor, part in zip(domain._sets, domain._parts(x0), strict=True):
            _check_labels(labels, factor, part, "part_of_x0")


def make_request(
    fun: Callable | None,
    domain: PyTree,
    x0: PyTree,
    *,
    args: Any,
    method: Any,
    rtol: Number | None,
    atol: Number,
    max_steps: Any,
    has_aux: bool,
    history: int,
    warm_start: Solution | None,
    lower_bound: Number | None,
    penalty: Any,
    multipliers: bool,
) -> Request:
    if is_traced(history):
        raise TypeError("history sets a shape, so it must be a Python integer")
    rows = 1000 if history is True else _count("history", history)
    if rows < 0:
        raise ValueError(f"history must be at least 0, not {rows}")
    if warm_start is not None:
        if not isinstance(warm_start, Solution):
            raise TypeError("warm_start must be a Solution; pass a plain starting point as x0")
        if jnp.ndim(warm_start.status):
            raise ValueError("warm_start holds a batch of solutions; map over it with jax.vmap")
        warm_start = warm_start._replace(x=set_aside(warm_start.x))
        if x0 is None and isinstance(warm_start.x, LowRank):
            x0 = jax.tree.map(jnp.zeros_like, warm_start.x)
    domain, penalties = as_domain(domain), as_penalties(penalty)
    objective = as_objective(Zero() if fun is None else fun, args, has_aux)
    request = Request(
        objective=objective,
        domain=domain,
        x0=_as_start(x0),
        plan=None if method is None else plan_of(method),
        rtol=None if rtol is None else _scalar("rtol", rtol),
        atol=_scalar("atol", atol),
        max_steps=None if max_steps is None else _count("max_steps", max_steps),
        lower_bound=None if lower_bound is None else _scalar("lower_bound", lower_bound),
        warm_start=warm_start,
        rows=rows,
        x0_dtype=_stated_dtype(x0),
        remainders=objective._remainders or None,
        penalties=penalties,
        is_stated=is_stated(domain, penalties, multipliers),
    )
    request.check_labels(x0)
    return request
