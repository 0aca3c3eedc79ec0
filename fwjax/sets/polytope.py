"""The polytope of given linear constraints."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fwjax._support.arrays import as_array, as_real, as_vector
from fwjax._support.cholesky import least_norm
from fwjax._support.labels import VARIABLES
from fwjax._support.module import Condition, PyTree, finite, is_traced, require
from fwjax._support.numerics import dot, feasibility_tol, given_epsilon, norm
from fwjax._support.precision import given_dtype
from fwjax.sets.algorithms.highs import (
    Constraints,
    Verdict,
    least_violation,
    orthonormal_rows,
    program,
)
from fwjax.sets.algorithms.tableau import are_few
from fwjax.sets.array_set import ArraySet, full_like, joined, prepared
from fwjax.sets.base import Atoms, LooseAtoms, Metric, Projection, Query
from fwjax.sets.host import on_host
from fwjax.sets.polyhedron import Part, Polyhedron
from fwjax.sets.rows import with_implied_bounds
from fwjax.sets.variable_bounds import as_bounds

ROUNDED_DATA = 1e-5  # rows that are missed by this share of their totals may have been rounded

_CAUSES = {
    Verdict.EMPTY: "the polytope is empty: no x meets A_ub, b_ub, A_eq, b_eq and bounds together",
    Verdict.UNKNOWN: "HiGHS cannot tell if the polytope is empty or unbounded: rescale its data",
}


class PolytopeMultipliers(NamedTuple):
    """A polytope's entry of `Solution.multipliers`. Each is positive at an upper limit."""

    ub: Any
    eq: Any
    bounds: Any


def _as_rows(kind: str, A: Any, b: Any) -> dict[str, Any]:
    if (A is None) != (b is None):
        raise ValueError(f"A_{kind} and b_{kind} must be given together")
    if A is None:
        return {}
    A = as_array(f"A_{kind}", A.toarray() if hasattr(A, "toarray") else A, ndim=2)
    b = as_real(f"b_{kind}", b)
    b = as_vector(f"b_{kind}", b.reshape(1) if b.ndim == 0 else b)
    if len(A) != len(b):
        raise ValueError(f"A_{kind} has {len(A)} rows but b_{kind} has {len(b)} entries")
    return {f"A_{kind}": A, f"b_{kind}": b}


def _refuse_if_empty(constraints: Constraints) -> None:
    """Raise with the size of the violation, which tells rounded data from a wrong model."""
    if program(constraints).verdict != Verdict.EMPTY:
        return
    message, violation = _CAUSES[Verdict.EMPTY], least_violation(constraints)
    if violation > 0:
        message += f". The rows are missed by {violation:.2g} in all"
    if 0 < violation <= ROUNDED_DATA * abs(constraints.b).sum():
        message += (
            f", which looks like rounding: make totals that should agree do so in "
            f"{constraints.b.dtype}, or drop a row that the others imply"
        )
    raise ValueError(message)


class Polytope(ArraySet):
    """{x : A_ub x ≤ b_ub, A_eq x = b_eq, lower ≤ x ≤ upper}, as in `scipy.optimize.linprog`.

    `bounds` is a (lower, upper) pair of numbers or vectors, one pair for each variable, or a
    `scipy.optimize.Bounds`, with None for no bound; by default x ≥ 0. For two variables, two arrays
    are (lower, upper). Python pairs and a 2-D array are pairs, with a warning if that is in doubt.

    An infinite entry of `b_ub` turns its row off. The set must not be empty, and only the default
    method takes it if it is unbounded. With few rows the default method runs wholly on
    the device. Otherwise each oracle call solves a linear program with HiGHS on the host, and what
    its tolerances leave is counted in the gap.

    >>> fw.Polytope(A_ub=[[1, 2]], b_ub=[4]).lmo([-1, -1]).tolist()
    [4.0, 0.0]
    """

    A_ub: Any = None
    b_ub: Any = None
    A_eq: Any = None
    b_eq: Any = None
    bounds: Any = (0, None)

    _axes = {
        "A_ub": ("inequalities", VARIABLES),
        "b_ub": ("inequalities",),
        "A_eq": ("equalities", VARIABLES),
        "b_eq": ("equalities",),
        "bounds": (VARIABLES, "ends"),
    }
    _metric = Metric.DIAGONAL
    _may_be_open = False
    # What HiGHS has found, if the fields were known. It stays out of the pytree.
    _verdict = Verdict.UNKNOWN

    def _converted(self) -> dict[str, Any]:
        fields = _as_rows("ub", self.A_ub, self.b_ub) | _as_rows("eq", self.A_eq, self.b_eq)
        fields["bounds"] = as_bounds(self.bounds)
        sizes = self._replace(**fields)._sizes()
        if len(set(sizes.values())) > 1:
            seen = ", ".join(f"{name} has {size}" for name, size in sizes.items())
            raise ValueError(f"the numbers of variables disagree: {seen}")
        return fields

    def _sizes(self) -> dict[str, int]:
        matrices = {"A_ub": self.A_ub, "A_eq": self.A_eq}
        sizes = {name: A.shape[-1] for name, A in matrices.items() if A is not None}
        return sizes | ({"bounds": len(self.bounds)} if self.bounds.ndim == 2 else {})

    def _shape(self) -> tuple[int, ...] | None:
        return tuple(self._sizes().values())[:1] or None

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        for name, size in self._sizes().items():
            if size != math.prod(shape):
                raise ValueError(f"{name} is for {size} variables but x has shape {shape}")

    def _precision(self) -> Any:
        """The dtype of the rows, which says how closely they can be expected to agree."""
        rows = jax.tree.leaves((self.A_ub, self.b_ub, self.A_eq, self.b_eq))
        return given_dtype(jnp.result_type(*rows or [self.bounds]))

    @property
    def _checks_values(self) -> bool:  # type: ignore[override]
        """Rows that agree in float32 may contradict each other in a float64 solve."""
        return self._precision() != jnp.result_type(float)

    def _check(self, like: PyTree) -> None:
        super()._check(like)
        dtype = jnp.result_type(*jax.tree.leaves(like))
        if dtype == np.float64 and self._checks_values and not is_traced(self):
            widened = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), self)
            _refuse_if_empty(widened._constraints((self._shape() or (1,))[0]))

    def _constraints(self, size: int) -> Constraints:
        """The fields in one form, in NumPy if they are known."""
        xp: Any = jnp if is_traced(self) else np
        dtype = self._precision()
        (A_ub, b_ub), (A_eq, b_eq) = (
            (np.zeros((0, size)), np.zeros(0)) if A is None else (A, b)
            for A, b in ((self.A_ub, self.b_ub), (self.A_eq, self.b_eq))
        )
        A, b = (xp.concatenate(pair, dtype=dtype) for pair in ((A_ub, A_eq), (b_ub, b_eq)))
        equal, sizes = np.arange(len(b)) >= len(b_ub), xp.where(xp.isfinite(b), abs(b), 0)
        # A row of zeros whose total is only rounding error says nothing either.
        is_void = ~A.any(axis=1) & (abs(b) <= np.finfo(dtype).eps * sizes.max(initial=0))
        is_off = is_void | (b == np.inf)
        A, b = xp.where(is_off[:, None], 0, A), xp.where(is_off, (~equal).astype(dtype), b)
        lower, upper = xp.broadcast_to(xp.asarray(self.bounds, dtype), (size, 2)).T
        return Constraints(A, b, equal, lower, upper)

    def _conditions(self) -> Iterable[Condition]:
        for name in ("A_ub", "A_eq", "b_eq"):
            if getattr(self, name) is not None:
                yield finite(name, getattr(self, name))
        if self.b_ub is not None:
            yield require("b_ub must hold no NaN or -inf", lambda b: b > -np.inf, self.b_ub)
        yield require(
            "bounds must hold no NaN, and no lower bound above its upper bound",
            lambda bounds: bounds[..., 0] <= bounds[..., 1],
            self.bounds,
        )
        # Traced rows are checked by the solve, on the device if they are few.
        if not is_traced(self):
            constraints = self._constraints((self._shape() or (1,))[0])
            _refuse_if_empty(constraints)
            if (verdict := program(constraints).verdict) == Verdict.UNKNOWN:
                raise ValueError(_CAUSES[verdict])
            self.__dict__["_verdict"] = verdict

    def _polyhedron(self, like: PyTree) -> Polyhedron | None:
        array = joined(like)[0]
        A, b, equal, lower, upper = self._constraints(array.size)
        if not are_few(len(b), array.size):
            return None
        arrays = (jnp.asarray(part, array.dtype) for part in (lower, upper, A, b))
        widths = jnp.asarray(np.where(equal, 0, np.inf), array.dtype)
        stated = Polyhedron(*arrays, widths, (Part(array.size),), self._may_be_open)  # type: ignore[call-arg, arg-type]
        return with_implied_bounds(stated)

    def _multipliers(self, x: PyTree, normal: PyTree) -> PolytopeMultipliers:
        def call(constraints: Constraints, normal: np.ndarray) -> np.ndarray:
            return program(constraints).multipliers(normal).astype(normal.dtype)

        array = joined(normal)[0]
        constraints, flat = self._constraints(array.size), array.ravel()
        rows = on_host(call, np.zeros(len(constraints.b), array.dtype), constraints, flat)
        bounds = full_like(normal, flat - dot(rows, jnp.asarray(constraints.A, array.dtype)))
        return PolytopeMultipliers(rows[~constraints.equal], rows[constraints.equal], bounds)

    def _projection(self, like: PyTree) -> Projection:
        return super()._projection(like)._replace(on_host=True)

    def _centre(self, like: PyTree) -> PyTree:
        def call(constraints: Constraints, like: np.ndarray) -> np.ndarray:
            return program(constraints).interior_point().astype(like.dtype)

        array = joined(like)[0]
        # Inside a trace these zeros are a tracer, which defers the linear program until it is run.
        zeros = jnp.zeros(array.size, array.dtype)
        constraints = lax.stop_gradient(self._constraints(array.size))
        return full_like(like, on_host(call, zeros, constraints, zeros))

    def _solve(self, direction: Array, hint: Array) -> tuple[Array, Array]:
        def call(constraints: Constraints, cost: np.ndarray, hint: np.ndarray) -> tuple:
            vertex, error = program(constraints).minimise(cost.ravel(), hint.ravel())
            return vertex.astype(cost.dtype).reshape(cost.shape), np.asarray(error, cost.dtype)

        result = (direction, np.zeros((), direction.dtype))
        # A vertex stays the best under a small change of direction, so that derivative is zero.
        given = lax.stop_gradient((direction, hint))
        return on_host(call, result, self._constraints(direction.size), *given)

    def _lmo(self, direction: Array) -> Array:
        return self._solve(direction, jnp.zeros_like(direction))[0]

    def _atoms(self) -> Atoms:
        return PolytopeAtoms(self, known_to_minimise=True)

    def _contains(self, x: Array) -> Array:
        A, b, equal, lower, upper = self._constraints(x.size)
        x = x.ravel()
        margin = feasibility_tol(x) * abs(x) + 8 * given_epsilon(x) * abs(x).max()
        excess = dot(A, x) - b
        rows = jnp.where(equal, abs(excess), excess) <= dot(abs(A), margin)
        return rows.all() & jnp.all(jnp.isfinite(x) & (x >= lower - margin) & (x <= upper + margin))

    def _project(self, y: Array, steps: Array | None = None) -> Array:
        steps = jnp.ones_like(y) if steps is None else steps

        def call(constraints: Constraints, y: np.ndarray, scale: np.ndarray) -> tuple:
            tight = program(constraints).face(y, scale.astype(float))
            parts = (tight, *orthonormal_rows(constraints.A, tight, scale))
            return tuple(part.astype(y.dtype) for part in parts)

        constraints, flat = self._constraints(y.size), y.ravel()
        A, b, _, lower, upper = constraints
        scale, rank = jnp.sqrt(steps.ravel() / steps.max()), min(len(b), y.size)
        shapes = (len(b) + 2 * y.size, (rank, len(b)), (rank, y.size))
        result = tuple(np.zeros(shape, y.dtype) for shape in shapes)
        tight, mixing, rows = on_host(call, result, *lax.stop_gradient((constraints, flat, scale)))
        _, at_lower, at_upper = jnp.split(tight, [len(b), len(b) + y.size])
        x = jnp.where(at_lower > 0, lower, jnp.where(at_upper > 0, upper, flat))
        free = (1 - at_lower) * (1 - at_upper)  # NaN, as is the result, if the host failed
        if len(b):
            # `rows` equals mixing @ A, scaled, but was computed in float64 on the host. The terms
            # below that are zero in value add the derivatives in A and x.
            rows += dot(mixing, A - lax.stop_gradient(A)) * free * scale
            shift = free * (x - lax.stop_gradient(x))
            excess = dot(mixing, dot(A, x - shift) - b) + dot(rows, shift / scale)
            x = x - free * scale * least_norm(rows, excess)
        return jnp.where(jnp.isnan(free), jnp.nan, x).reshape(y.shape)

    def _diameter(self, like: Array) -> Array:
        def call(constraints: Constraints) -> np.ndarray:
            return program(constraints).widths.astype(like.dtype)

        return norm(on_host(call, like.ravel(), self._constraints(like.size)))


class OpenPolytope(Polytope):
    """A polytope that is not known to be bounded, so that its solve must hold the code for that."""

    _may_be_open = True


class PolytopeAtoms(LooseAtoms):
    """Vertices from HiGHS, with the error that its tolerances leave."""

    def is_valid(self) -> Array:
        def is_compact(constraints: Constraints) -> np.bool_:
            return np.bool_(program(constraints).verdict == Verdict.COMPACT)

        constraints = self.domain._constraints((self.domain._shape() or (1,))[0])
        return on_host(is_compact, np.True_, lax.stop_gradient(constraints))

    def find(self, direction: PyTree, query: Query) -> tuple[PyTree, Array]:
        domain, array, split = prepared(self.domain, "direction", direction)
        hint = jnp.zeros_like(array) if query.hint is None else joined(query.hint)[0]
        vertex, error = domain._solve(array, hint)
        return split(vertex), error
