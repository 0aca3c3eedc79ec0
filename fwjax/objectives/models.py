"""An objective as the solver sees it: f(x) = loss(image), where the image is linear in x.

For least squares the image is Ax; for a function of no known structure it is x itself. A step
moves the image along with x, so a line search evaluates only the loss and never reads the data.
Throughout, x is a flat vector, a `change` is the image of a direction, and `loss_grad` is the
gradient of the loss with respect to the image.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.layout import Layout
from fwjax._support.module import Record
from fwjax._support.numerics import epsilon, finite_or_zero, pseudo_random
from fwjax.objectives.hessians import Hessian
from fwjax.objectives.images import Image
from fwjax.objectives.matrices import Dense, Matrix, Sampling, Sparse


class Smoothness(enum.IntEnum):
    """What is known about the derivatives of f. Each level includes those before it."""

    GRADIENT = 1  # f has a gradient on the set
    HESSIAN = 2  # it has a Hessian too, though that may be infinite on the set's boundary
    EVERYWHERE = 3  # the model's f, gradient and Hessian are finite everywhere, even off the set
    QUADRATIC = 4  # the Hessian is constant


class Facts(NamedTuple):
    """What the solver may exploit in a model. It chooses its code by these while it is traced."""

    smoothness: Smoothness
    # Whether the image takes work to compute, and so is updated along with x. If not, it is x.
    caches_image: bool = False
    # A, if the image is A x.
    matrix: Matrix | None = None
    # Whether the Hessian of f is constant and stored as a dense matrix.
    dense_hessian: bool = False
    # Whether the image has several parts, none of them from sparse data.
    dense_parts: bool = False
    # Whether some curvatures are made to exceed the others by far, so that products solve little.
    is_stiff: bool = False
    # The Hessian of f, if it is constant, small and already stored as a matrix.
    small_hessian: Array | None = None
    # False if `images_of_axes` is only as accurate as `image_of(x, exact=False)`.
    exact_axes: bool = True
    # Whether the loss is a built-in one, all of which are convex.
    convex: bool = False
    # False if `evaluate` gives only a bound on f.
    has_exact_values: bool = True
    # A user's own search, from (x, direction, largest step) to a step size. The image must be x.
    line_search: Callable[[Array, Array, Array], Array] | None = None

    @property
    def has_hessian(self) -> bool:
        return self.smoothness >= Smoothness.HESSIAN

    @property
    def defined_everywhere(self) -> bool:
        return self.smoothness >= Smoothness.EVERYWHERE

    @property
    def quadratic(self) -> bool:
        return self.smoothness >= Smoothness.QUADRATIC

    @property
    def slope_may_jump(self) -> bool:
        """Whether the gradient on the boundary may differ from its limit from inside."""
        return self.has_exact_values and not self.defined_everywhere

    @property
    def has_dense_data(self) -> bool:
        return self.dense_hessian or self.dense_parts or isinstance(self.matrix, Dense)

    @property
    def sparse_data(self) -> Sparse | None:
        """A, if it is a sparse matrix."""
        return self.matrix if isinstance(self.matrix, Sparse) else None

    @property
    def sampling(self) -> Sampling | None:
        """A, if it picks some entries of a matrix x."""
        return self.matrix if isinstance(self.matrix, Sampling) else None


class Model(Record):
    """A loss, a linear map from x to the loss's input, and the `Facts` about them.

    Every model has `facts` and `evaluate`, and `hessian` if the facts say so. The other methods
    have defaults that suit a model whose image is x itself.
    """

    @property
    def facts(self) -> Facts:
        raise NotImplementedError

    # The loss.

    def evaluate(self, image: Image) -> tuple[Array, Array]:
        """f and `loss_grad`."""
        raise NotImplementedError

    def hessian(self, image: Image) -> Hessian:
        """The second derivative at the point that has this image."""
        raise NotImplementedError

    def slope_error(self, image: Image, loss_grad: Array, change: Image) -> Array:
        """The rounding error to expect in the derivative of f along `change`."""
        eps = epsilon(loss_grad)
        # See how far the gradient moves when the image changes in its last digits. The image is
        # only ever shrunk, which keeps it inside the usual domains of f, such as x ≥ 0.
        perturbed = image * (1 - 4 * eps * pseudo_random(image.size, image.dtype))
        noise = finite_or_zero(abs(self.evaluate(perturbed)[1] - loss_grad))
        return jnp.sum(noise * abs(change) + eps * abs(loss_grad) * (abs(image) + abs(change)))

    def is_artefact(self, image: Image) -> Array | bool:
        """Whether f at this point owes more to the rounding of its data than to the data."""
        return False

    # The linear map.

    def image_of(self, x: Array, exact: bool = True) -> Image:
        """The image of x. Unless `exact`, it may trade a few digits for speed, as suits a step."""
        return x

    def images_of_axes(self, index: Array, scale: Array, size: int) -> Image:
        """The stacked images of scale[k] · e[index[k]], for unit vectors e of length `size`."""
        return jnp.where(index[:, None] == jnp.arange(size), scale[:, None], 0)

    def gradient(self, loss_grad: Array) -> Array:
        """∇f(x), by the chain rule: the transposed map, applied to `loss_grad`."""
        return loss_grad

    # Other forms of the same model.

    def prepared(self) -> "Model":
        """The form that is fastest to iterate with. JAX may be unable to differentiate it."""
        return self

    def from_inside(self, inward: Array) -> "Model":
        """If the `slope_may_jump`: f after a move of the image by `inward` last digits."""
        raise NotImplementedError

    def can_widen(self) -> bool:
        """Whether this float32 model can be `widened`."""
        return False

    def widened(self) -> "Model":
        """The same f of a float64 x, with float64 images. Large data stays in float32."""
        raise NotImplementedError

    def at_step(self, step: Array) -> tuple["Model", Any]:
        """The model to use at this step, and what its inexactness adds to the gap."""
        return self, 0.0


def zero_image(model: Model, layout: Layout) -> Image:
    shapes = jax.eval_shape(model.image_of, layout.vector())
    return jax.tree.map(lambda leaf: layout.vector(leaf.size), shapes)


def image_size(model: Model, layout: Layout) -> int:
    return sum(
        leaf.size for leaf in jax.tree.leaves(jax.eval_shape(model.image_of, layout.vector()))
    )
