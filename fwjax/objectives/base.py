"""`Objective`, which users subclass, and `BuiltIn`, from which the solver gets a `Model`."""

import dataclasses
import inspect
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import as_number, as_point, check_scalar
from fwjax._support.carried import restored, set_aside, variables_of
from fwjax._support.labels import LIKE_X, axes_of, check_aligned
from fwjax._support.layout import Layout, flatten
from fwjax._support.line_minimum import by_secants, step_resolution
from fwjax._support.module import Module, Number, PyTree, cast, non_negative
from fwjax._support.numerics import dot
from fwjax._support.precision import NARROW, WIDE, remainder_in_float32
from fwjax.objectives.matrix_input import remainder_of_data
from fwjax.objectives.models import Model


class Objective(Module):
    """A smooth function f to minimise. Subclass it and write `value`, or else `__call__`.

    `value_and_grad` and `line_search` are optional; the solver uses yours if you write them. In
    all of these, x is an array or a pytree shaped like `x0`. Annotated attributes become the
    fields of a frozen dataclass and the leaves of a pytree, unless they are `fw.static()`.

    >>> class Distance(fw.Objective):
    ...     target: jax.Array
    ...     def value(self, x):
    ...         return jnp.sum((x - self.target) ** 2) / 2
    ...     def line_search(self, x, direction, max_step):
    ...         return (self.target - x) @ direction / (direction @ direction)
    >>> f = Distance(jnp.array([1.0, 0.5]))
    >>> fw.minimize(f, fw.Simplex(), jnp.array([1.0, 0.0]), method=fw.FrankWolfe()).x.tolist()
    [0.75, 0.25]
    """

    def __init_subclass__(cls, **options: Any) -> None:
        # A subclass that writes `__call__` may have a field named `value`. A dataclass would take
        # the inherited method for that field's default.
        if "value" in inspect.get_annotations(cls) and "value" not in vars(cls):
            cls.value = dataclasses.field()  # type: ignore[method-assign]
        super().__init_subclass__(**options)

    def __call__(self, x: PyTree) -> Array:
        """f(x), the same as `value(x)`."""
        return self.value(x)

    def value(self, x: PyTree) -> Array:
        """f(x), a real scalar."""
        if overrides(self, "__call__"):
            return self(x)
        if overrides(self, "value_and_grad"):
            return self.value_and_grad(x)[0]
        raise NotImplementedError(
            f"{type(self).__name__} must define value(self, x) or __call__(self, x)"
        )

    def value_and_grad(self, x: PyTree) -> tuple[Array, PyTree]:
        """f(x) and ∇f(x), which is shaped like x. By default JAX differentiates the value.

        The certificate is computed from this gradient, so it is only as true as the gradient is.
        """
        point = as_point("x", set_aside(x))
        value, gradient = jax.value_and_grad(lambda y: value_of(self, restored(y)))(point)
        return value, variables_of(gradient)

    def line_search(self, x: PyTree, direction: PyTree, max_step: Number) -> Array:
        """The t in [0, `max_step`] that minimises f(x + t · direction); by default, by secants.

        If a subclass has its own, the step rule `fw.steps.Exact` calls that. The solver clips the
        answer to [0, `max_step`] and halves it while f would rise, so a wrong search can slow or
        stall a run, but cannot make its gap untrue.
        """
        max_step = as_number("max_step", max_step)
        check_scalar("max_step", max_step)
        non_negative("max_step", max_step).enforce()
        point = as_point("x", set_aside(x))
        layout, start = Layout.of(point, flatten(point).dtype), flatten(point)
        change = flat_like("direction", as_point("direction", set_aside(direction)), layout)

        def at(size: Array) -> tuple[Array, Array]:
            value, gradient = self.value_and_grad(restored(layout.unflatten(start + size * change)))
            return value, dot(flat_like("the gradient", gradient, layout), change)

        limit = jnp.asarray(max_step, layout.dtype)
        _, slope = at(jnp.zeros_like(limit))
        return by_secants(at, slope, limit, step_resolution(start, change))


class BuiltIn(Objective):
    """An objective that supplies its own `Model`. The solver takes only these.

    A subclass writes `_model`. If it holds data, it also says what that implies about x.
    """

    _has_aux = False
    # The fields whose float64 digits count, and what rounding to float32 took from each. The
    # remainders stay out of the pytree, where they would outlast a change of their field.
    _data: ClassVar[tuple[str, ...]] = ()
    _remainders: ClassVar[dict[str, Array | None]] = {}

    def __post_init__(self) -> None:
        given = {name: vars(self)[name] for name in self._data}
        super().__post_init__()
        self._keep_remainders(given)

    def _keep_remainders(self, given: dict[str, Any]) -> None:
        found = {name: remainder_of_data(own, vars(self)[name]) for name, own in given.items()}
        if any(value is not None for value in found.values()):
            self.__dict__["_remainders"] = found

    def _with_remainders(self, remainders: dict[str, Array | None] | None) -> Self:
        return self._replace(_remainders=remainders) if remainders else self

    def value(self, x: PyTree) -> Array:
        return self._evaluated(x)[0]

    def _evaluated(self, x: PyTree) -> tuple[Array, Array, Layout]:
        """f(x), the gradient of the model's loss, and the layout of x."""
        objective, flat, layout = self._at(x)
        model = objective._model(layout)
        value, loss_grad = model.evaluate(model.image_of(flat))
        return value, loss_grad, layout

    def _at(self, x: PyTree) -> tuple[Self, Array, Layout]:
        """The objective and the flat x, checked and in one dtype, and the layout of x."""
        check_aligned([*self._labels, *axes_of("x", x, LIKE_X)])
        x = as_point("x", set_aside(x))
        layout = Layout.of(x, jnp.result_type(*jax.tree.leaves(x), self._dtype() or 1.0))
        self._check(layout)
        objective = cast(self, layout.dtype)._with_remainders(self._remainders)
        return objective, flatten(x).astype(layout.dtype), layout

    def _model(self, layout: Layout) -> Model:
        """f as a function of the flat x. A user's functions are traced here."""
        raise NotImplementedError

    def _shape(self) -> tuple[int, ...] | None:
        """The shape of x, if the data fixes it."""
        return None

    def _dtype(self) -> Any:
        """The dtype of the data, if there is any."""
        return None

    def _check(self, layout: Layout) -> None:
        """Raise ValueError if x cannot have this layout."""

    def _in_dtype(self, dtype: Any) -> "BuiltIn":
        """The objective with its data in the dtype of x."""
        return cast(self, dtype)._with_remainders(self._lost_in(dtype))

    def _lost_in(self, dtype: Any) -> dict[str, Array | None]:
        """The remainders of dense float64 data, where x makes the solve one in float32."""
        data = {name: vars(self)[name] for name in self._data}
        return {
            name: remainder_in_float32(own)
            for name, own in data.items()
            if dtype == NARROW and isinstance(own, Array) and own.dtype == WIDE
        }

    def _aux(self, x: PyTree) -> PyTree:
        """What becomes `Solution.aux`, if the objective `_has_aux`."""
        raise NotImplementedError


def _definer(objective: Objective, method: str) -> type:
    """The class from which `objective` inherits `method`."""
    return next(kind for kind in type(objective).__mro__ if method in vars(kind))


def overrides(objective: Objective, method: str) -> bool:
    """Whether a class written outside this package supplies that method of `objective`."""
    return not _definer(objective, method).__module__.startswith(f"{__package__}.")


def value_of(objective: Objective, x: PyTree) -> Array:
    """f(x) by `value` or by `__call__`, whichever the more derived class defines."""
    order = type(objective).__mro__.index
    by_call = order(_definer(objective, "__call__")) <= order(_definer(objective, "value"))
    return objective(x) if by_call else objective.value(x)


def flat_like(name: str, tree: PyTree, layout: Layout) -> Array:
    """A gradient or a direction as a flat vector; raises ValueError unless it is shaped like x."""
    tree, x = variables_of(set_aside(tree)), variables_of(jax.eval_shape(layout.zeros))
    shapes = tuple(map(jnp.shape, jax.tree.leaves(tree)))
    if jax.tree.structure(tree) != jax.tree.structure(x) or shapes != layout.shapes:
        wanted, found = (jax.tree.map(jnp.shape, each) for each in (x, tree))
        raise ValueError(f"{name} must be shaped like x, {wanted}, not {found}")
    return flatten(tree).astype(layout.dtype)
