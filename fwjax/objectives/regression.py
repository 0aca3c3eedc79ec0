"""The bases of the objectives that hold a matrix, and of those that fit it to a target."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.arrays import as_real, as_vector
from fwjax._support.layout import Layout
from fwjax._support.module import Condition, PyTree, non_negative, require, static
from fwjax._support.numerics import dot, own_conventions, unit_scale
from fwjax.objectives.base import BuiltIn
from fwjax.objectives.composed import Linear
from fwjax.objectives.intercept import WithIntercept
from fwjax.objectives.losses import RowLoss
from fwjax.objectives.matrices import Dense, EachOutput, Matrix, Sparse
from fwjax.objectives.matrix_input import as_operator
from fwjax.objectives.models import Model

_SEVERAL_OUTPUTS = (
    "; for a model with several outputs, give LeastSquares a column of b for each, "
    "or write a plain function of A @ X"
)


def per_row(name: str, value: Any, matrix_name: str, matrix: Any) -> Array:
    """`value` as a vector with an entry for each row of the matrix."""
    value = as_real(name, value)
    if value.ndim == 2 and 1 not in value.shape:
        hint = _SEVERAL_OUTPUTS if name in ("b", "y") else ""
        raise ValueError(f"{name} must be a vector, not of shape {value.shape}{hint}")
    vector = as_vector(name, value)
    if vector.size != matrix.shape[0]:
        raise ValueError(
            f"{name} has {vector.size} entries but {matrix_name} has {matrix.shape[0]} rows"
        )
    return vector


class OnMatrix(BuiltIn):
    """An objective of the flattened x whose first field, `A` or `Q`, has a column per variable."""

    _matrix_name = "A"

    @property
    def _matrix(self) -> Any:
        return getattr(self, self._matrix_name)

    def _operand(self) -> Dense | Sparse:
        return as_operator(self._matrix, self._remainders.get(self._matrix_name))

    def _shape(self) -> tuple[int, ...]:
        return (self._matrix.shape[1],)

    def _dtype(self) -> Any:
        return self._matrix.dtype

    def _check(self, layout: Layout) -> None:
        columns = self._matrix.shape[1]
        if layout.size != columns:
            by_outputs = self._matrix_name == "A" and layout.shapes[0][:-1] == (columns,)
            raise ValueError(
                f"{self._matrix_name} has {columns} columns but x (from x0 or the domain) "
                f"has {layout.size} entries{_SEVERAL_OUTPUTS if by_outputs else ''}"
            )


class Regression(OnMatrix):
    """A loss with a term for each row of Ax, which may have weights and an intercept.

    A subclass writes `_loss`, and `_outputs` if it can have more than one.
    """

    sample_weight: Any = dataclasses.field(default=None, kw_only=True)
    fit_intercept: bool = static(default=False, kw_only=True)

    _outputs = 1
    # Whether the loss depends only on image − target, so that the target may be centred too.
    _is_of_residual = True

    def _loss(self, dtype: Any) -> RowLoss:
        raise NotImplementedError

    def intercept(self, x: PyTree) -> Array:
        """The c at which the loss of Ax + c is least, for each output; 0 without `fit_intercept`.

        >>> f = fw.LeastSquares([[1.0], [3.0]], [12.0, 16.0], fit_intercept=True)
        >>> float(f([2.0])), float(f.intercept([2.0]))
        (0.0, 10.0)
        """
        with own_conventions():
            objective, flat, layout = self._at(x)
            shape = () if self._outputs == 1 else (self._outputs,)
            if not self.fit_intercept:
                return jnp.zeros(shape, layout.dtype)
            image = objective._operator(as_operator(objective._matrix)).times(flat)
            loss = WithIntercept(objective._loss(layout.dtype), self._outputs)
            return loss.intercept(image).reshape(shape)

    def _options(self, A: Any) -> dict[str, Any]:
        """`sample_weight` and `fit_intercept`, converted."""
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise TypeError(f"fit_intercept must be True or False, not {self.fit_intercept!r}")
        weights = self.sample_weight
        weights = None if weights is None else per_row("sample_weight", weights, "A", A)
        return {"sample_weight": weights, "fit_intercept": bool(self.fit_intercept)}

    def _conditions(self) -> Iterable[Condition]:
        if self.sample_weight is not None:
            yield non_negative("sample_weight", self.sample_weight)
            message = "sample_weight must have an entry above 0"
            yield require(message, lambda weights: (weights > 0).any(), self.sample_weight)

    def _weights_of_mean(self) -> Array | None:
        """The weights, scaled so that a plain mean of the weighted terms is their weighted mean."""
        if self.sample_weight is None:
            return None
        weights = unit_scale(self.sample_weight)
        return weights / jnp.mean(weights)

    def _operator(self, matrix: Dense | Sparse) -> Matrix:
        return matrix if self._outputs == 1 else EachOutput(matrix, self._outputs)

    def _model(self, layout: Layout) -> Model:
        loss, matrix = self._loss(layout.dtype), self._operand()
        if not self.fit_intercept:
            return Linear(loss, self._operator(matrix))
        # Centring the data does not change f, and keeps the digits that large means would cancel.
        # A sparse matrix would become dense, so there the loss alone deals with the means.
        if isinstance(matrix, Dense):
            matrix = Dense(self._centred(matrix.array, matrix.remainder))
        if self._is_of_residual:
            parts = loss.target, loss.remainder
            target = self._centred(*jax.tree.map(lambda v: v.reshape(-1, self._outputs), parts))
            loss = loss._replace(target=target.ravel(), remainder=None)
        return Linear(WithIntercept(loss, self._outputs), self._operator(matrix))

    def _centred(self, columns: Array, remainder: Array | None) -> Array:
        weights = self._weights_of_mean()
        weights = jnp.ones(len(columns), columns.dtype) if weights is None else weights
        centred = columns - lax.stop_gradient(dot(weights / len(columns), columns))
        return centred if remainder is None else centred + remainder
