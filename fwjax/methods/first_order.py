"""The methods that move along one direction per gradient.

Algorithm numbers refer to Kerdreux, d'Aspremont and Pokutta, "Restarting Frank-Wolfe". In the
formulas v is the oracle's vertex and s the active vertex with the largest ⟨∇f(x), s⟩.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from fwjax._support.layout import flatten
from fwjax._support.module import PyTree
from fwjax._support.numerics import safe_divide
from fwjax.geometry.active_set import one_hot
from fwjax.methods.base import Method
from fwjax.methods.view import Direction, Step, StepKind, View
from fwjax.steps import Exact, StepRule


class _FirstOrder(Method):
    _is_first_order = True


class FrankWolfe(_FirstOrder):
    """Move along v − x (Algorithm 5; under `Restarted`, Algorithms 3 and 4).

    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=fw.FrankWolfe()).x.tolist()
    [0.5, 0.5]
    """

    step: StepRule = Exact()

    keeps_atoms = False

    def update(self, view: View, state: None) -> tuple[Step, None]:
        return view.move(view.direction(), self.step), state


class AwayStep(_FirstOrder):
    """Move along v − x or along x − s, whichever descends faster.

    Under `Restarted` it is the paper's Algorithm 1, for the strong Wolfe gap w = ⟨∇f(x), s − v⟩:

        threshold = e^−γ · w
        while w > threshold:
            if ⟨∇f(x), x − v⟩ > threshold / 2:  d = v − x,  limit = 1
            else:                               d = x − s,  limit = αₛ / (1 − αₛ)
            x = x + η·d, with η in [0, limit] from the step rule

    >>> method = fw.Restarted(fw.AwayStep())
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method).x.tolist()
    [0.5, 0.5]
    """

    step: StepRule = Exact()

    def update(self, view: View, state: None) -> tuple[Step, None]:
        gaps = view.gaps
        if view.threshold is None:
            # The strong Wolfe gap is the sum of the two directions' slopes.
            toward = gaps.frank_wolfe >= gaps.strong / 2
        else:
            toward = gaps.frank_wolfe > view.threshold / 2  # Algorithm 1, line 5
        return view.move(view.direction(toward=toward, away=~toward), self.step), state


class Pairwise(_FirstOrder):
    """Move along v − s: weight passes from the worst active vertex to the oracle's.

    See Lacoste-Julien and Jaggi, "On the Global Linear Convergence of Frank-Wolfe Optimization
    Variants".

    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=fw.Pairwise()).x.tolist()
    [0.5, 0.5]
    """

    step: StepRule = Exact()

    def update(self, view: View, state: None) -> tuple[Step, None]:
        return view.move(view.direction(toward=True, away=True), self.step), state


class BlendedPairwise(_FirstOrder):
    """Move along a − s, for the best active vertex a, unless v − x descends faster.

    New vertices enter only when the active ones are used up, so the support stays small. From
    Tsuji, Tanaka and Pokutta, "Pairwise Conditional Gradients without Swap Steps and Sparser
    Kernel Herding".

    >>> method = fw.BlendedPairwise()
    >>> fw.minimize(fw.Quadratic(jnp.eye(2)), fw.Simplex(), method=method).x.tolist()
    [0.5, 0.5]
    """

    step: StepRule = Exact()

    def update(self, view: View, state: None) -> tuple[Step, None]:
        gaps, best_active = view.gaps, view.gaps.best_active
        local_gap = gaps.strong - jnp.sum(one_hot(best_active, gaps.scores) * gaps.scores)
        is_local = local_gap >= gaps.frank_wolfe
        view = dataclasses.replace(view, vertex=jnp.where(is_local, best_active, gaps.toward))
        return view.move(view.direction(toward=True, away=is_local), self.step), state


class DecompositionInvariant(_FirstOrder):
    """A pairwise step in every block of a box or a product of simplices at once.

    The away vertex comes from the smallest face that holds x, as in Garber and Meshi,
    "Linear-Memory and Decomposition-Invariant Linearly Convergent Conditional Gradient Algorithm
    for Structured Polytopes". Each block moves in proportion to its own gap and stops at its own
    boundary, so none holds the others back; one line search serves them all.

    >>> f = fw.LeastSquares(jnp.eye(3), [-1.0, 0.5, 2.0])
    >>> fw.minimize(f, fw.Box(0, 1), method=fw.DecompositionInvariant()).x.round(4).tolist()
    [0.0, 0.5, 1.0]
    """

    step: StepRule = Exact()

    def init(self, x: PyTree) -> Array:
        """The weight that a block moves for each unit of its gap; zero until it is known."""
        return jnp.zeros_like(flatten(x)[0])

    def update(self, view: View, state: Array) -> tuple[Step, Array]:
        geometry, gaps, active = view.problem.geometry, view.gaps, view.iterate.active
        if geometry.edges is None:
            raise ValueError(
                "DecompositionInvariant needs a simplex, an ℓ1 ball, a box, a hull or a product of "
                "them; use BlendedPairwise or FullyCorrective for this domain"
            )
        if len(active.weights) == 1:
            return Pairwise(self.step).update(view, None)[0], state
        v, s = one_hot(gaps.toward, active.weights), one_hot(gaps.away, active.weights)
        block_gaps = safe_divide(jnp.sum(s * gaps.scores, axis=1), geometry.edges**2)
        rate = jnp.where(state > 0, state, safe_divide(1, jnp.max(block_gaps)))
        amounts = jnp.minimum(rate * block_gaps, jnp.sum(s * active.weights, axis=1))
        shift = amounts[:, None] * (v - s)
        change = view.problem.model.image_of(geometry.displacement(active, shift), exact=False)
        step = view.move(
            Direction(active, shift, change, jnp.ones_like(rate), StepKind.PAIRWISE), self.step
        )
        if not self.step._follows_slope:
            return step, state
        # Shrink the rate to what the line search accepted, or double it after a whole step.
        rate *= jnp.where(step.size < 1, step.size, 2)
        return step, jnp.minimum(rate, jnp.finfo(rate.dtype).max)
