"""The base of the penalties. Each is the support function of a set, its dual."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, Self

from jax import Array, lax

from fwjax._support.arrays import as_number, as_point, check_scalar
from fwjax._support.carried import set_aside
from fwjax._support.labels import LIKE_X, VARIABLES
from fwjax._support.layout import flatten
from fwjax._support.module import Condition, Module, PyTree, non_negative
from fwjax._support.numerics import dot
from fwjax.objectives import maps
from fwjax.sets.array_set import full_like
from fwjax.sets.base import Set


class Penalty(Module):
    """max ⟨y, u⟩ over y in the dual, for u = of(x). A subclass has the fields `weight` and `of`."""

    _is_nonnegative: ClassVar[bool] = False

    if TYPE_CHECKING:  # as fields they would come before those of a subclass

        def __getattr__(self, name: str) -> Any: ...

    def __call__(self, x: PyTree) -> Array:
        x = as_point("x", set_aside(x))
        self._check(x)
        u = maps.applied(self.of, x)
        best = self._dual(u).lmo(lax.stop_gradient(full_like(u, -flatten(u))))
        return dot(flatten(best), flatten(u))

    def _dual(self, u: PyTree) -> Set:
        raise NotImplementedError

    def _least_slopes(self, u: PyTree) -> Any:
        """For a norm: numbers λ, which broadcast to u, such that it is at least each λ·|u|."""
        return None

    def _check_result(self, u: PyTree) -> None:
        """Raise ValueError if u cannot have this shape."""
        check_scalar("weight", self.weight)

    def _check_solvable(self, u: PyTree) -> None:
        """Raise ValueError if a solve cannot project on the dual."""

    def _bound_to(self, u: PyTree) -> Self:
        return self

    @property
    def _axes(self) -> dict[str, tuple]:  # type: ignore[override]
        return {"weight": LIKE_X} if self.of is None else {"of": (None, VARIABLES)}

    def _converted(self) -> dict[str, Any]:
        of = None if self.of is None else maps.as_map("of", self.of)
        return {"weight": as_number("weight", self.weight), "of": of}

    def _conditions(self) -> Iterable[Condition]:
        yield non_negative("weight", self.weight)
        yield from maps.conditions("of", self.of)

    def _check(self, like: PyTree) -> None:
        self._check_result(maps.result_of("of", self.of, like))

    def _bind(self, like: PyTree) -> Self:
        of = maps.traced(self.of, like)
        return self._replace(of=of)._bound_to(maps.result_of("of", of, like))
