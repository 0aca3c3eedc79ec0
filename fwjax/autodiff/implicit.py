"""Derivatives of a solution, from its optimality conditions.

A minimiser is a fixed point x = P(x − T∇f(x)) of the projection P in the metric 1/T, for the
diagonal T that `metric.py` chooses. With H the Hessian of f, D the Jacobian of P, and a dot for
the derivative along the parameters,

    ẋ = D(I − TH)ẋ + b,    b = Ṗ − DT∇ḟ.

This is solved in the variables x/√T, in which D is symmetric and H is well scaled.
On a polytope D projects on the optimal face. The value needs no solve: it changes by ḟ + ⟨∇f, Ṗ⟩.
See Blondel et al., "Efficient and Modular Implicit Differentiation".
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.cpu import sequential_vmap
from fwjax._support.custom_derivatives import first_order_only, refused, with_rule
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree
from fwjax._support.numerics import dot, own_conventions, pseudo_random
from fwjax.autodiff.fixed_point import solve_fixed_point
from fwjax.autodiff.metric import StepSizes, step_sizes
from fwjax.autodiff.multipliers import next_estimates, slope_change
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.factored import Entries
from fwjax.objectives.models import Model
from fwjax.sets.base import Set
from fwjax.sets.low_rank import LowRank
from fwjax.terms.lagrangian import Lagrangian
from fwjax.terms.scales import scales_at
from fwjax.terms.term import linearized


def with_derivatives(
    layout: Layout, model: Model, domain: Set, x: Array, value: Array, usable: Array
) -> list[Array]:
    """`x` and `value` unchanged, with the derivatives of the minimiser and the minimum."""
    leaves, structure = jax.tree.flatten((model, domain, usable))
    count = len(jax.tree.leaves(model))

    def rule(results: list, inputs: list, tangents: list) -> list:
        model, domain, usable = structure.unflatten(inputs)
        with own_conventions():
            if isinstance(model, Lagrangian):  # any weights are right, and these suit the solves
                weights = scales_at(*lax.stop_gradient((model, results[0]))).weights
                model = model.with_duals([term.estimate for term in model.terms], weights)
            by_model = _Variation(model, tangents[:count], usable)
            by_domain = _Variation(domain, tangents[count:-1], usable)
            changes = _tangents(layout, by_model, by_domain, results[0], usable)
        return [jnp.where(usable, change, 0) for change in changes]

    return with_rule(rule, [x, value], list(map(jnp.asarray, leaves)))


def without_derivative(multipliers: PyTree, problem: PyTree) -> PyTree:
    """`multipliers`, whose derivative is refused rather than taken for zero."""

    def rule(results: list, inputs: list, tangents: list) -> list:
        total = sum(jnp.sum(tangent) for tangent in tangents if tangent is not None)
        changes = (jnp.broadcast_to(total, own.shape).astype(own.dtype) for own in results)
        reason = "sol.multipliers cannot be differentiated"
        return [refused(change, reason, nan_forward=True) for change in changes]

    leaves, structure = jax.tree.flatten(multipliers)
    inputs = list(map(jnp.asarray, jax.tree.leaves(problem)))
    return structure.unflatten(with_rule(rule, leaves, inputs))


def with_derivative_of_value(
    model: Model, domain: Entries, x: LowRank, active: ActiveSet, value: Array, usable: Array
) -> tuple[LowRank, Array]:
    """The same for a factored `x`, whose factors are not unique and so have no derivative."""

    def rule(results: list, inputs: list, tangents: list) -> list:
        model, total, usable, point = structure.unflatten(inputs)
        with own_conventions():
            variation = _Variation((model, total), tangents[:-2], usable)

            # The set grows in proportion to its radius or trace, and x may grow with it.
            def scaled_value(varied: tuple) -> Array:
                factor = 1 if tangents[-3] is None else varied[1] / total
                return varied[0].evaluate(varied[0].image_of(factor * point))[0]

            change = jnp.where(usable, variation.of(scaled_value, results[0]), 0)
        reason = "a LowRank sol.x cannot be differentiated, only sol.fun; pass a dense x0"
        factors = (jnp.broadcast_to(change, factor.shape) for factor in results[1:])
        return [change, *(refused(factor, reason, nan_forward=True) for factor in factors)]

    leaves, structure = jax.tree.flatten((model, domain.spectrum.total, usable, active.point))
    value, left, right = with_rule(rule, [value, x.left, x.right], list(map(jnp.asarray, leaves)))
    return x._replace(left=left, right=right), value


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
    return model.gradient(model.evaluate(model.image_of(x))[1])


def _tangents(
    layout: Layout, by_model: _Variation, by_domain: _Variation, x: Array, usable: Array
) -> tuple[Array, Array]:
    model, domain = by_model.tree, by_domain.tree
    gradient, like = _gradient(model, x), layout.zeros()
    value_change = by_model.of(lambda varied: varied.evaluate(varied.image_of(x))[0], x[0])

    def total(variations: list[_Variation], like: Array) -> Array:
        tangents = [jnp.sum(t) for v in variations for t in v.tangents.values()]
        return jnp.broadcast_to(sum(tangents), like.shape).astype(like.dtype)

    def nan_unless(found: Array | None, variations: list[_Variation]) -> Array | float:
        # The NaN multiplies the tangents, so that reverse mode passes it to every parameter.
        if found is None:
            return 0.0
        return total(variations, x[0]) * jnp.where(found | ~usable, 0, jnp.nan).astype(x.dtype)

    def no_change_of_x(reason: str) -> Array:
        # Forward mode computes this tangent even if only the value's is wanted, so it cannot raise.
        reason = f"sol.x cannot be differentiated: {reason}"
        return refused(total([by_model, by_domain], x), reason, nan_forward=True)

    def projection(varied: Set, x: Array, y: Array, steps: Array) -> Array:
        points = map(layout.unflatten, (y, lax.stop_gradient(x), steps))
        return flatten(varied._projection(like).apply(*points))

    try:
        jax.eval_shape(projection, domain, x, x, x)
    except NotImplementedError as error:
        reason = f"{error}, and an oracle alone does not reveal the optimal face"
        if by_domain.tangents:
            what = "with respect to the set's parameters, sol.fun cannot be differentiated"
            value_change += refused(total([by_domain], value_change), f"{what}: {reason}")
        return no_change_of_x(reason), value_change

    def choose_steps(model: Model, domain: Set, x: Array, gradient: Array) -> StepSizes:
        blocks = domain._projection(like).factors
        return step_sizes(model, blocks, functools.partial(projection, domain, x), x, gradient)

    fixed = lax.stop_gradient((model, domain, x, gradient))
    steps = sequential_vmap(choose_steps, unless_shared=True)(*fixed)
    gradient = steps.gradient + (gradient - lax.stop_gradient(gradient))
    y = x - steps.sizes * gradient
    if not domain._projection(like).exact:
        y = first_order_only(y, f"{type(domain).__name__} offers first derivatives of sol.x only")
    moved = by_domain.of(lambda varied: projection(varied, x, y, steps.sizes), x)
    if by_domain.tangents:
        value_change += dot(gradient, moved) + nan_unless(steps.normal_found, [by_domain])
    if not model.facts.has_hessian:
        return no_change_of_x("f has no second derivative"), value_change

    terms = model.terms if isinstance(model, Lagrangian) else ()
    if not all(term.has_projection for term in terms):
        return no_change_of_x("a set of the intersection cannot project"), value_change

    scale = jnp.sqrt(steps.sizes)
    jacobian = linearized(lambda y: projection(domain, x, y, steps.sizes), y)
    hessian = _hessian(model, x, jacobian)
    gradient_change = by_model.of(lambda varied: _gradient(varied, x), x)

    def response(slopes: Array, moved: Array | float = 0.0) -> Array:
        return scale * solve_fixed_point(
            lambda u: jacobian(scale * u) / scale,
            lambda u: scale * hessian(scale * u),
            steps.sizes * steps.curvature,
            (moved / scale, scale * slopes),
            usable,
            steps.is_wide,
        )

    change = response(gradient_change, moved)
    if isinstance(model, Lagrangian):
        direct = by_model.of(lambda varied: next_estimates(varied, x), next_estimates(model, x))
        change += response(slope_change(model, x, response, change, direct))
    return change + nan_unless(steps.face_found, [by_model, by_domain]), value_change


def _hessian(model: Model, x: Array, face: Callable) -> Callable[[Array], Array]:
    """Products with H, ignoring non-finite curvature where the image is constant on the face.

    An entropy, for one, has infinite curvature at the coordinates that stay at zero.
    """
    image = model.image_of(x)
    curvature = model.hessian(image).unguarded_hvp
    if model.facts.quadratic:
        return linearized(lambda change: model.gradient(curvature(model.image_of(change))), x)
    constant = model.image_of(face(pseudo_random(x.size, x.dtype) + 1)) == 0
    ignored = constant & ~jnp.isfinite(curvature(jnp.ones_like(image)))

    def product(change: Array) -> Array:
        return model.gradient(jnp.where(ignored, 0, curvature(model.image_of(change))))

    return linearized(product, x)
