"""When a run ends and with what status: the tolerance, rounding noise and stalls."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from fwjax._support.module import Record
from fwjax.methods.base import Method

RUNNING = -1
MOST_STUCK = 4  # steps of size zero in a row
MOST_DOUBT = 8
ACCURACY = 100  # f is within this many times rtol of its minimum, relatively


class Status(enum.IntEnum):
    """How a run ended. `Solution.status` holds one of these integers for each instance.

    >>> fw.Status(int(fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex()).status)).name
    'CONVERGED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NON_FINITE = 3
    INVALID_INPUT = 4


def default_rtol(dtype: Any) -> float:
    return 1e-8 if jnp.dtype(dtype).itemsize > 4 else 1e-5


class Limits(Record):
    rtol: Array
    atol: Array
    max_steps: Array

    def start_tolerance(self, first_gap: Array) -> Array:
        """The part of the rule that takes its scale at the start."""
        return self.atol + self.rtol * first_gap

    def tolerance(self, first_gap: Array, size_of_minimum: Array) -> Array:
        """The gap that ends the run."""
        return self.start_tolerance(jnp.minimum(first_gap, ACCURACY * size_of_minimum))

    @property
    def usual_rtol(self) -> Array:
        """`rtol`, or the default if that is looser: what is asked of f where the gap is noise."""
        return jnp.maximum(self.rtol, default_rtol(self.rtol.dtype))

    @property
    def zero_share(self) -> Array:
        """f counts as zero below what a change of x by this share of itself would add to it."""
        return jnp.sqrt(self.usual_rtol * jnp.minimum(self.usual_rtol, 1e-4))

    @property
    def accepts_noise(self) -> Array:
        """Whether a gap that is all rounding counts as converged: no more than usual was asked."""
        return self.rtol >= default_rtol(self.rtol.dtype)


class Progress(Record):
    """The best values seen, and how long ago one was last improved."""

    value: Array
    gap: Array
    idle: Array
    stuck: Array

    @classmethod
    def none(cls, dtype: Any) -> "Progress":
        return cls(jnp.array(jnp.inf, dtype), jnp.array(jnp.inf, dtype), jnp.int32(0), jnp.int32(0))

    def after(self, value: Array, gap: Array) -> "Progress":
        improved = (value < self.value) | (gap < self.gap)
        return Progress(
            jnp.minimum(value, self.value),
            jnp.minimum(gap, self.gap),
            jnp.where(improved, 0, self.idle + 1),
            jnp.where(improved, 0, self.stuck),
        )

    def stepped(self, size: Array) -> "Progress":
        """After a step of this size, or after none if it is NaN."""
        return self._replace(stuck=jnp.where(size > 0, 0, self.stuck + (size == 0)))

    def in_doubt(self, method: Method) -> Array:
        """Whether to spend an evaluation of f on an estimate of the gap's rounding error."""
        overdue = (self.idle > 0) & (self.idle % method._patience == 0)
        return overdue | (self.stuck >= MOST_STUCK - 1)

    def stall_count(self, method: Method, steps: Array) -> Array:
        """For how many periods nothing has improved. At `MOST_DOUBT` the run has stalled."""
        periods = self.idle // (method._patience + steps // 16) if method.step._follows_slope else 0
        return jnp.where(self.stuck >= MOST_STUCK, MOST_DOUBT, periods)
