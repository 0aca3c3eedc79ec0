"""Feasibility restoration: a run may not end at a point that rounding has taken out of the set.

With loose bounds, x can be far smaller than the vertices that it combines. Their rounding error
then makes x miss a constraint, and f may lie below its minimum. So a run that is about to end at
such a point projects it on the set, and goes on from there.
"""

import jax.numpy as jnp
from jax import Array

from fwjax._support.control import select, when
from fwjax.geometry.base import Geometry, Restoration
from fwjax.solver.state import RUNNING, Progress, SolverState
from fwjax.solver.stopping import Status

MAX_FRESH_STARTS = 2  # x may leave the set again and again, and the run must still stall


def restore_feasibility(
    geometry: Geometry, state: SolverState, status: Array
) -> tuple[SolverState, Array, Array]:
    """The state and the `status` that it calls for after restoration, and whether x has moved."""
    if not geometry.may_miss_faces:
        return state, status, jnp.bool_(False)
    active, moved, inside = when(
        state.stepping & (status != RUNNING) & (status <= Status.STALLED),
        lambda unchanged: geometry.restored(unchanged.active),
        Restoration(state.iterate.active, moved=jnp.bool_(False), inside=jnp.bool_(True)),
    )
    state = state._replace(
        iterate=state.iterate._replace(active=active),
        restorations=state.restorations + moved,
    )
    ends_outside = ~inside & (status == Status.CONVERGED)
    return state, jnp.where(ends_outside, int(Status.STALLED), status), moved


def after_restoration(progress: Progress, state: SolverState, moved: Array) -> Progress:
    """No later step could beat a value from outside the set, so progress is measured afresh."""
    afresh = moved & (state.restorations <= MAX_FRESH_STARTS)
    return select(afresh, Progress.at_start(state.gap.dtype), progress)
