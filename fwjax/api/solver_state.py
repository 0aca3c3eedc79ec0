"""What the methods of `Solver` return."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fwjax._support.carried import restored
from fwjax._support.custom_derivatives import refused, with_rule
from fwjax._support.module import PyTree, Record, is_traced
from fwjax.solver.state import RUNNING, Evaluated

_NO_DERIVATIVE = (
    "the steps of a Solver cannot be differentiated; use solver.solution(state), which has the "
    "derivatives of the minimiser, or apply jax.lax.stop_gradient to the state"
)


class State(Record):
    """An iterate of a `Solver` that has been evaluated: a pytree of arrays.

    Attributes:
        x, fun: the iterate and f(x).
        weights: x as a convex combination, laid out as in `ActiveSet.weights`.
        gap, strong_gap: the Frank-Wolfe gap and the strong Wolfe gap at x. They are NaN where a
            `Lazy` method did not call the oracle. Only `Solver.solution` certifies a gap.
        threshold: e^−γ times the gap at which the latest round began; infinite before the first.
        steps, restarts: counts since `init`.
        method_state: the state of `Method.update`.
        done: whether the run has ended, after which steps change nothing.
    """

    variables: PyTree  # x, with the leaves that are no variables still wrapped
    evaluated: Evaluated
    stored_weights: Array
    settings_checksum: Array  # of the objective, the method and the tolerances
    set_checksum: Array
    # Zero, with a tangent if the problem has one. A derivative that would reach the problem through
    # x or f is thereby refused, where it would otherwise come out as zero.
    dependence: Array
    remainder: list | None = None  # the further digits of `evaluated`, in mixed precision

    @property
    def x(self) -> PyTree:
        return restored(jax.tree.map(self._undifferentiable, self.variables))

    @property
    def fun(self) -> Array:
        return self._undifferentiable(self.evaluated.evaluation.shown.value)

    @property
    def weights(self) -> Array:
        return self._undifferentiable(self.stored_weights)

    @property
    def gap(self) -> Array:
        return self._if_called_oracle(self.evaluated.evaluation.shown.gap)

    @property
    def strong_gap(self) -> Array:
        return self._if_called_oracle(self.evaluated.evaluation.gaps.strong)

    @property
    def threshold(self) -> Array:
        return self.evaluated.state.round.threshold

    @property
    def steps(self) -> Array:
        return self.evaluated.state.steps

    @property
    def restarts(self) -> Array:
        return self.evaluated.state.round.restarts

    @property
    def method_state(self) -> PyTree:
        return self.evaluated.state.method_state

    @property
    def done(self) -> Array:
        return self.evaluated.state.status != RUNNING

    def __repr__(self) -> str:
        shown = ("fun", "gap", "strong_gap", "threshold", "steps", "restarts", "done")
        if not all(hasattr(leaf, "__array__") for leaf in jax.tree.leaves(self)):
            return super().__repr__()
        return f"State({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"

    def _if_called_oracle(self, gap: Array) -> Array:
        return self._undifferentiable(
            jnp.where(self.evaluated.evaluation.called_oracle, gap, jnp.nan)
        )

    def _undifferentiable(self, value: Array) -> Array:
        if not is_traced(self.dependence):
            return value

        def rule(results: list, inputs: list, tangents: list) -> list:
            tangent = jnp.broadcast_to(jnp.sum(tangents[0]), results[0].shape)
            return [refused(tangent, _NO_DERIVATIVE, nan_forward=True)]

        return with_rule(rule, [value], [self.dependence])[0]


class Rounds(NamedTuple):
    """The figures of `Solver.restarts`, with one entry for each round.

    Attributes:
        fun, gap, strong_gap: at the end of the round.
        threshold: the gap that the round had to reach.
        steps: how many steps it took; zero once the run has ended.
    """

    fun: Array
    gap: Array
    strong_gap: Array
    threshold: Array
    steps: Array


def dependence_on(tree: PyTree, zero: Array) -> Array:
    """`zero`, with a tangent if any leaf of `tree` has one."""

    def rule(results: list, inputs: list, tangents: list) -> list:
        sums = [jnp.sum(tangent).astype(zero.dtype) for tangent in tangents if tangent is not None]
        return [sum(sums[1:], sums[0]) if sums else jnp.zeros_like(results[0])]

    return with_rule(rule, [zero], list(map(jnp.asarray, jax.tree.leaves(tree))))[0]
