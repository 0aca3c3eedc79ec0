"""An intercept that is minimised out: the loss of an image z becomes min over c of loss(z + c).

That is again a smooth convex function of z, so the solver needs no free variable and the gap keeps
its meaning. See Golub and Pereyra, "The Differentiation of Pseudo-Inverses and Nonlinear Least
Squares Problems Whose Variables Separate".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.control import loop
from fwjax._support.module import static
from fwjax._support.numerics import dot, epsilon, fused_reduce, safe_divide
from fwjax.objectives.hessians import Hessian
from fwjax.objectives.losses import Loss, RowLoss
from fwjax.objectives.matrices import Matrix
from fwjax.objectives.models import Smoothness

MAX_ITERATIONS = 128  # of the search for an intercept; Newton's method usually needs about five


class WithIntercept(Loss):
    """`loss` at the best intercept. The image has `outputs` columns, each with its own."""

    loss: RowLoss
    outputs: int = static()

    @property
    def smoothness(self) -> Smoothness:
        return self.loss.smoothness

    def intercept(self, image: Array) -> Array:
        """The best intercept of each output."""
        if self.smoothness < Smoothness.QUADRATIC:
            return _best_shift(self.loss, image)[None]  # only least squares has several outputs
        slopes, curvatures = self.loss.evaluate(image)[1], self.loss.curvatures(image)
        return -_totals(slopes, self.outputs) / _totals(curvatures, self.outputs)

    def evaluate(self, image: Array) -> tuple[Array, Array]:
        shifted = self._shifted(image)
        value, slopes = self.loss.evaluate(shifted)
        # At the exact intercept the slopes sum to zero. What rounding leaves of that sum would be
        # multiplied by the means of the columns of A, so a Newton step removes it.
        curvatures = self.loss.curvatures(shifted)
        excess = safe_divide(_totals(slopes, self.outputs), _totals(curvatures, self.outputs))
        return value, slopes - jax.lax.stop_gradient(curvatures * _for_each_row(excess, image))

    def hessian(self, image: Array, matrix: Matrix) -> Hessian:
        return CentredHessian(self.loss.curvatures(self._shifted(image)), matrix, self.outputs)

    def widened(self) -> Loss:
        return self._replace(loss=self.loss.widened())

    def _shifted(self, image: Array) -> Array:
        return image + _for_each_row(self.intercept(image), image)


def _totals(terms: Array, outputs: int) -> Array:
    return jnp.sum(terms.reshape(-1, outputs), axis=0)


def _for_each_row(values: Array, image: Array) -> Array:
    return jnp.tile(values, image.size // values.size)


class CentredHessian(Hessian):
    """Aᵀ diag(weights) A, after each column of A has had its weighted mean subtracted."""

    def __init__(self, weights: Array, matrix: Matrix, outputs: int) -> None:
        self._weights, self._matrix, self._outputs = weights, matrix, outputs
        self._shares = safe_divide(weights, _for_each_row(_totals(weights, outputs), weights))

    def _centred(self, change: Array) -> Array:
        return change - _for_each_row(_totals(self._shares * change, self._outputs), change)

    def hvp(self, change: Array) -> Array:
        return self._weights * self._centred(change)

    # Centring both sides of a product keeps the digits that a large mean would cancel.

    def gram(self, changes: Array) -> Array:
        centred = jax.vmap(self._centred)(changes)
        return dot(self._weights * centred, centred.T)

    def curvature(self, change: Array) -> Array:
        return jnp.sum(self._weights * self._centred(change) ** 2)

    def diagonal(self) -> Array:
        matrix, squares = self._matrix, self._matrix.squared_norms(self._weights)
        of_means = matrix.transposed_times(self._weights) * matrix.transposed_times(self._shares)
        return jnp.maximum(squares - of_means, epsilon(squares) * squares)

    def row_weights(self, image: Array) -> Array:
        return self._weights


class _Search(NamedTuple):
    shift: Array
    low: Array
    high: Array
    last_step: Array
    iterations: Array
    running: Array


@jax.custom_jvp
def _best_shift(loss: RowLoss, image: Array) -> Array:
    """The c that minimises loss(image + c), by Newton steps that bisection safeguards."""
    eps = epsilon(image)

    def iteration(last: _Search) -> _Search:
        slopes, curvatures = (
            loss.evaluate(image + last.shift)[1],
            loss.curvatures(image + last.shift),
        )
        slope, size, curvature = fused_reduce(sums=(slopes, abs(slopes), curvatures))
        low = jnp.where(slope < 0, last.shift, last.low)
        high = jnp.where(slope > 0, last.shift, last.high)
        newton = last.shift - slope / curvature
        converges = abs(newton - last.shift) <= last.last_step / 2
        shift = jnp.where((low < newton) & (newton < high) & converges, newton, low / 2 + high / 2)
        running = (abs(slope) > 4 * eps * size) & (low < shift) & (shift < high)
        running &= (newton != last.shift) & (last.iterations < MAX_ITERATIONS)
        shift = jnp.where(running, shift, last.shift)
        return _Search(shift, low, high, abs(shift - last.shift), last.iterations + 1, running)

    low, high = loss.shift_bounds(image)
    # Centred data has an intercept near zero.
    start = _Search(jnp.clip(0, low, high), low, high, 2 * (high - low), jnp.int32(0), low < high)
    return loop(lambda search: search.running, iteration, start).shift


@_best_shift.defjvp
def _best_shift_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The slopes sum to zero at the best shift, whatever the loss and the image."""
    loss, image = primals
    shift = _best_shift(loss, image)

    def slope(loss: RowLoss, image: Array) -> Array:
        return jnp.sum(loss.evaluate(image + shift)[1])

    change = jax.jvp(slope, primals, tangents)[1]
    return shift, -change * safe_divide(1, jnp.sum(loss.curvatures(image + shift)))
