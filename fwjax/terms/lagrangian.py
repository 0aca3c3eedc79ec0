"""f and its terms as one model, whose image is all of theirs in one vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.module import static
from fwjax._support.numerics import dot
from fwjax._support.precision import WIDE
from fwjax.objectives.hessians import Hessian
from fwjax.objectives.images import Image, loss_input
from fwjax.objectives.matrices import Sparse
from fwjax.objectives.models import Facts, Model, Smoothness
from fwjax.terms.term import Term, Update


class Costs(NamedTuple):
    """⟨slopes, segments⟩ + constant."""

    slopes: Array
    constant: Array


class _Pieces(NamedTuple):
    """An image, or a stack of images, taken apart."""

    of_objective: Image
    of_terms: list[Array]
    cost: Array  # it has one entry if there are `costs`, and else none


class Lagrangian(Model):
    """The augmented Lagrangian.

    Its variables are `copies` segments that add up to x, and then any that only terms read.
    """

    objective: Model
    terms: tuple[Term, ...]
    costs: Costs | None
    size: int = static()  # of x
    copies: int = static()
    dtype: Any = static()
    structure: Any = static()  # of the objective's image
    lengths: tuple[int, ...] = static()  # of its leaves

    @classmethod
    def of(
        cls,
        objective: Model,
        terms: Sequence[Term],
        x: Any,
        copies: int = 1,
        costs: Costs | None = None,
    ) -> "Lagrangian":
        """For a flat x of this size and dtype."""
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        leaves, structure = jax.tree.flatten(jax.eval_shape(objective.image_of, like))
        lengths = tuple(leaf.size for leaf in leaves)
        return cls(objective, tuple(terms), costs, like.size, copies, x.dtype, structure, lengths)

    @property
    def facts(self) -> Facts:
        own, is_affine = self.objective.facts, all(term.is_affine for term in self.terms)
        of_terms = Smoothness.EVERYWHERE if is_affine else Smoothness.HESSIAN
        matrices = [term.matrix for term in self.terms]
        is_sparse = own.caches_image and not own.has_dense_data
        return Facts(
            min(own.smoothness, of_terms) if self.terms else own.smoothness,
            caches_image=True,
            dense_parts=not (is_sparse or any(isinstance(G, Sparse) for G in matrices)),
            is_stiff=bool(self.terms),
            exact_axes=own.exact_axes,
            convex=own.convex and is_affine,
            has_exact_values=own.has_exact_values,
        )

    def with_duals(
        self, estimates: Sequence[Array], weights: Sequence[Array], damping: Array | None = None
    ) -> "Lagrangian":
        rows = zip(self.terms, estimates, weights, strict=True)
        terms = (term._replace(estimate=y, weights=rho, damping=damping) for term, y, rho in rows)
        return self._replace(terms=tuple(terms))

    def updates(self, image: Array) -> list[tuple[Term, Array, Update]]:
        """Each term, with its u and what it makes of that."""
        pairs = zip(self.terms, self.pieces(image).of_terms, strict=True)
        return [(term, (u := term.output(own)), term.update(u)) for term, own in pairs]

    def of_constraints(self, loss_grad: Array) -> Array:
        """`loss_grad` without f and the penalties."""
        own, of_terms, _ = self.pieces(loss_grad)
        pairs = zip(self.terms, of_terms, strict=True)
        kept = [jnp.zeros_like(y) if term.is_penalty else y for term, y in pairs]
        return self._as_gradient([jnp.zeros_like(loss_input(own)), *kept], 0)

    # The variables and the image.

    def point(self, variables: Array) -> Array:
        """x, followed by the further variables."""
        if self.copies == 1:
            return variables
        return jnp.sum(variables.reshape(self.copies, -1), axis=0)

    def _total(self, by_part: list[Array]) -> Array:
        """The sum of vectors over the entries that each part reads, for each variable."""
        size = max(map(len, by_part))
        total = sum(jnp.pad(vector, (0, size - len(vector))) for vector in by_part)
        return jnp.tile(total, self.copies)

    def pieces(self, image: Array) -> _Pieces:
        lengths = [*self.lengths, *(term.image_size for term in self.terms)]
        *parts, cost = jnp.split(image, np.cumsum(lengths), axis=-1)
        count = len(self.lengths)
        return _Pieces(self.structure.unflatten(parts[:count]), parts[count:], cost)

    def _parts(self, image: Array) -> list[tuple[Model, Image]]:
        own, of_terms, _ = self.pieces(image)
        return [(self.objective, own), *zip(self.terms, of_terms, strict=True)]

    def _sizes(self) -> list[tuple[Model, int]]:
        return [(self.objective, self.size), *((term, term.size) for term in self.terms)]

    def _as_gradient(self, by_part: list[Array], of_cost: float) -> Array:
        """Shaped like the image, from a vector for the input of each part's loss."""
        unread = jnp.zeros_like(by_part[0], shape=sum(self.lengths[1:]))
        cost = jnp.full_like(by_part[0], of_cost, shape=int(self.costs is not None))
        return jnp.concatenate([by_part[0], unread, *by_part[1:], cost])

    def _axes(self, index: Array, scale: Array, size: int) -> tuple[Array, Array]:
        """Axes of the variables, as axes of a part that reads so many entries."""
        if self.copies > 1:
            return index % size, scale
        return jnp.minimum(index, size - 1), jnp.where(index < size, scale, 0)

    def image_of(self, x: Array, exact: bool = True) -> Array:
        point = self.point(x)
        images = [part.image_of(point[:size], exact) for part, size in self._sizes()]
        cost = [] if self.costs is None else [dot(self.costs.slopes, x)[None]]
        return jnp.concatenate(jax.tree.leaves(images) + cost)

    def images_of_axes(self, index: Array, scale: Array, size: int) -> Array:
        images = [
            part.images_of_axes(*self._axes(index, scale, own), own) for part, own in self._sizes()
        ]
        cost = [] if self.costs is None else [(scale * self.costs.slopes[index])[:, None]]
        return jnp.concatenate(jax.tree.leaves(images) + cost, axis=1)

    def gradient(self, loss_grad: Array) -> Array:
        total = self._total([part.gradient(loss_input(g)) for part, g in self._parts(loss_grad)])
        return total if self.costs is None else total + loss_grad[-1] * self.costs.slopes

    # The loss.

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        values, gradients = zip(*(p.evaluate(own) for p, own in self._parts(image)), strict=True)
        cost = 0 if self.costs is None else image[-1] + self.costs.constant
        return jnp.asarray(sum(values) + cost), self._as_gradient(list(gradients), 1)

    def hessian(self, image: Array) -> Hessian:
        return _Sum(self, [part.hessian(own) for part, own in self._parts(image)])

    def slope_error(self, image: Array, loss_grad: Array, change: Array) -> Array:
        rows = zip(*map(self._parts, (image, loss_grad, change)), strict=True)
        errors = (p.slope_error(own, loss_input(g), d) for (p, own), (_, g), (_, d) in rows)
        return sum(errors, jnp.zeros_like(image[0]))

    def is_artefact(self, image: Array) -> Array | bool:
        return self.objective.is_artefact(self.pieces(image).of_objective)

    # Other forms.

    def _with(self, objective: Model, terms: Sequence[Term], dtype: Any) -> "Lagrangian":
        like = jax.ShapeDtypeStruct((self.size,), dtype)
        return Lagrangian.of(objective, terms, like, self.copies, self.costs)

    def prepared(self) -> "Lagrangian":
        return self._with(self.objective.prepared(), [t.prepared() for t in self.terms], self.dtype)

    def from_inside(self, inward: Array) -> Model:
        if not self.objective.facts.slope_may_jump:
            return self
        own = self.pieces(inward).of_objective
        return self._replace(objective=self.objective.from_inside(own))

    def can_widen(self) -> bool:
        return all(part.can_widen() for part, _ in self._sizes())

    def widened(self) -> "Lagrangian":
        return self._with(self.objective.widened(), [t.widened() for t in self.terms], WIDE)

    def at_step(self, step: Array) -> tuple[Model, Any]:
        objective, error = self.objective.at_step(step)
        return self._replace(objective=objective), error


class _Sum(Hessian):
    def __init__(self, model: Lagrangian, parts: list[Hessian]) -> None:
        self._model, self._parts = model, parts

    def _each(self, change: Array) -> list[tuple[Hessian, Image]]:
        return [
            (H, own) for H, (_, own) in zip(self._parts, self._model._parts(change), strict=True)
        ]

    def hvp(self, change: Array) -> Array:
        return self._model._as_gradient([H.hvp(own) for H, own in self._each(change)], 0)

    def unguarded_hvp(self, change: Array) -> Array:
        return self._model._as_gradient([H.unguarded_hvp(own) for H, own in self._each(change)], 0)

    def gram(self, changes: Array) -> Array:
        return sum((H.gram(own) for H, own in self._each(changes)), jnp.zeros((), changes.dtype))

    def curvature(self, change: Array) -> Array:
        return sum((H.curvature(own) for H, own in self._each(change)), jnp.zeros_like(change[0]))

    def of_axes(self, model: Any, index: Array, scale: Array, size: int) -> Array:
        whole = self._model
        if whole.copies > 1 and len(index) > whole.size:  # the segments repeat each other
            entries, ones = index % whole.size, jnp.ones_like(scale, shape=whole.size)
            gram = self.of_axes(model, jnp.arange(whole.size, dtype=index.dtype), ones, size)
            return scale[:, None] * scale * gram[entries][:, entries]
        pairs = zip(self._parts, whole._sizes(), strict=True)
        grams = (H.of_axes(part, *whole._axes(index, scale, own), own) for H, (part, own) in pairs)
        return sum(grams, jnp.zeros((), scale.dtype))

    def diagonal(self) -> Array:
        return self._model._total([H.diagonal() for H in self._parts])

    def equilibrated_diagonal(self) -> Array:
        return self._model._total([H.equilibrated_diagonal() for H in self._parts])

    def is_finite(self) -> Array:
        return self._parts[0].is_finite()
