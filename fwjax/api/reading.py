"""From a request to a model and a bound set, with the user's functions as they are now."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp

from fwjax._support.hoist import Hoisted, Opaque, Partial, hoist
from fwjax._support.keys import traced_key
from fwjax._support.layout import Layout
from fwjax._support.module import PyTree, Record, cast, static
from fwjax._support.programs import keyed, map_nodes
from fwjax._support.sharding import in_shard_map, varying_axes
from fwjax.api.arguments import Request
from fwjax.objectives.library import Zero
from fwjax.objectives.models import Model
from fwjax.sets.base import Set
from fwjax.sets.oracle import UserSet
from fwjax.steps import Schedule
from fwjax.terms.penalty import Penalty
from fwjax.terms.statement import stated


class Reading(Record):
    """A request whose functions have been traced on an x of the right shape and type."""

    request: Request
    model: Model
    domain: Set
    aux: Hoisted | None
    penalties: tuple[Penalty, ...]
    layout: Layout = static()
    # What the oracles of a user's own classes compute, so that a change there compiles anew.
    key: Hashable = static(default=None)


def users_parts(tree: PyTree) -> list:
    """The nodes of `tree` that hold a user's code."""

    def is_users(node: Any) -> bool:
        return _is_subclass(node) or isinstance(node, Hoisted | Partial | UserSet)

    return list(filter(is_users, jax.tree.leaves(tree, is_leaf=is_users)))


def _is_subclass(node: Any) -> bool:
    return isinstance(node, Record) and not type(node).__module__.startswith("fwjax.")


def read(request: Request, layout: Layout | None = None) -> Reading:
    layout = layout or request.layout()
    objective = request.objective._in_dtype(layout.dtype)._with_remainders(request.remainders)
    model = objective._model(layout)
    domain = cast(request.domain, layout.dtype)._bind(layout.zeros())
    penalties = tuple(cast(own, layout.dtype)._bind(layout.zeros()) for own in request.penalties)
    if (
        in_shard_map()
        and (axes := _varying_axes(request, layout, model, (domain, penalties))) != layout.axes
    ):
        return read(request, dataclasses.replace(layout, axes=axes))
    aux = hoist(objective._aux, layout.zeros()) if objective._has_aux else None
    return Reading(request, model, domain, aux, penalties, layout)


def _varying_axes(request: Request, layout: Layout, model: Model, domain: PyTree) -> frozenset:
    """Under `shard_map`, x must differ between devices along every axis along which f or C does.

    Those axes show only once the functions have been traced.
    """
    of_value = varying_axes(model.evaluate(model.image_of(layout.vector()))[0])
    axes = of_value | varying_axes((domain, request._replace(objective=None), model.facts.matrix))
    if axes <= layout.axes and of_value != layout.axes:
        raise ValueError(
            "under shard_map, fun gives all devices one value though each has a problem of its "
            "own; to solve a single problem on several devices, shard its data instead"
        )
    return axes | layout.axes


def read_afresh(request: Request) -> Reading:
    """`read`, outside the compiled program and in a form that finds that program again."""
    reading = read(request)
    plan = map_nodes(Schedule, _read_schedule, request.plan)
    # From here on the request only serves to check its numbers.
    checked = map_nodes(Opaque, lambda _: Opaque(None), request._replace(plan=None))
    has_own_class = any(map(_is_subclass, users_parts((reading.domain, reading.penalties))))
    return Reading(
        request=checked._replace(plan=keyed(plan, lift_numbers=True)),
        model=keyed(reading.model, lift_numbers=True),
        # A stored checksum counts the numbers in a set's functions as part of their text.
        domain=keyed(reading.domain, lift_numbers=False),
        aux=keyed(reading.aux, lift_numbers=True),
        penalties=keyed(reading.penalties, lift_numbers=True),
        layout=reading.layout,
        key=_oracle_key(reading) if has_own_class else None,
    )


def _oracle_key(reading: Reading) -> Hashable:
    layout = reading.layout
    if not reading.request.is_stated:
        return traced_key(lambda own, g: own.lmo(g), reading.domain, layout.zeros())

    def oracles(own: Set, penalties: tuple, g: PyTree) -> list:
        statement, first = stated(Zero()._model(layout), own, penalties, layout)
        return [first.lmo(g), *(term.support(term.estimate) for term in statement.lagrangian.terms)]

    return traced_key(oracles, reading.domain, reading.penalties, layout.zeros())


def _read_schedule(rule: Schedule) -> Schedule:
    return rule._replace(fn=hoist(rule.fn, jnp.int32(0)))
