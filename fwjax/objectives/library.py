"""The structured objectives. Matrices may be dense, SciPy sparse or BCOO."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._support.arrays import as_array, as_number, as_real, check_scalar, on_device
from fwjax._support.hoist import Partial, labelled_axes
from fwjax._support.labels import LIKE_X, ROWS, VARIABLES, axes_of, is_labelled
from fwjax._support.layout import Layout
from fwjax._support.module import Condition, Number, cast, require, static
from fwjax.objectives.base import BuiltIn
from fwjax.objectives.composed import Linear
from fwjax.objectives.losses import LogisticLoss, PowerOfResidual, RowLoss, SquaredLoss, UserLoss
from fwjax.objectives.matrices import Dense, Sampling
from fwjax.objectives.matrix_input import as_matrix
from fwjax.objectives.models import Model
from fwjax.objectives.quadratic import QuadraticForm
from fwjax.objectives.regression import OnMatrix, Regression, per_row


class LeastSquares(Regression):
    """f(x) = ½‖Ax − b‖². If b has several columns, x is a matrix with as many.

    `sample_weight` multiplies each row's term. With `fit_intercept`, f is the least value of
    ½‖Ax + c − b‖² over a free intercept c, which `intercept(x)` returns.

    >>> float(fw.LeastSquares([[1, 0], [0, 2]], [1, 0])([0, 1]))
    2.5
    >>> float(fw.LeastSquares([[1, 0], [0, 2]], [1, 0], sample_weight=[3, 1])([0, 1]))
    3.5
    """

    A: Any
    b: Any

    _data = ("A", "b")

    @property
    def _axes(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        if is_labelled(self.b) and _has_several_columns(self.b):
            rows_of_x, columns_of_x = LIKE_X
            return {"A": (ROWS, rows_of_x), "b": (ROWS, columns_of_x), "sample_weight": (ROWS,)}
        return {"A": (ROWS, VARIABLES), "b": (ROWS,), "sample_weight": (ROWS,)}

    @property
    def _outputs(self) -> int:  # type: ignore[override]
        return math.prod(self.b.shape[1:])

    def _converted(self) -> dict[str, Any]:
        A, b = as_matrix("A", self.A), as_real("b", self.b)
        if not _has_several_columns(b):
            return {"A": A, "b": per_row("b", b, "A", A), **self._options(A)}
        if len(b) != A.shape[0]:
            raise ValueError(f"b has {len(b)} rows but A has {A.shape[0]}")
        return {"A": A, "b": as_array("b", b), **self._options(A)}

    def _shape(self) -> tuple[int, ...]:
        return (self.A.shape[1], *self.b.shape[1:])

    def _check(self, layout: Layout) -> None:
        if self._outputs == 1:
            super()._check(layout)
        elif layout.shapes != (self._shape(),):
            raise ValueError(
                f"x (from x0 or the domain) must be one array of shape {self._shape()}, with a row "
                f"for each column of A and a column for each of b, not {layout.shapes}"
            )

    def _loss(self, dtype: Any) -> RowLoss:
        weights = self.sample_weight
        weights = None if weights is None else jnp.repeat(weights, self._outputs)
        remainder = jax.tree.map(jnp.ravel, self._remainders.get("b"))
        return SquaredLoss(self.b.ravel(), weights, remainder=remainder)


def _has_several_columns(b: Any) -> bool:
    return b.ndim == 2 and min(b.shape) > 1  # a single row or column is a vector


class Logistic(Regression):
    """f(x) = mean log(1 + exp(−y · Ax)). The labels `y` are −1 and 1, 0 and 1, or booleans.

    With `sample_weight` the mean is weighted. `fit_intercept` is as for `LeastSquares`.

    >>> round(float(fw.Logistic([[1.0], [2.0]], [0, 1])([0])), 4)
    0.6931
    """

    A: Any
    y: Any

    _axes = {"A": (ROWS, VARIABLES), "y": (ROWS,), "sample_weight": (ROWS,)}
    _data = ("A",)
    _is_of_residual = False

    def _converted(self) -> dict[str, Any]:
        A = as_matrix("A", self.A)
        return {"A": A, "y": per_row("y", self.y, "A", A), **self._options(A)}

    def _conditions(self) -> Iterable[Condition]:
        def two_classes(y: Any) -> Any:
            return ((y == 1) | (y == -1)).all() | ((y == 1) | (y == 0)).all()

        def both_occur(y: Any, weights: Any) -> Any:
            return ((y > 0) & (weights > 0)).any() & ((y <= 0) & (weights > 0)).any()

        yield require("y must hold the labels -1 and 1, 0 and 1, or booleans", two_classes, self.y)
        yield from super()._conditions()
        if self.fit_intercept:
            message = "fit_intercept needs both classes in y, with weight; else it is infinite"
            weights = 1.0 if self.sample_weight is None else self.sample_weight
            yield require(message, both_occur, self.y, weights)

    def _loss(self, dtype: Any) -> RowLoss:
        return LogisticLoss(jnp.where(self.y > 0, 1, -1).astype(dtype), self._weights_of_mean())


class PowerLoss(Regression):
    """f(x) = Σ|Ax − b|^α / (α m) over the m rows, with α = `power` > 1.

    Below α = 2 the gradient is only Hölder continuous; above it f is not strongly convex.
    With `sample_weight` the mean is weighted. `fit_intercept` is as for `LeastSquares`.

    >>> float(fw.PowerLoss([[1.0]], [0.0], power=3)([3]))
    9.0
    """

    A: Any
    b: Any
    power: Number

    _axes = {"A": (ROWS, VARIABLES), "b": (ROWS,), "sample_weight": (ROWS,)}
    _data = ("A", "b")

    def _converted(self) -> dict[str, Any]:
        A, power = as_matrix("A", self.A), as_number("power", self.power)
        return {"A": A, "b": per_row("b", self.b, "A", A), "power": power, **self._options(A)}

    def _conditions(self) -> Iterable[Condition]:
        message = "power must be finite and above 1, for f to be differentiable"
        yield require(message, lambda p: (p > 1) & (p < math.inf), self.power)
        yield from super()._conditions()

    def _loss(self, dtype: Any) -> RowLoss:
        check_scalar("power", self.power)
        weights, remainder = self._weights_of_mean(), self._remainders.get("b")
        return PowerOfResidual(self.b, weights, self.power, remainder=remainder)


class LinearModel(OnMatrix):
    """f(x) = loss(Ax, *args) for any JAX function `loss` that returns a scalar.

    >>> f = fw.LinearModel(lambda z, b: jnp.sum(jnp.cosh(z - b)), jnp.eye(2), jnp.ones(2))
    >>> float(f([1, 1]))
    2.0
    """

    loss: Partial
    A: Any

    _data = ("A",)

    def __init__(self, loss: Callable, A: Any, *args: Any) -> None:
        if not callable(loss):
            raise TypeError(f"loss must be a function, not {type(loss).__name__}")
        self.__dict__.update(loss=Partial.of(loss, args), A=as_matrix("A", A))
        self._keep_labels(axes_of("A", A, (ROWS, VARIABLES)) + labelled_axes(args))
        self._keep_remainders({"A": A})

    def _in_dtype(self, dtype: Any) -> "LinearModel":
        return self._replace(A=cast(self.A, dtype))._with_remainders(self._lost_in(dtype))

    def _model(self, layout: Layout) -> Model:
        example = layout.vector(self.A.shape[0])
        return Linear(UserLoss.of("loss", self.loss, example), self._operand())


class Quadratic(OnMatrix):
    """f(x) = ½ xᵀQx + cᵀx on the flattened x. Q need not be symmetric; c defaults to zero.

    >>> float(fw.Quadratic([[2, 0], [0, 2]], [1, 0])([1, 1]))
    3.0
    """

    _matrix_name = "Q"

    Q: Any
    c: Any = None

    _axes = {"Q": (VARIABLES, VARIABLES), "c": (VARIABLES,)}
    _data = ("Q", "c")

    def _converted(self) -> dict[str, Any]:
        Q = as_matrix("Q", self.Q)
        if Q.shape[0] != Q.shape[1]:
            raise ValueError(f"Q must be square, not of shape {Q.shape}")
        c = np.zeros(Q.shape[0], Q.dtype) if self.c is None else as_real("c", self.c).reshape(-1)
        return {"Q": Q, "c": per_row("c", c, "Q", Q)}

    def _model(self, layout: Layout) -> Model:
        return QuadraticForm(self._operand(), self.c, remainder=self._remainders.get("c"))


class MatrixCompletion(BuiltIn):
    """f(X) = ½ Σₖ (X[rows[k], cols[k]] − values[k])² for X of the given `shape`.

    With a `LowRank` as `x0`, x stays factored and the gradient sparse.

    >>> float(fw.MatrixCompletion([0, 1], [1, 0], [3, 4], (2, 2))(jnp.zeros((2, 2))))
    12.5
    """

    rows: Any
    cols: Any
    values: Any
    shape: tuple[int, int] = static()

    _axes = {"rows": (ROWS,), "cols": (ROWS,), "values": (ROWS,)}
    _data = ("values",)

    def _converted(self) -> dict[str, Any]:
        try:
            height, width = map(operator.index, self.shape)
        except (TypeError, ValueError):
            raise ValueError(f"shape must be a pair of integers, not {self.shape}") from None
        values = as_array("values", self.values, ndim=1)
        fields: dict[str, Any] = {"values": values, "shape": (height, width)}
        for name, size in (("rows", height), ("cols", width)):
            index = as_real(name, getattr(self, name))
            if not jnp.issubdtype(index.dtype, jnp.integer):
                raise ValueError(f"{name} must hold integers, not {index.dtype}")
            if index.shape != values.shape:
                raise ValueError(f"{name} has shape {index.shape}, unlike values")
            self._within(name, index, size).enforce()  # now, as a cast to int32 could hide it
            fields[name] = on_device(index, np.int32)
        return fields

    @staticmethod
    def _within(name: str, index: Any, size: int) -> Condition:
        message = f"{name} must lie in [0, {size}), as shape says"
        return require(message, lambda i: (i >= 0) & (i < size), index)

    def _conditions(self) -> Iterable[Condition]:
        yield self._within("rows", self.rows, self.shape[0])
        yield self._within("cols", self.cols, self.shape[1])

    def _shape(self) -> tuple[int, ...]:
        return self.shape

    def _dtype(self) -> Any:
        return self.values.dtype

    def _check(self, layout: Layout) -> None:
        if layout.shapes != (self.shape,):
            raise ValueError(f"shape is {self.shape} but x0 has shape {layout.shapes[0]}")

    def _model(self, layout: Layout) -> Model:
        loss = SquaredLoss(self.values, None, remainder=self._remainders.get("values"))
        return Linear(loss, Sampling(self.rows, self.cols, self.shape))


class Zero(BuiltIn):
    """f(x) = 0, for a problem that has only penalties or constraints."""

    def _model(self, layout: Layout) -> Model:
        return Linear(SquaredLoss(layout.vector(1), None), Dense(layout.vector()[None]))
