"""What the corrective method hands from one step to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fwjax.methods.corrective.cached import Cache


class CorrectiveState(NamedTuple):
    """A stored solution holds the flags (see `api/format_1.py`), and drops the cache."""

    # The line search refused the last Newton step, so the next is pairwise, or has a ridge.
    newton_rejected: Array
    # A matrix-free Newton solve has once run out of products, or failed in float32. From then on
    # the Gram matrix is preferred, and products use the data as it is.
    exceeded_budget: Array
    # The rest is for a buffer of atoms.
    atoms_failed: Array  # so each step ends with a projected step of maximum effort
    projection_failed: Array  # so each step begins with the atoms' weights
    overflow_failed: Array  # a larger buffer did not reach the tolerance
    is_curved: Array  # a plain step to the oracle's vertex has once fallen short
    cache: Cache | None

    @classmethod
    def at_start(cls) -> "CorrectiveState":
        no = jnp.bool_(False)
        return cls(no, no, no, no, no, no, None)
