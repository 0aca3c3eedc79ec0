"""What the solver asks of an objective, and the objective that any function makes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import as_point
from fwjax._support.carried import restored, set_aside
from fwjax._support.hoist import Partial
from fwjax._support.labels import LIKE_X, axes_of, check_aligned
from fwjax._support.layout import Layout, flatten
from fwjax._support.module import Module, PyTree, cast, static
from fwjax.objectives.composed import Plain
from fwjax.objectives.losses import UserLoss
from fwjax.objectives.models import Model


class Objective(Module):
    """A function whose structure the solver can use. Call it to get f(x)."""

    def __call__(self, x: PyTree) -> Array:
        check_aligned([*self._labels, *axes_of("x", x, LIKE_X)])
        x = as_point("x", set_aside(x))
        layout = Layout.of(x, jnp.result_type(*jax.tree.leaves(x), self._dtype() or 1.0))
        self._check(layout)
        model = cast(self, layout.dtype)._model(layout)
        return model.evaluate(model.image_of(flatten(x).astype(layout.dtype)))[0]

    def _model(self, layout: Layout) -> Model:
        raise NotImplementedError

    def _shape(self) -> tuple[int, ...] | None:
        """The shape of x, if the data fixes it."""
        return None

    def _dtype(self) -> Any:
        """The dtype of the data, if there is any."""
        return None

    def _check(self, layout: Layout) -> None:
        """Raise ValueError if x cannot have this layout."""

    def _in_dtype(self, dtype: Any) -> "Objective":
        return cast(self, dtype)

    def _aux(self, x: PyTree) -> PyTree:
        return None


class Function(Objective):
    """A user's `fun(x, *args)`."""

    function: Partial
    has_aux: bool = static()

    def _call(self, x: PyTree) -> tuple[Any, PyTree]:
        result = self.function(restored(x))
        if not self.has_aux:
            return result, None
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise ValueError("with has_aux=True, fun must return a pair (value, aux)")
        return result[0], result[1]

    def _model(self, layout: Layout) -> Model:
        example = layout.vector()
        return Plain(UserLoss.of("fun", lambda x: self._call(layout.unflatten(x))[0], example))

    def _in_dtype(self, dtype: Any) -> "Function":
        return self  # the arguments are the user's own

    def _aux(self, x: PyTree) -> PyTree:
        return self._call(x)[1] if self.has_aux else None
