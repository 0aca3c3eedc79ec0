"""The cheapest transport plan, in NumPy and float64.

POT's network simplex finds it (Bonneel, van de Panne, Paris and Heidrich, "Displacement
Interpolation Using Lagrangian Mass Transport"). Its tolerances are absolute, so it sees costs in
[0, 1] and a total mass of 1.
"""

from typing import Any, NamedTuple

import numpy as np

from fwjax.sets.algorithms.bipartite import reduced_costs

OPTIMAL = 1  # the result code of a successful `ot.emd`
MAX_PIVOTS = 2**31 - 1  # POT's own limit ends large problems early, at a plan that is not optimal
MAX_SOLVES = 4  # each on a narrower range of costs
MIN_NARROWING = 64  # a smaller gain in resolution is not worth another solve
NEGLIGIBLE = 1e-13  # the relative error of a marginal that needs no repair


class _Plan(NamedTuple):
    flows: np.ndarray
    row_prices: np.ndarray


def network_simplex() -> Any:
    """POT's solver. It is imported on first use, which takes a second or so."""
    from ot import emd

    return emd


def cheapest_plan(
    costs: np.ndarray, row_sums: np.ndarray, column_sums: np.ndarray
) -> tuple[np.ndarray, float]:
    """A best vertex, and a bound on how far its cost lies above the least; NaN on failure."""
    costs, row_sums, column_sums = (np.asarray(v, float) for v in (costs, row_sums, column_sums))
    failure = np.full(costs.shape, np.nan), np.nan
    if not all(np.isfinite(values).all() for values in (costs, row_sums, column_sums)):
        return failure
    plan = np.zeros(costs.shape)
    has_mass: Any = (
        ... if row_sums.all() and column_sums.all() else np.ix_(row_sums > 0, column_sums > 0)
    )
    a, b, mass = row_sums[row_sums > 0], column_sums[column_sums > 0], row_sums.sum()
    if not (len(a) and len(b)):
        return plan, 0.0
    # Division by a power of two is exact, and keeps differences of costs from overflowing.
    unit = np.ldexp(0.5, np.frexp(abs(costs[has_mass]).max())[1])
    found = _solve(reduced_costs(costs[has_mass] / unit), a / mass, b / b.sum())
    if found is None:
        return failure
    plan[has_mass] = found[0] * mass
    return plan, found[1] * mass * unit


def _solve(costs: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float] | None:
    """`cheapest_plan`, for costs of at least 0 and positive marginals that sum to 1."""
    ceiling = costs.max() or 1.0
    for _ in range(MAX_SOLVES):
        scaled = np.minimum(costs, ceiling) / ceiling
        if (plan := _by_network_simplex(scaled, a, b)) is None:
            return None
        reduced = costs - ceiling * plan.row_prices[:, None]
        reduced -= reduced.min(0)
        flows = _repaired(plan.flows, reduced, a, b)
        # Huge costs, as for forbidden routes, hide the differences between the others. A cycle
        # through one cannot pay if it exceeds all the used costs on that cycle together, so
        # lowering it to such a ceiling changes no optimum.
        lower = 2 * min(costs.shape) * costs[flows > NEGLIGIBLE * flows.max()].max()
        if not 0 < lower < ceiling / MIN_NARROWING:
            break
        ceiling = lower
    # No reduced cost is negative, so weak duality bounds the error whatever the solver neglected.
    # Prices of zero give a bound too, which is exact if only free entries are used.
    return flows, float(min(np.vdot(flows, reduced), np.vdot(flows, costs)))


def _by_network_simplex(costs: np.ndarray, a: np.ndarray, b: np.ndarray) -> _Plan | None:
    emd = network_simplex()
    try:
        flows, log = emd(a, b, np.ascontiguousarray(costs), numItermax=MAX_PIVOTS, log=True)
    except UserWarning:  # POT reports a failure by a warning, which a filter may have raised
        return None
    return _Plan(flows, log["u"]) if log["result_code"] == OPTIMAL else None


def _repaired(flows: np.ndarray, reduced: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`flows`, made to meet the marginals that are so small that the solver's rounding shows.

    Surpluses are scaled away first, as in Altschuler, Weed and Rigollet, "Near-Linear Time
    Approximation Algorithms for Optimal Transport via Sinkhorn Iteration".
    """
    flows = np.where(flows > 0, flows, 0)
    sides = (flows, reduced, a, b), (flows.T, reduced.T, b, a)
    for matrix, _, own, _ in sides:
        over = (sums := matrix.sum(1)) > own * (1 + NEGLIGIBLE)
        matrix[over] *= (own[over] / sums[over])[:, None]
    for matrix, costs, own, others in sides:
        lacks = own - matrix.sum(1)
        for row in np.flatnonzero(lacks > NEGLIGIBLE * own):
            # What a row lacks goes to a column that is large enough not to notice it.
            is_large = others >= min(lacks[row] / NEGLIGIBLE, others.max())
            preference = np.where(matrix[row] > 0, -1, costs[row])
            matrix[row, np.where(is_large, preference, np.inf).argmin()] += lacks[row]
    return flows
