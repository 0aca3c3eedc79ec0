"""The structured objectives. Matrices may be dense, SciPy sparse or BCOO."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax._support.arrays import as_array, as_number, as_real, as_vector, check_scalar, on_device
from fwjax._support.hoist import Partial, labelled_axes
from fwjax._support.labels import ROWS, VARIABLES, axes_of
from fwjax._support.layout import Layout
from fwjax._support.module import Condition, Number, cast, require, static
from fwjax.objectives.base import BuiltIn
from fwjax.objectives.composed import Linear
from fwjax.objectives.losses import LogisticLoss, PowerOfResidual, SquaredLoss, UserLoss
from fwjax.objectives.matrices import Sampling, as_matrix, as_operator
from fwjax.objectives.models import Model
from fwjax.objectives.quadratic import QuadraticForm

_SEVERAL_OUTPUTS = "; for a model with several outputs, write a plain function of A @ X"


def _per_row(name: str, value: Any, matrix_name: str, matrix: Any) -> jax.Array:
    value = as_real(name, value)
    if value.ndim == 2 and 1 not in value.shape:
        raise ValueError(f"{name} must be a vector, not of shape {value.shape}{_SEVERAL_OUTPUTS}")
    vector = as_vector(name, value)
    if vector.size != matrix.shape[0]:
        raise ValueError(
            f"{name} has {vector.size} entries but {matrix_name} has {matrix.shape[0]} rows"
        )
    return vector


class _OnMatrix(BuiltIn):
    """An objective of the flattened x whose first field, `A` or `Q`, has a column per variable."""

    _matrix_name = "A"

    @property
    def _matrix(self) -> Any:
        return getattr(self, self._matrix_name)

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


class LeastSquares(_OnMatrix):
    """f(x) = ½‖Ax − b‖².

    >>> float(fw.LeastSquares([[1, 0], [0, 2]], [1, 0])([0, 1]))
    2.5
    """

    A: Any
    b: Any

    _axes = {"A": (ROWS, VARIABLES), "b": (ROWS,)}

    def _converted(self) -> dict[str, Any]:
        A = as_matrix("A", self.A)
        return {"A": A, "b": _per_row("b", self.b, "A", A)}

    def _model(self, layout: Layout) -> Model:
        return Linear(SquaredLoss(self.b), as_operator(self.A))


class Logistic(_OnMatrix):
    """f(x) = mean log(1 + exp(−y · Ax)). The labels `y` are −1 and 1, 0 and 1, or booleans.

    >>> round(float(fw.Logistic([[1.0], [2.0]], [0, 1])([0])), 4)
    0.6931
    """

    A: Any
    y: Any

    _axes = {"A": (ROWS, VARIABLES), "y": (ROWS,)}

    def _converted(self) -> dict[str, Any]:
        A = as_matrix("A", self.A)
        return {"A": A, "y": _per_row("y", self.y, "A", A)}

    def _conditions(self) -> Iterable[Condition]:
        def two_classes(y: Any) -> Any:
            return ((y == 1) | (y == -1)).all() | ((y == 1) | (y == 0)).all()

        yield require("y must hold the labels -1 and 1, 0 and 1, or booleans", two_classes, self.y)

    def _model(self, layout: Layout) -> Model:
        signs = jnp.where(self.y > 0, 1, -1).astype(layout.dtype)
        return Linear(LogisticLoss(signs), as_operator(self.A))


class PowerLoss(_OnMatrix):
    """f(x) = Σ|Ax − b|^α / (α m) over the m rows, with α = `power` > 1.

    Below α = 2 the gradient is only Hölder continuous; above it f is not strongly convex.

    >>> float(fw.PowerLoss([[1.0]], [0.0], power=3)([3]))
    9.0
    """

    A: Any
    b: Any
    power: Number

    _axes = {"A": (ROWS, VARIABLES), "b": (ROWS,)}

    def _converted(self) -> dict[str, Any]:
        A = as_matrix("A", self.A)
        return {"A": A, "b": _per_row("b", self.b, "A", A), "power": as_number("power", self.power)}

    def _conditions(self) -> Iterable[Condition]:
        message = "power must be finite and above 1, for f to be differentiable"
        yield require(message, lambda p: (p > 1) & (p < math.inf), self.power)

    def _model(self, layout: Layout) -> Model:
        check_scalar("power", self.power)
        return Linear(PowerOfResidual(self.b, self.power), as_operator(self.A))


class LinearModel(_OnMatrix):
    """f(x) = loss(Ax, *args) for any JAX function `loss` that returns a scalar.

    >>> f = fw.LinearModel(lambda z, b: jnp.sum(jnp.cosh(z - b)), jnp.eye(2), jnp.ones(2))
    >>> float(f([1, 1]))
    2.0
    """

    loss: Partial
    A: Any

    def __init__(self, loss: Callable, A: Any, *args: Any) -> None:
        if not callable(loss):
            raise TypeError(f"loss must be a function, not {type(loss).__name__}")
        self.__dict__.update(loss=Partial.of(loss, args), A=as_matrix("A", A))
        self._keep_labels(axes_of("A", A, (ROWS, VARIABLES)) + labelled_axes(args))

    def _in_dtype(self, dtype: Any) -> "LinearModel":
        return self._replace(A=cast(self.A, dtype))

    def _model(self, layout: Layout) -> Model:
        example = layout.vector(self.A.shape[0])
        return Linear(UserLoss.of("loss", self.loss, example), as_operator(self.A))


class Quadratic(_OnMatrix):
    """f(x) = ½ xᵀQx + cᵀx on the flattened x. Q need not be symmetric; c defaults to zero.

    >>> float(fw.Quadratic([[2, 0], [0, 2]], [1, 0])([1, 1]))
    3.0
    """

    _matrix_name = "Q"

    Q: Any
    c: Any = None

    _axes = {"Q": (VARIABLES, VARIABLES), "c": (VARIABLES,)}

    def _converted(self) -> dict[str, Any]:
        Q = as_matrix("Q", self.Q)
        if Q.shape[0] != Q.shape[1]:
            raise ValueError(f"Q must be square, not of shape {Q.shape}")
        c = np.zeros(Q.shape[0], Q.dtype) if self.c is None else as_real("c", self.c).reshape(-1)
        return {"Q": Q, "c": _per_row("c", c, "Q", Q)}

    def _model(self, layout: Layout) -> Model:
        return QuadraticForm(as_operator(self.Q), self.c)


class MatrixCompletion(BuiltIn):
    """f(X) = ½ Σₖ (X[rows[k], cols[k]] − values[k])² for X of the given `shape`.

    Over `NuclearBall` and `Spectraplex` the gradient stays sparse while the solver iterates.

    >>> float(fw.MatrixCompletion([0, 1], [1, 0], [3, 4], (2, 2))(jnp.zeros((2, 2))))
    12.5
    """

    rows: Any
    cols: Any
    values: Any
    shape: tuple[int, int] = static()

    _axes = {"rows": (ROWS,), "cols": (ROWS,), "values": (ROWS,)}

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
        return Linear(SquaredLoss(self.values), Sampling(self.rows, self.cols, self.shape))
