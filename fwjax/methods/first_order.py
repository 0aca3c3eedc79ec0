"""The methods that move along one direction per gradient.

Algorithm numbers refer to Kerdreux, d'Aspremont and Pokutta, "Restarting Frank-Wolfe". In the
formulas v is the oracle's vertex and s the active vertex with the largest ⟨∇f(x), s⟩.
"""

import jax.numpy as jnp
from jax import Array

from fwjax._support.numerics import safe_divide
from fwjax.active_set.base import one_hot
from fwjax.active_set.numbered import NumberedStore
from fwjax.methods.base import (
    Gaps,
    Method,
    Move,
    Step,
    StepKind,
    View,
    between,
    take_move,
)
from fwjax.problem import Problem


class FrankWolfe(Method):
    """Move along v − x (Algorithm 5; under `Restarted`, Algorithms 3 and 4).

    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=fw.FrankWolfe()).x.tolist()
    [0.5, 0.5]
    """

    _keeps_atoms = False

    def _measure(self, gaps: Gaps) -> Array:
        return gaps.frank_wolfe

    def _move(self, problem: Problem, view: View) -> Move:
        return between(
            problem, view.iterate, view.gaps.toward, view.gaps.away, gain=True, lose=False
        )


class AwayStep(Method):
    """Move along v − x or along x − s, whichever descends faster.

    Under `Restarted` it is the paper's Algorithm 1, for the strong Wolfe gap w = ⟨∇f(x), s − v⟩:

        threshold = e^−γ · w
        while w > threshold:
            if ⟨∇f(x), x − v⟩ > threshold / 2:  d = v − x,  most = 1
            else:                               d = x − s,  most = αₛ / (1 − αₛ)
            x = x + η·d, with η in [0, most] from the step rule

    >>> method = fw.Restarted(fw.AwayStep())
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method).x.tolist()
    [0.5, 0.5]
    """

    def _move(self, problem: Problem, view: View) -> Move:
        gaps = view.gaps
        if view.threshold is None:
            forward = gaps.frank_wolfe >= gaps.strong / 2  # the away gap is the rest of it
        else:
            forward = gaps.frank_wolfe > view.threshold / 2  # Algorithm 1, line 5
        return between(problem, view.iterate, gaps.toward, gaps.away, gain=forward, lose=~forward)


class Pairwise(Method):
    """Move along v − s: weight passes from the worst active vertex to the oracle's.

    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=fw.Pairwise()).x.tolist()
    [0.5, 0.5]
    """

    def _move(self, problem: Problem, view: View) -> Move:
        return between(
            problem, view.iterate, view.gaps.toward, view.gaps.away, gain=True, lose=True
        )


class BlendedPairwise(Method):
    """Move along a − s, for the best active vertex a, unless v − x descends faster.

    New vertices enter only when the active ones are used up, so the support stays small. From
    Tsuji, Tanaka and Pokutta, "Pairwise Conditional Gradients without Swap Steps and Sparser
    Kernel Herding".

    >>> method = fw.BlendedPairwise()
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method).x.tolist()
    [0.5, 0.5]
    """

    def _move(self, problem: Problem, view: View) -> Move:
        gaps, local = view.gaps, view.gaps.best_active
        local_gap = gaps.strong - jnp.sum(one_hot(local, gaps.scores) * gaps.scores)
        stay = local_gap >= gaps.frank_wolfe
        toward = jnp.where(stay, local, gaps.toward)
        return between(problem, view.iterate, toward, gaps.away, gain=True, lose=stay)


class DecompositionInvariant(Method):
    """A pairwise step in every block of a box or a product of simplices at once.

    The away vertex comes from the smallest face that holds x, as in Garber and Meshi,
    "Linear-Memory and Decomposition-Invariant Linearly Convergent Conditional Gradient Algorithm
    for Structured Polytopes". Each block moves in proportion to its own gap and stops at its own
    boundary, so none holds the others back; one line search serves them all.

    >>> f = fw.LeastSquares(jnp.eye(3), [-1.0, 0.5, 2.0])
    >>> fw.minimize(f, fw.Box(0, 1), method=fw.DecompositionInvariant()).x.round(4).tolist()
    [0.0, 0.5, 1.0]
    """

    def _check(self, problem: Problem) -> None:
        if not isinstance(problem.store, NumberedStore):
            raise ValueError(
                "DecompositionInvariant needs a simplex, an ℓ1 ball, a box, a hull or a product of "
                "them; use BlendedPairwise or FullyCorrective for this domain"
            )

    def _advance(self, problem: Problem, view: View) -> Step:
        gaps, active = view.gaps, view.iterate.active
        if len(active.weights) == 1:
            return Pairwise(self.step)._advance(problem, view)
        assert isinstance(problem.store, NumberedStore)
        v, s = one_hot(gaps.toward, active.weights), one_hot(gaps.away, active.weights)
        pull = safe_divide(jnp.sum(s * gaps.scores, axis=1), problem.store.numbering.edges**2)
        # The rate that turns a gap into weight is learnt from the sizes of earlier steps.
        remembered = view.iterate.method_memory
        rate = jnp.where(remembered > 0, remembered, safe_divide(1, jnp.max(pull)))
        amount = jnp.minimum(rate * pull, jnp.sum(s * active.weights, axis=1))
        shift = amount[:, None] * (v - s)
        change = problem.model.image_of(problem.store.displacement(active, shift), exact=False)
        move = Move(shift, change, jnp.ones_like(rate), StepKind.PAIRWISE)
        iterate, size, kind = take_move(problem, view, move, self.step)
        if self.step._follows_slope:
            rate = jnp.minimum(rate * jnp.where(size < 1, size, 2), jnp.finfo(rate.dtype).max)
            iterate = iterate._replace(method_memory=rate)
        return Step(iterate, size, kind)
