"""Linear programs and projections over a polyhedron, in NumPy and float64, for `Polytope`."""

import enum
import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from fwjax.sets.algorithms.highs_model import HighsModel, Result

TIGHTEST = 1e-10  # the least tolerance that HiGHS accepts
# That tolerance is absolute, so larger costs are resolved more finely, but HiGHS fails on them more
# often. The second scale is tried only where the first has left more error than rounding does.
COST_SCALES = 2.0**10, 2.0**24
# Scaling leaves no entry far above this. Larger ones would drown HiGHS's tolerance in rounding.
MAX_ENTRY = 1e6
KEPT_PROGRAMS = 64  # building one solves a linear program, but each holds a copy of its rows


class Verdict(enum.IntEnum):
    COMPACT = 0
    EMPTY = 1
    UNBOUNDED = 2
    UNKNOWN = 3


class Constraints(NamedTuple):
    """A x ≤ b in the rows that are not `equal`, A x = b in the rest, and lower ≤ x ≤ upper."""

    A: Any
    b: Any
    equal: Any
    lower: Any
    upper: Any

    def has_empty_bounds(self) -> bool:
        lower, upper = self.lower, self.upper
        return bool(np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)))


def _power_of_two(values: Any) -> Any:
    """A scale near `values` by which division is exact; 1 for 0."""
    return np.where(values > 0, np.ldexp(0.5, np.frexp(values)[1]), 1.0)


class Program:
    """Constraints, rescaled to suit HiGHS's absolute tolerances, and whether they are compact.

    HiGHS is described in Huangfu and Hall, "Parallelizing the Dual Revised Simplex Method".
    """

    def __init__(self, given: Constraints) -> None:
        A, b, lower, upper = (np.asarray(v, float) for v in given[:2] + given[3:])
        # Rows that repeat each other agree only to the precision that they came in.
        self.tolerance = max(10 * TIGHTEST, 16 * float(np.finfo(given.A.dtype).eps))
        self.widths = np.full(len(lower), np.nan)  # a bound on the set's width in each coordinate
        self.verdict, self.b = Verdict.UNKNOWN, b
        if not (np.isfinite(A).all() and np.isfinite(b).all()) or np.isnan([lower, upper]).any():
            return
        if given.has_empty_bounds():
            self.verdict = Verdict.EMPTY
            return
        # HiGHS drops entries below 1e-9, so centre each row's range of magnitudes on 1.
        largest = abs(A).max(1, initial=0)
        least = np.where(A != 0, abs(A), largest[:, None]).min(1, initial=np.inf)
        rows = _power_of_two(np.maximum(np.sqrt(largest) * np.sqrt(least), largest / MAX_ENTRY))
        A, b, self.row_scales = A / rows[:, None], b / rows, rows
        sizes = abs(np.concatenate([b[largest > 0], lower, upper]))
        sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        self.unit = _power_of_two(np.clip(1, sizes.min(), sizes.max())) if sizes.size else 1.0
        self.A, self.equal = sparse.csr_array(A), np.asarray(given.equal)
        self.b = np.where(largest > 0, b / self.unit, np.sign(b))
        self.lower, self.upper = lower / self.unit, upper / self.unit
        row_bounds = np.where(self.equal, self.b, -np.inf), self.b
        self.model = HighsModel(self.A, row_bounds, (self.lower, self.upper))
        self.verdict = self._classify(A)

    def _solve(self, cost: np.ndarray, start: np.ndarray | None = None) -> Result:
        for presolve, tolerance in (("on", TIGHTEST), ("off", self.tolerance)):
            result = self.model.minimise(
                cost,
                start,
                presolve=presolve,
                primal_feasibility_tolerance=tolerance,
                dual_feasibility_tolerance=TIGHTEST,
            )
            if result.is_optimal:
                break
            start = None
        return result

    def _classify(self, A: np.ndarray) -> Verdict:
        """Decide by one linear program whether the set is compact, and bound its widths.

        It is bounded if the sum of all slacks is, and no direction leaves every slack unchanged.
        """
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        cost = A[~self.equal].sum(0) + has_upper - has_lower
        result = self._solve(cost)
        if not result.is_optimal:
            if self._solve(np.zeros_like(cost)).is_infeasible:
                return Verdict.EMPTY
            return Verdict.UNBOUNDED if result.is_unbounded else Verdict.UNKNOWN
        x, free = result.x, ~has_lower & ~has_upper
        self.feasible_point = np.clip(x, self.lower, self.upper)
        slacks = [(self.b - self.A @ x)[~self.equal], (x - self.lower)[has_lower & ~has_upper]]
        slacks.append((self.upper - x)[has_upper & ~has_lower])
        total = abs(np.concatenate(slacks)).sum()
        widths = np.where(has_lower & has_upper, self.upper - self.lower, total)
        if free.any():
            lengths = _power_of_two(abs(A[:, free]).max(0, initial=0))
            columns = A[:, free] / lengths
            if len(A) < free.sum() or np.linalg.matrix_rank(columns) < free.sum():
                return Verdict.UNBOUNDED
            row_widths = total * ~self.equal + abs(A[:, ~free]) @ widths[~free]
            widths[free] = abs(np.linalg.pinv(columns)) @ row_widths / lengths
        self.widths = widths * self.unit
        return Verdict.COMPACT

    def least_violating_point(self) -> np.ndarray:
        """A point within the bounds whose violations of the rows have the least sum, or NaN."""
        count, size = self.A.shape
        excess = sparse.eye_array(count, format="csr")
        rows = sparse.block_array([[self.A, -excess], [-self.A[self.equal], -excess[self.equal]]])
        totals = np.concatenate([self.b, -self.b[self.equal]])
        # The variables are x and each row's excess, which costs what it is in the given units.
        lower = np.concatenate([self.lower, np.zeros(count)])
        upper = np.concatenate([self.upper, np.full(count, np.inf)])
        costs = np.concatenate([np.zeros(size), self.row_scales / self.row_scales.max()])
        model = HighsModel(rows, (np.full_like(totals, -np.inf), totals), (lower, upper))
        result = model.minimise(costs, primal_feasibility_tolerance=TIGHTEST)
        return result.x[:size] * self.unit if result.is_optimal else np.full(size, np.nan)

    def interior_point(self) -> np.ndarray:
        """A point at which every inequality that can be strict is so; NaN on failure.

        After Freund, Roundy and Todd, "Identifying the Set of Always-Active Constraints in a System
        of Linear Inequalities by a Single Linear Program". The polytope is magnified by a free
        factor t ≥ 1 about a feasible point, and the sum of the slacks, each counted up to 1, is
        maximised. A large enough t brings every slack that can be positive up to 1.
        """
        size = len(self.widths)
        if self.verdict != Verdict.COMPACT:
            return np.full(size, np.nan)
        unit_rows = sparse.eye_array(size, format="csr")
        G = sparse.vstack([self.A[~self.equal], -unit_rows, unit_rows], format="csr")
        h = np.concatenate([self.b[~self.equal], -self.lower, self.upper])
        G, h = G[np.isfinite(h)], h[np.isfinite(h)]
        count, equalities = len(h), self.A[self.equal]
        slack = np.maximum(h - G @ self.feasible_point, 0)
        # Each slack is measured against its range, so that none is lost in the rounding of x.
        ranges = np.clip(abs(G) @ (self.widths / self.unit), 1 / MAX_ENTRY, MAX_ENTRY)
        # The variables are t·(x − feasible_point), the counted slacks, and t.
        lower = np.concatenate([np.full(size, -np.inf), np.zeros(count), [1]])
        upper = np.concatenate([np.full(size, np.inf), np.ones(count), [np.inf]])
        costs = np.concatenate([np.zeros(size), -np.ones(count), [0]])
        inequalities = [G, sparse.diags_array(ranges), sparse.csr_array(-slack[:, None])]
        rows = sparse.block_array([inequalities, [equalities, None, None]])
        low = np.concatenate([np.full(count, -np.inf), np.zeros(equalities.shape[0])])
        result = HighsModel(rows, (low, np.zeros_like(low)), (lower, upper)).minimise(costs)
        if not result.is_optimal:
            return np.full(size, np.nan)
        x = self.feasible_point + result.x[:size] / result.x[-1]
        return np.clip(x, self.lower, self.upper) * self.unit

    def minimise(self, direction: np.ndarray, hint: np.ndarray) -> tuple[np.ndarray, float]:
        """A best vertex and a bound on how far its score lies above the least; NaN on failure.

        `hint` is an earlier answer to start from, or zeros.
        """
        best, least_error = np.full(direction.shape, np.nan), np.nan
        if self.verdict != Verdict.COMPACT or not np.isfinite(direction).all():
            return best, least_error
        size = float(_power_of_two(abs(direction).max()))
        start = hint.astype(float) / self.unit if hint.any() else None
        for scale in COST_SCALES:
            if (found := self._best_vertex(direction.astype(float) / size * scale, start)) is None:
                break
            x, error, rounding = found
            in_given_units = error / scale * self.unit * size
            if not in_given_units >= least_error:
                best, least_error = x * self.unit, in_given_units
            if error <= rounding:
                break
            start = x
        return best, least_error

    def multipliers(self, normal: np.ndarray) -> np.ndarray:
        """Those of the rows at the vertex that maximises ⟨normal, ·⟩; NaN on failure."""
        size = float(_power_of_two(abs(normal).max())) / COST_SCALES[0]
        can_solve = self.verdict == Verdict.COMPACT and np.isfinite(normal).all()
        if can_solve and (result := self._solve(-normal.astype(float) / size)).is_optimal:
            return result.multipliers * size / self.row_scales
        return np.full(len(self.b), np.nan)

    def _best_vertex(
        self, cost: np.ndarray, start: np.ndarray | None
    ) -> tuple[np.ndarray, float, float] | None:
        """HiGHS's vertex, a bound on its error, and how much of that rounding can explain."""
        result = self._solve(cost, start)
        if not result.is_optimal:
            return None
        x = np.clip(result.x, self.lower, self.upper) + 0.0
        slack = self.b - self.A @ x
        violation = np.where(self.equal, abs(slack), -slack)
        if np.any(violation > self.tolerance * (1 + abs(self.A) @ abs(x))):
            return None
        # Weak duality holds for any multipliers of the right sign, whatever HiGHS neglected.
        multipliers = np.where(self.equal, result.multipliers, np.maximum(result.multipliers, 0))
        reduced = cost + multipliers @ self.A
        to_bound = np.where(reduced > 0, x - self.lower, self.upper - x)
        to_bound = np.minimum(to_bound, self.widths / self.unit)
        error = multipliers @ slack + abs(reduced) @ to_bound
        terms = (abs(cost) + abs(multipliers) @ abs(self.A)) @ (to_bound + abs(x))
        return x, max(error, 0), 4 * np.finfo(float).eps * terms

    def face(self, y: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Ones for the rows, lower and upper bounds that are tight at the projection of `y`.

        Distances are measured in the variables x / scale.
        """
        count, size = len(self.b), len(y)
        tight = np.full(count + 2 * size, np.nan)
        if self.verdict not in (Verdict.COMPACT, Verdict.UNBOUNDED) or not np.isfinite(y).all():
            return tight
        G = np.concatenate([self.A.toarray(), -np.eye(size), np.eye(size)])
        h = np.concatenate([self.b, -self.lower, self.upper])
        equal = np.pad(self.equal, (0, 2 * size))
        precision = float(np.finfo(y.dtype).eps)
        rank = _rank(G[equal], precision)
        G = G * scale
        lengths = _power_of_two(np.linalg.norm(G, axis=1))
        G, h = G / lengths[:, None], h / lengths
        unequal = ~equal & np.isfinite(h)

        x, basis = y.astype(float) / scale / self.unit, np.eye(size)
        noise = 1e-14 * abs(x).max()
        if equal.any():
            left, values, right = linalg.svd(G[equal])
            x = x - (G[equal] @ x - h[equal]) @ left[:, :rank] / values[:rank] @ right[:rank]
            basis = right[rank:].T
        # Opposed rows can cross by rounding, so each is relaxed a little.
        slack = h - G @ x + 4 * precision * abs(h) + noise
        step = _least_distance(G[unequal] @ basis, slack[unequal])
        x = x + basis @ step
        if np.isfinite(x).all():
            margin = 100 * (noise + 1e-14 * abs(x).max()) + 16 * precision * (abs(G) @ abs(x))
            tight[:] = equal | (h - G @ x <= margin)
        return tight


def _rank(rows: np.ndarray, precision: float) -> int:
    if not rows.size:
        return 0
    rows = rows / _power_of_two(np.linalg.norm(rows, axis=1))[:, None]
    return int(np.linalg.matrix_rank(rows, rtol=64 * precision))


def orthonormal_rows(A: np.ndarray, tight: np.ndarray, scale: np.ndarray) -> tuple:
    """M, and orthonormal rows M·A·scale that span the `tight` rows in the variables left free.

    Both are padded with zeros to min(A.shape) rows.
    """
    count, size = A.shape
    mixing, rows = np.zeros((min(A.shape), count)), np.zeros((min(A.shape), size))
    chosen, free = tight[:count] > 0, ~(tight[count:].reshape(2, size) > 0).any(0)
    active = A[chosen].astype(float) * free
    # Scaling can make independent rows look parallel, so they are counted before it.
    if rank := _rank(active, float(np.finfo(A.dtype).eps)):
        lengths = _power_of_two(np.linalg.norm(active * scale, axis=1))
        left, values, right = linalg.svd(active * scale / lengths[:, None], full_matrices=False)
        mixing[:rank, chosen] = (left[:, :rank] / values[:rank]).T / lengths
        rows[:rank] = right[:rank] * free
    return mixing, rows


def _least_distance(G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The shortest d with G d ≤ h, as in Lawson and Hanson, "Solving Least Squares Problems"."""
    scale = -h.min(initial=0)
    if scale == 0 or G.shape[1] == 0:
        return np.zeros(G.shape[1])
    system = -np.vstack([G.T, h / scale])
    target = np.eye(len(system))[-1]
    try:
        weights, residual = optimize.nnls(system, target, maxiter=30 * sum(system.shape))
    except RuntimeError:
        return np.full(G.shape[1], np.nan)
    if residual < 1e-9:  # the rows contradict each other
        return np.full(G.shape[1], np.nan)
    binding = weights > 0
    return np.linalg.lstsq(G[binding], h[binding])[0]


def least_violation(given: Constraints) -> float:
    """The least sum, over points within the bounds, of what the rows miss by; NaN if unknown."""
    if given.has_empty_bounds():
        return np.nan
    excess = given.A @ program(given).least_violating_point() - given.b
    return float(np.where(given.equal, abs(excess), np.maximum(excess, 0)).sum())


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _slot(digest: bytes) -> list[Program]:
    """A list, at first empty, in which `program` keeps the program with this digest."""
    return []


def program(constraints: Constraints) -> Program:
    """The program of these values. Recent ones are kept by content, so none can go stale."""
    digest = hashlib.sha256(repr((constraints.A.shape, constraints.A.dtype)).encode())
    for array in constraints:
        digest.update(np.ascontiguousarray(array).data)
    slot = _slot(digest.digest())
    if not slot:
        slot.append(Program(constraints))
    return slot[0]
