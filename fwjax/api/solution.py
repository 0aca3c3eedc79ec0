"""What a solve returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fwjax._support.module import PyTree, Record, is_traced, static
from fwjax.geometry.active_set import ActiveSet
from fwjax.geometry.listing import listed
from fwjax.sets.low_rank import LowRank
from fwjax.sets.product import as_set
from fwjax.solver.history import History
from fwjax.solver.state import Progress
from fwjax.solver.stopping import Status
from fwjax.terms.intersection import Constraint, members_of

# `Memory.progress.stuck` of a certified solution. Stored files leave no room for another field.
PROVED = -1

_EXPLANATIONS = {
    Status.MAX_STEPS: (
        "max_steps or max_restarts ran out. Raise it, continue with warm_start=solution, "
        "or try the default method"
    ),
    Status.STALLED: (
        "no step makes progress, and x may be far from a minimum. Check that f is smooth, that the "
        "step rule gives positive steps, and that an inexact oracle's delta is below the "
        "tolerance. If the tolerance or the data needs more digits than the dtype has, use the "
        "default method or float64"
    ),
    Status.NON_FINITE: (
        "f, its gradient or the oracle's answer is NaN or infinite. Check the data, and pass a "
        "feasible x0 at which f is finite. x0 is the start only if the set can confirm that it is "
        "feasible, so give an Oracle or HostOracle its argument contains"
    ),
    Status.INVALID_INPUT: (
        "the constraints cannot all be met or an argument is out of range (build the objective, "
        "set and method outside jit and vmap to have it named), lower_bound exceeds a value of f, "
        "an oracle does not minimise, or the set is unbounded while f has no second derivative or "
        "the method is not the default"
    ),
    Status.UNBOUNDED: (
        "f falls without a minimum along a ray in the set: it is unbounded below, or levels off as "
        "a logistic loss does on separable data. Bound the variables that have grown, or add "
        "a quadratic penalty"
    ),
}


class Memory(Record):
    """What a later solve needs in order to carry on. Stored files name these fields."""

    format: Array
    reference: Array  # the first gap
    threshold: Array  # of the current round
    clock: Array  # the steps so far, with those of any run that this one continued
    rule: Array  # the step rule's memory
    method: PyTree  # the method's state
    progress: Progress
    size: Array  # of the problem at x, by which a warm start sees whether it has changed
    checksum: Array  # of the set
    gradient: Array | None  # at x, for a set that cannot test membership


class Solution(Record):
    """The result of `minimize`: a pytree of arrays, batched under `vmap`.

    For convex f, `lower_bound` ≤ min f ≤ `fun` and `fun` − min f ≤ `gap`. For other f the gap
    measures how far x is from stationary, and `lower_bound` means nothing.

    Attributes:
        x: the last iterate, which is feasible.
        fun: f(x).
        gap: max ⟨∇f(x), x − v⟩ over the set, from a fresh gradient, plus any oracle's error. If x
            has been rounded to float32, it is `fun` less the bound proved just before.
        lower_bound: the largest f − gap seen along the run.
        status: a `Status`, as an integer; `converged` says whether it is `CONVERGED`.
        certified: whether it is `CONVERGED` and the gap itself proves that, with no estimate.
        violation: the largest entry by which x, or a `Constraint`'s G(x), misses a set after the
            first; infinite if the sets do not meet. `fun` may lie below min f by the tolerance.
        multipliers: an entry for each set of an intersection, shaped like its x or G(x). They are
            positive at an upper limit, and ∇f + Σ Gᵀy is zero, or minus a penalty's subgradient.
        steps, restarts, oracle_calls: counts for this call.
        active_set: x as a convex combination.
        history: a `History`, if one was asked for.
        aux: what `fun` returned beside its value at x, with `has_aux`.
        memory: private; lets `warm_start` carry on.

    >>> sol = fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex()).check()
    >>> sol.x.round(4).tolist(), bool(sol.converged)
    ([0.5, 0.5], True)
    """

    x: PyTree
    fun: Array
    gap: Array
    lower_bound: Array
    status: Array
    steps: Array
    restarts: Array
    oracle_calls: Array
    active_set: ActiveSet
    history: History | None
    aux: PyTree
    memory: Memory

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def certified(self) -> Array:
        return self.converged & (self.memory.progress.stuck == PROVED)

    @property
    def violation(self) -> Array:
        return jnp.zeros_like(self.fun)

    @property
    def multipliers(self) -> tuple:
        raise AttributeError("to get the multipliers of a lone set, pass multipliers=True")

    def check(self) -> "Solution":
        """Return this solution if every instance converged, else raise RuntimeError saying why."""
        if is_traced(self.status):
            raise TypeError("check() needs a finished solve; inside jit or vmap, use converged")
        status = np.asarray(self.status)
        failed = np.argwhere(np.atleast_1d(status) != Status.CONVERGED)
        if not len(failed):
            return self
        first = tuple(failed[0].tolist()) if status.ndim else ()
        cause = Status(status[first])
        where = f"{len(failed)} of {status.size} solves failed; instance {list(first)}"
        explanation = _EXPLANATIONS[cause]
        if isinstance(self.x, LowRank) and cause == Status.STALLED:
            width = self.x.left.shape[-1]
            if width < min(self.x.shape) and np.asarray(self.x.left)[first][:, -1].any():
                explanation = (
                    f"x fills the width {width} of its LowRank, and the optimum may have a higher "
                    "rank. Pass a wider x0, with warm_start=solution to keep the work so far"
                )
        raise RuntimeError(
            f"{where if first else 'the solve'} ended as {cause.name} after "
            f"{np.asarray(self.steps)[first]} steps with gap {np.asarray(self.gap)[first]:.3g}: "
            f"{explanation}."
        )

    def decomposition(self, domain: PyTree) -> tuple[Array, PyTree]:
        """Positive weights that sum to one, and the points of `domain` that they combine into x.

        They are extreme points, except for a start or a merger of atoms that still has weight, or
        x itself where none can be found. They are stacked along a new leading axis. Call it
        outside `jit` and `vmap`.
        """
        return listed(self.active_set, domain, self.x)

    def __repr__(self) -> str:
        shown = (self.status, self.fun, self.gap, self.steps)
        if is_traced(shown) or not all(isinstance(v, jax.Array | np.ndarray) for v in shown):
            return super().__repr__()
        status: Any = np.asarray(self.status)
        if status.ndim == 0:
            digits = 10 if self.fun.dtype.itemsize > 4 else 6
            figures = f"fun={float(self.fun):.{digits}g}, gap={float(self.gap):.3g}"
            effort = f"steps={int(self.steps)}, restarts={int(self.restarts)}"
            return f"Solution({Status(int(status)).name}, {figures}, {effort})"
        counts = ", ".join(f"{np.sum(status == s)} {s.name}" for s in Status if np.any(status == s))
        worst = float(jnp.nanmax(self.gap, initial=0))
        return f"Solution(batch {status.shape}: {counts}, largest gap={worst:.3g})"


class Duality(Record):
    """What a solve with constraints or penalties adds to a solution. Stored files name these."""

    multipliers: tuple
    violation: Array
    estimates: tuple[Array, ...]  # the flat multipliers of every term, with the penalties last
    weights: tuple[Array, ...]  # of those terms; zero for one that was not smoothed
    further: Array | None  # the variables of the sets that cannot project
    value: Array  # of the augmented Lagrangian
    is_lifted: bool = static()  # so the active set is that of other variables than x


class StatedSolution(Solution):
    """The `Solution` of a call with an intersection, a penalty or `multipliers=True`."""

    duality: Duality

    @property
    def violation(self) -> Array:
        return self.duality.violation

    @property
    def multipliers(self) -> tuple:
        return self.duality.multipliers

    def decomposition(self, domain: PyTree) -> tuple[Array, PyTree]:
        """As `Solution.decomposition`, into points of the first set."""
        first = members_of(as_set(domain))[0]
        if isinstance(first, Constraint):
            raise ValueError("a Constraint has no decomposition into vertices")
        is_lifted = self.duality.is_lifted and not jnp.ndim(self.status)
        return listed(None if is_lifted else self.active_set, first, self.x)
