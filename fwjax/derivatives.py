"""Derivatives of a solution, from its optimality conditions.

A minimiser is a fixed point x = P(x − t∇f(x)) of the projection P. With H the Hessian of f, D the
Jacobian of P, and a dot for the derivative along the parameters,

    ẋ = D(I − tH)ẋ + b,    b = Ṗ − t·D∇ḟ.

On a polytope D projects on the optimal face. The value needs no solve: it changes by ḟ + ⟨∇f, Ṗ⟩.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax.cpu import one_by_one
from fwjax.fixed_point import solve_fixed_point
from fwjax.layout import Layout, flatten
from fwjax.module import PyTree
from fwjax.numerics import dot, norm, own_conventions, ratio, scrambled, take_finite
from fwjax.objectives.models import Model
from fwjax.placement import varying, varying_axes
from fwjax.rules import first_order_only, refused, with_rule
from fwjax.sets.base import Set


def with_derivatives(
    layout: Layout, model: Model, domain: Set, x: Array, value: Array, usable: Array
) -> list[Array]:
    """`x` and `value` unchanged, with the derivatives of the minimiser and the minimum."""
    leaves, structure = jax.tree.flatten((model, domain, usable))
    count = len(jax.tree.leaves(model))

    def rule(results: list, inputs: list, tangents: list) -> list:
        model, domain, usable = structure.unflatten(inputs)
        with own_conventions():
            by_model = _Variation(model, tangents[:count], usable)
            by_domain = _Variation(domain, tangents[count:-1], usable)
            changes = _tangents(layout, by_model, by_domain, results[0], usable)
        return [jnp.where(usable, change, 0) for change in changes]

    return with_rule(rule, [x, value], list(map(jnp.asarray, leaves)))


class _Variation:
    """A pytree and the tangents of those leaves that have one."""

    def __init__(self, tree: PyTree, tangents: list, usable: Array) -> None:
        self.tree = tree
        # In reverse mode this mask stops a failed instance's NaN before it joins a batch's sum.
        self.tangents = {
            place: jnp.where(usable, leaf, 0)
            for place, leaf in enumerate(tangents)
            if leaf is not None
        }

    def of(self, function: Callable, like: Array) -> Array:
        """The tangent of `function(tree)`, which is shaped like `like`."""
        if not self.tangents:
            return jnp.zeros_like(like)
        leaves, structure = jax.tree.flatten(self.tree)

        def varied(chosen: dict) -> Array:
            return function(structure.unflatten([chosen.get(i, v) for i, v in enumerate(leaves)]))

        return jax.jvp(varied, ({i: leaves[i] for i in self.tangents},), (self.tangents,))[1]


def _gradient(model: Model, x: Array) -> Array:
    return model.gradient(model.evaluate(model.lift(x))[1])


def _tangents(
    layout: Layout, by_model: _Variation, by_domain: _Variation, x: Array, usable: Array
) -> tuple[Array, Array]:
    model, domain = by_model.tree, by_domain.tree
    gradient = _gradient(model, x)
    value_change = by_model.of(lambda varied: varied.evaluate(varied.lift(x))[0], x[0])

    def refusal(reason: str) -> tuple[Array, Array]:
        def of(variations: list[_Variation], like: Array, what: str) -> Array:
            tangents = [jnp.sum(t) for v in variations for t in v.tangents.values()]
            total = jnp.broadcast_to(sum(tangents), like.shape).astype(like.dtype)
            return (
                refused(total, f"{what} cannot be differentiated: {reason}") if tangents else total
            )

        moved = of([by_domain], value_change, "with respect to the set's parameters, sol.fun")
        return of([by_model, by_domain], x, "sol.x"), value_change + moved

    def projection(varied: Set, y: Array) -> Array:
        return flatten(
            varied._project_near(layout.unflatten(y), layout.unflatten(lax.stop_gradient(x)))
        )

    try:
        jax.eval_shape(projection, domain, x)
    except NotImplementedError as error:
        return refusal(f"{error}, and an oracle alone does not reveal the optimal face")

    size = one_by_one(_step_size, unless_shared=True)(*lax.stop_gradient((model, x, gradient)))
    y = x - size * gradient
    if not domain._projects_exactly:
        y = first_order_only(y, f"{type(domain).__name__} offers first derivatives of sol.x only")
    moved = by_domain.of(lambda varied: projection(varied, y), x)
    if not model.has_hessian:
        return refusal("f has no second derivative")[0], value_change + dot(gradient, moved)

    face, hessian = _linearized(functools.partial(projection, domain), y), _hessian(model, x)
    push = by_model.of(lambda varied: _gradient(varied, x), x)
    stiffness = size * abs(lax.stop_gradient(model).diagonal(lax.stop_gradient(model.lift(x))))
    right = moved - size * face(push)
    change = solve_fixed_point(face, lambda u: size * hessian(u), stiffness, right, usable)
    return change, value_change + dot(gradient, moved)


def _hessian(model: Model, x: Array) -> Callable[[Array], Array]:
    curvature = model.curvature(model.lift(x))
    return _linearized(lambda change: model.gradient(curvature(model.lift(change))), x)


def _linearized(function: Callable, at: Array) -> Callable[[Array], Array]:
    """The Jacobian as a map. Under `shard_map` all that it closes over has the type of `at`."""
    linear = jax.linearize(function, at)[1]
    return lambda change: linear(varying(change, varying_axes(at)))


def _step_size(model: Model, x: Array, gradient: Array) -> Array:
    """A t of about 1/‖H‖, so that x and t∇f are on one scale when the face is read from them."""
    reach = ratio(norm(x), norm(gradient), 0)
    reach = jnp.where(reach > 0, reach, jnp.inf)
    if model.has_hessian:
        probe = scrambled(x.size, x.dtype) - 0.5
        bend = take_finite(_hessian(model, x)(probe))
        reach = jnp.minimum(reach, ratio(norm(probe), norm(bend), jnp.inf))
    return jnp.where(reach < jnp.inf, reach, 1)
