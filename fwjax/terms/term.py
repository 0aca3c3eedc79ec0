"""One constraint or penalty on u = G(x), as a smooth term of the augmented Lagrangian.

With an estimate y of the multipliers and weights ρ, the constraint u ∈ K adds
½ Σ ρ·(v − P(v))² − ½ Σ y²/ρ, where v = u + y/ρ and P projects on K. The penalty max ⟨d, u⟩ over D
adds the maximum of ⟨d, u⟩ − ½ Σ (d − y)²/ρ. Whatever y and ρ are, neither exceeds what it stands
for, so a lower bound on the smooth problem is one on the stated problem. The gradient in u is the
next estimate. See Rockafellar, "Augmented Lagrangians and Applications of the Proximal Point
Algorithm in Convex Programming".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fwjax._support.custom_derivatives import refused, with_rule
from fwjax._support.hoist import Hoisted
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import PyTree, cast, static
from fwjax._support.numerics import dot, finite_or_zero, pseudo_random, safe_divide
from fwjax._support.precision import WIDE
from fwjax._support.sharding import in_shard_map, varying, varying_axes
from fwjax._support.widening import can_widen, widened
from fwjax.objectives.hessians import Hessian
from fwjax.objectives.matrices import Dense, Identity, Matrix
from fwjax.objectives.models import Model
from fwjax.objectives.structure import as_linear_model
from fwjax.sets.base import Set
from fwjax.sets.box import Box

PROBES = 8  # products from which the norms of all rows, or of all columns, are estimated
UNWEIGHTED = 1e-20  # ρ until the start is known, at which a term has no effect


def can_project(domain: Set, like: PyTree) -> bool:
    """Whether the set has a projection on the device, with a derivative."""
    if domain._projector(like) is None:
        return False
    try:
        jax.eval_shape(lambda y: jax.jvp(domain.project, (y,), (y,)), like)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def spread(linear: Callable[[Array], Array], sizes: Array) -> Array:
    """Roughly the ℓ2 norm of each row of a linear map, after `sizes` has scaled its columns."""
    draws = pseudo_random(PROBES * sizes.size, sizes.dtype).reshape(PROBES, -1) - 0.5
    # Pure signs could cancel exactly in every probe.
    probes = jnp.where(draws < 0, draws - 0.75, draws + 0.75) * sizes
    return jnp.sqrt(jnp.mean(jax.vmap(linear)(probes) ** 2, axis=0))


def linearized(function: Callable, at: Array) -> Callable[[Array], Array]:
    """The Jacobian as a map. Under `shard_map` all that it closes over has the type of `at`."""
    linear = jax.linearize(function, at)[1]
    return lambda change: linear(varying(change, varying_axes(at)))


def pushed_forward(function: Callable, at: Array) -> Callable[[Array], Array]:
    """`linearized` by reverse mode twice, as forward mode cannot pass through a `custom_vjp`."""
    u, pull_back = jax.vjp(function, at)
    transposed = jax.vjp(lambda y: pull_back(y)[0], jnp.zeros_like(u))[1]
    return lambda change: transposed(varying(change, varying_axes(at)))[0]


class Update(NamedTuple):
    """What a term makes of one u."""

    value: Array
    estimate: Array  # the next, which is also the gradient in u
    residual: Array  # (that − y) / ρ, by which u misses the point at which y would be right
    proximal: Array  # that point, with any exact zeros


class Term(Model):
    """u = function(matrix · x), whose image is matrix · x."""

    matrix: Matrix
    function: Hoisted | None
    set: Set  # K or D
    estimate: Array
    weights: Array  # they differ between entries only for a box
    layout: Layout = static()  # of u
    size: int = static()  # of x
    is_affine: bool = static()
    is_penalty: bool = static()
    is_nonnegative: bool = static(default=False)
    has_projection: bool = static(default=True)
    is_widened: bool = static(default=False)
    least_slopes: Array | None = None  # see `Penalty._least_slopes`
    damping: Array | None = None  # the Hessian gains this share of ρ, also where the term is flat

    @property
    def is_on_x(self) -> bool:
        return isinstance(self.matrix, Identity) and self.function is None

    @property
    def is_separable(self) -> bool:
        return isinstance(self.set, Box)

    @property
    def image_size(self) -> int:
        return self.size if isinstance(self.matrix, Identity) else self.matrix.shape[0]  # type: ignore[attr-defined]

    @property
    def is_convex(self) -> Array | bool:
        """Whether it is, given that a function which is not affine is."""
        if self.is_affine or self.is_penalty or not isinstance(self.set, Box):
            return self.is_affine
        return jnp.all(self.set.lower == -jnp.inf)

    def bounds(self) -> tuple[Array, Array]:
        """Of a box, as vectors."""
        like = self.layout.unflatten(self.estimate)
        box = self.set._polyhedron(like)
        assert box is not None
        return box.lower, box.upper

    # The term as a function of u.

    def output(self, image: Array) -> Array:
        if self.function is None:
            return image
        return widened(self.function, image) if self.is_widened else self.function(image)

    def at(self, x: Array) -> Array:
        return self.output(self.image_of(x))

    def nearest(self, u: Array) -> Array:
        return flatten(self.set.project(self.layout.unflatten(u))).astype(u.dtype)

    def support(self, u: Array) -> Array:
        """The point of D at which the penalty takes its value."""
        return flatten(self.set.lmo(self.layout.unflatten(-u))).astype(u.dtype)

    def update(self, u: Array) -> Update:
        old, weights = self.estimate, self.weights
        if self.is_penalty:
            shifted = old + weights * u
            new = self.nearest(shifted)
            residual = (new - old) / weights
            value = dot(new, u) - dot(new - old, residual) / 2
            return Update(value, new, residual, (shifted - new) / weights)
        if not self.has_projection:
            return self._first_order(u)
        shifted = u + old / weights
        nearest = self.nearest(shifted)
        new = weights * (shifted - nearest)
        residual = (new - old) / weights
        return Update(dot(new + old, residual) / 2, new, residual, nearest)

    def _first_order(self, u: Array) -> Update:
        """For the derivative of min f, to which a set with only an oracle adds ⟨y, u⟩."""
        reason = "the parameters of a set that cannot project cannot be differentiated"

        def rule(results: list, inputs: list, tangents: list) -> list:
            total = sum(jnp.sum(tangent) for tangent in tangents if tangent is not None)
            return [refused(jnp.broadcast_to(total, u.shape).astype(u.dtype), reason)]

        fields = list(map(jnp.asarray, jax.tree.leaves(self.set)))
        residual = u - with_rule(rule, [lax.stop_gradient(u)], fields)[0]
        return Update(dot(self.estimate, residual), self.estimate, residual, u)

    def slack(self, u: Array, update: Update) -> Array:
        """By how much the stated term exceeds the plain Lagrangian's at the next estimate."""
        if self.is_penalty:
            return dot(self.support(u) - update.estimate, u)
        return -dot(update.estimate, update.residual)

    # The term as a model.

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        u, pull_back = jax.vjp(self.output, image)
        update = self.update(u)
        return update.value, pull_back(varying(update.estimate, varying_axes(u)))[0]

    def hessian(self, image: Array) -> Hessian:
        return _TermHessian(self, image)

    def image_of(self, x: Array, exact: bool = True) -> Array:
        return self.matrix.times(x)

    def images_of_axes(self, index: Array, scale: Array, size: int) -> Array:
        if isinstance(self.matrix, Identity):
            return super().images_of_axes(index, scale, size)
        return self.matrix.columns(index, scale)

    def gradient(self, loss_grad: Array) -> Array:
        return self.matrix.transposed_times(loss_grad)

    def prepared(self) -> "Term":
        """With the matrix of a function that uses x only in a product A x."""
        if self.function is None or not isinstance(self.matrix, Identity) or in_shard_map():
            return self
        if (found := as_linear_model(self.function)) is None:
            return self
        matrix = Dense(found[1]).widened() if self.is_widened else Dense(found[1])
        return self._replace(function=found[0], matrix=matrix)

    def can_widen(self) -> bool:
        return self.has_projection and (self.function is None or can_widen(self.function))

    def widened(self) -> "Term":
        names = "set", "estimate", "weights", "least_slopes"
        wide = cast({name: getattr(self, name) for name in names}, WIDE)
        return self._replace(matrix=self.matrix.widened(), is_widened=True, **wide)


class _TermHessian(Hessian):
    """From the projection's Jacobian, which at a kink is that of either side."""

    def __init__(self, term: Term, image: Array) -> None:
        self._term, self._image = term, image
        self._u, self._pull_back = jax.vjp(term.output, image)
        self._push = pushed_forward(term.output, image)
        self._of_u = linearized(lambda u: term.update(u).estimate, self._u)

    def _pulled(self, vector: Array) -> Array:
        return self._pull_back(varying(vector, varying_axes(self._u)))[0]

    def _in_u(self, change: Array) -> Array:
        term, product = self._term, self._of_u(change)
        return product if term.damping is None else product + term.damping * term.weights * change

    def unguarded_hvp(self, change: Array) -> Array:
        term, product = self._term, self._pulled(self._in_u(self._push(change)))
        if term.is_affine:
            return product
        estimate = term.update(self._u).estimate
        slopes = jax.grad(lambda image: dot(estimate, term.output(image)))
        pull_back = jax.vjp(slopes, self._image)[1]
        return product + pull_back(varying(change, varying_axes(self._image)))[0]

    def hvp(self, change: Array) -> Array:
        product = self.unguarded_hvp(change)
        return product if self._term.is_affine else finite_or_zero(product)

    def of_axes(self, model: Any, index: Array, scale: Array, size: int) -> Array:
        if isinstance(self._term.matrix, Identity):
            return self.of_own_axes(model, index, scale, size)
        return super().of_axes(model, index, scale, size)

    def diagonal(self) -> Array:
        term, u = self._term, self._u
        if term.is_separable:
            weights = self._in_u(jnp.ones_like(u))
        else:
            probe = pseudo_random(u.size, u.dtype) - 0.5
            mean = safe_divide(dot(probe, self._in_u(probe)), dot(probe, probe))
            weights = jnp.full_like(u, abs(mean))
        if term.function is not None:
            weights = spread(self._pulled, jnp.sqrt(weights)) ** 2
        if not term.is_affine:
            weights = jnp.maximum(weights, spread(self.hvp, jnp.ones_like(self._image)))
        return term.matrix.squared_norms(finite_or_zero(weights))
