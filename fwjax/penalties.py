"""Convex terms that need not be smooth, for `minimize(..., penalty=)`.

Each is `weight` times a function of u = `of`(x). `of` is a dense or sparse matrix, which multiplies
the flattened x, or an affine JAX function; by default u is x. Calling a penalty gives its value.
"""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.arrays import as_number, check_scalar
from fwjax._support.module import Condition, Number, PyTree, require
from fwjax.sets.array_set import broadcasts_to, joined
from fwjax.sets.balls import L2Ball
from fwjax.sets.base import Set
from fwjax.sets.box import Box
from fwjax.sets.capped import CappedSimplex
from fwjax.sets.duals import RowBalls, Scaled, SpectralBall
from fwjax.sets.product import as_set
from fwjax.sets.simplex import Simplex
from fwjax.terms.penalty import Penalty
from fwjax.terms.term import can_project

__all__ = ["L1", "L2", "CVaR", "Group", "Hinge", "Max", "Nuclear", "Quantile", "Support"]


class _OfEntries(Penalty):
    """A sum over the entries of u, each of which may have its own weight."""

    _is_nonnegative = True

    def _check_result(self, u: PyTree) -> None:
        own, shape = jnp.shape(self.weight), joined(u)[0].shape
        if not broadcasts_to(own, shape):
            raise ValueError(f"weight has shape {own} but what it penalises has shape {shape}")


class L1(_OfEntries):
    """Σ weight·|u|. The weight is a number, or an array that broadcasts to u.

    >>> f = fw.LeastSquares(jnp.eye(2), [2.0, 0.5])
    >>> fw.minimize(f, None, penalty=fw.penalties.L1(1.0)).x.round(4).tolist()
    [1.0, 0.0]
    """

    weight: Any = 1.0
    of: Any = None

    def _dual(self, u: PyTree) -> Set:
        return Box(-self.weight, self.weight)

    def _least_slopes(self, u: PyTree) -> Any:
        return self.weight


class Hinge(_OfEntries):
    """Σ weight·max(0, u). An SVM has `of=lambda w: 1 - y * (A @ w)`.

    >>> float(fw.penalties.Hinge(2.0)([3, -1]))
    6.0
    """

    weight: Any = 1.0
    of: Any = None

    def _dual(self, u: PyTree) -> Set:
        return Box(0.0, self.weight)


class Quantile(_OfEntries):
    """Σ weight·max(τu, (τ − 1)u) for the `level` τ in [0, 1], and u = y − prediction.

    >>> float(fw.penalties.Quantile(0.75)([4, -4]))
    4.0
    """

    level: Number
    weight: Any = 1.0
    of: Any = None

    def _converted(self) -> dict[str, Any]:
        return super()._converted() | {"level": as_number("level", self.level)}

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield require("level must lie in [0, 1]", lambda v: (v >= 0) & (v <= 1), self.level)

    def _check_result(self, u: PyTree) -> None:
        super()._check_result(u)
        check_scalar("level", self.level)

    def _dual(self, u: PyTree) -> Set:
        return Box((self.level - 1) * self.weight, self.level * self.weight)


class L2(Penalty):
    """weight·‖u‖₂, not squared.

    >>> float(fw.penalties.L2(2.0)([3, 4]))
    10.0
    """

    weight: Number = 1.0
    of: Any = None

    _is_nonnegative = True

    def _dual(self, u: PyTree) -> Set:
        return L2Ball(self.weight)

    def _least_slopes(self, u: PyTree) -> Any:
        return self.weight


def _check_matrix(penalty: Penalty, u: PyTree) -> tuple[int, ...]:
    if len(shape := joined(u)[0].shape) != 2:
        raise ValueError(f"{type(penalty).__name__} needs a matrix, not shape {shape}")
    return shape


class Group(Penalty):
    """Σ weight·‖u[i]‖₂ over the rows of a matrix u. There may be a weight for each row.

    >>> float(fw.penalties.Group([1, 2])([[3, 4], [0, 1]]))
    7.0
    """

    weight: Any = 1.0
    of: Any = None

    _is_nonnegative = True

    def _check_result(self, u: PyTree) -> None:
        count, own = _check_matrix(self, u)[0], jnp.shape(self.weight)
        if own not in ((), (count,), (count, 1)):
            raise ValueError(f"weight has shape {own} but there are {count} groups")

    def _dual(self, u: PyTree) -> Set:
        return RowBalls(self._least_slopes(u))

    def _least_slopes(self, u: PyTree) -> Array:
        return jnp.reshape(self.weight, (-1, 1))


class Nuclear(Penalty):
    """weight times the sum of the singular values of a matrix u.

    >>> float(fw.penalties.Nuclear()([[3, 0], [0, -1]]))
    4.0
    """

    weight: Number = 1.0
    of: Any = None

    _is_nonnegative = True

    def _check_result(self, u: PyTree) -> None:
        super()._check_result(u)
        _check_matrix(self, u)

    def _dual(self, u: PyTree) -> Set:
        return SpectralBall(self.weight)

    def _least_slopes(self, u: PyTree) -> Any:
        return self.weight


class Max(Penalty):
    """weight times the largest entry of u.

    >>> float(fw.penalties.Max()([1, -3]))
    1.0
    """

    weight: Number = 1.0
    of: Any = None

    def _dual(self, u: PyTree) -> Set:
        return Simplex(self.weight)


class CVaR(Penalty):
    """weight times the mean of the largest share 1 − `level` of the losses u.

    >>> float(fw.penalties.CVaR(0.5)([4, 0, 2, -1]))
    3.0
    """

    level: Number
    weight: Number = 1.0
    of: Any = None

    def _converted(self) -> dict[str, Any]:
        return super()._converted() | {"level": as_number("level", self.level)}

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield require("level must lie in [0, 1)", lambda v: (v >= 0) & (v < 1), self.level)

    def _check_result(self, u: PyTree) -> None:
        super()._check_result(u)
        check_scalar("level", self.level)

    def _dual(self, u: PyTree) -> Set:
        return CappedSimplex(self.weight, self.weight / ((1 - self.level) * joined(u)[0].size))


class Support(Penalty):
    """weight times max ⟨y, u⟩ over y in a bounded `set` that can project. All penalties are this.

    >>> float(fw.penalties.Support(fw.L1Ball(1.0))([1, -3]))
    3.0
    """

    set: Set
    weight: Number = 1.0
    of: Any = None

    def _converted(self) -> dict[str, Any]:
        return super()._converted() | {"set": as_set(self.set)}

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield from Box._bounded_in(self.set, "the set of Support must be bounded")

    def _check_result(self, u: PyTree) -> None:
        super()._check_result(u)
        self.set._check(u)

    def _bound_to(self, u: PyTree) -> "Support":
        return self._replace(set=self.set._bind(u))

    def _check_solvable(self, u: PyTree) -> None:
        if not can_project(self.set, u):
            name = type(self.set).__name__
            raise ValueError(f"the set of Support must project in JAX, which this {name} cannot")

    def _dual(self, u: PyTree) -> Set:
        return Scaled(self.set, self.weight)
