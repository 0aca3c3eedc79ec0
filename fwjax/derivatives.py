"""Derivatives of a solution, from its optimality conditions.

A minimiser is a fixed point x = P(x − t∇f(x)) of the projection P. With H the Hessian of f, D the
Jacobian of P, and a dot for the derivative along the parameters,

    ẋ = D(I − tH)ẋ + b,    b = Ṗ − t·D∇ḟ.

With ẋ = b + Du this becomes (D − D(I − tH)D)u = D(I − tH)b.
That matrix is symmetric and positive semidefinite, so conjugate gradients solve it, forward and in
reverse. On a polytope D projects on the optimal face. The value needs no solve: ḟ + ⟨∇f, Ṗ⟩.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax.control import loop
from fwjax.cpu import one_by_one
from fwjax.layout import Layout, flatten
from fwjax.module import PyTree
from fwjax.numerics import dot, epsilon, norm, ratio, scrambled, take_finite
from fwjax.objectives.models import Model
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
        with jax.default_matmul_precision("highest"):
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

    hessian = _hessian(model, x) if model.has_hessian else None
    size = lax.stop_gradient(_step_size(hessian, x, gradient))
    y = x - size * gradient
    if not domain._projects_exactly:
        y = first_order_only(y, f"{type(domain).__name__} offers first derivatives of sol.x only")
    moved = by_domain.of(lambda varied: projection(varied, y), x)
    if hessian is None:
        return refusal("f has no second derivative")[0], value_change + dot(gradient, moved)

    face = jax.linearize(functools.partial(projection, domain), y)[1]

    push = by_model.of(lambda varied: _gradient(varied, x), x)
    change = _fixed_point(face, lambda u: u - size * hessian(u), moved - size * face(push), usable)
    return change, value_change + dot(gradient, moved)


def _fixed_point(face: Callable, descend: Callable, right: Array, usable: Array) -> Array:
    """Solve z = face(descend(z)) + right, for the symmetric maps face = D and descend = I − tH."""

    @functools.partial(one_by_one, unless_shared=True)
    def on_face(vector: Array) -> Array:
        def symmetric(u: Array) -> Array:
            tangent = face(u)
            return tangent - face(descend(tangent))

        vector = jnp.where(usable, vector, 0)
        return face(_conjugate_gradients(symmetric, face(vector), norm(take_finite(vector))))

    return lax.custom_linear_solve(
        lambda z: z - face(descend(z)),
        right,
        solve=lambda _, b: b + on_face(descend(b)),
        transpose_solve=lambda _, c: c + descend(on_face(c)),
    )


def _hessian(model: Model, x: Array) -> Callable[[Array], Array]:
    curvature = model.curvature(model.lift(x))
    return lambda change: model.gradient(curvature(model.lift(change)))


def _step_size(hessian: Any, x: Array, gradient: Array) -> Array:
    """A t of about 1/‖H‖, so that x and t∇f are on one scale when the face is read from them."""
    reach = ratio(norm(x), norm(gradient), 0)
    reach = jnp.where(reach > 0, reach, jnp.inf)
    if hessian is not None:
        probe = scrambled(x.size, x.dtype) - 0.5
        reach = jnp.minimum(reach, ratio(norm(probe), norm(take_finite(hessian(probe))), jnp.inf))
    return jnp.where(reach < jnp.inf, reach, 1)


def _conjugate_gradients(matrix: Callable, right: Array, source: Array) -> Array:
    """The solution of matrix(u) = right, or NaN if there is none: x is then not unique.

    `right` was projected from a vector of norm `source`, whose rounding errors it inherits.
    """
    scale, eps = norm(right), epsilon(right)
    right, floor = ratio(right, scale), 8 * eps * ratio(source, scale)

    def going(carry: tuple) -> Array:
        energy, count = carry[-2:]
        return (energy > (eps**0.8 + floor) ** 2) & (count < 100 + 20 * right.size)

    def iterate(carry: tuple) -> tuple:
        u, residual, direction, energy, count = carry
        bend = matrix(direction)
        size = energy / dot(direction, bend)
        residual = residual - size * bend
        left = dot(residual, residual)
        return u + size * direction, residual, residual + left / energy * direction, left, count + 1

    start = (jnp.zeros_like(right), right, right, dot(right, right), 0)
    u = loop(going, iterate, start)[0]
    return jnp.where(norm(matrix(u) - right) < eps**0.25 + 2 * floor, u, jnp.nan) * scale
