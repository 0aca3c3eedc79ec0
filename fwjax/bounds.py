"""The papers' guarantees as NumPy functions of the number of steps, to draw beside a run.

`steps` is a number or an array, such as `history.step`. `curvature` is the curvature constant C
of f on the set, at most L·diameter² for a gradient that is L-Lipschitz. `excess`, or e₀, is f(x₀)
minus a lower bound on min f; the gap at the start will do. A bound is infinite at the steps for
which its theorem makes no claim.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fwjax._support.module import non_negative, positive, require
from fwjax.solver.history import History

__all__ = [
    "averaging",
    "averaging_gap",
    "best_gamma",
    "burn_in",
    "constant",
    "dynamic",
    "estimate_r",
    "interior",
    "non_convex_gap",
    "open_loop",
    "open_loop_gap",
    "restarted",
    "schedule",
    "short_step",
    "uniformly_convex_set",
    "warm_start",
]


def _checked(steps: ArrayLike, **constants: float) -> np.ndarray:
    """`steps` as floats; raises unless they are at least 0 and the constants are positive."""
    non_negative("steps", np.asarray(steps)).enforce()
    for name, value in constants.items():
        positive(name, value).enforce()
    return np.asarray(steps, float)


def _from(first: int, steps: np.ndarray, formula: Callable) -> Any:
    """`formula(steps)` from step `first` on, and infinity before it."""
    return np.where(steps >= first, formula(np.maximum(steps, first)), np.inf)[()]


def _within(name: str, value: float, low: float, high: float) -> None:
    message = f"{name} must lie in [{low:g}, {high:g}]"
    require(message, lambda v: (v >= low) & (v <= high), value).enforce()


# Freund and Grigas, "New Analysis and Results for the Frank-Wolfe Method".


def open_loop(steps: ArrayLike, curvature: float) -> Any:
    """`OpenLoop`: fun − lower_bound ≤ 2C / (k + 3) after k ≥ 1 steps.

    >>> float(fw.bounds.open_loop(7, curvature=5.0))
    1.0
    """
    return _from(1, _checked(steps, curvature=curvature), lambda k: 2 * curvature / (k + 3))


def open_loop_gap(steps: ArrayLike, curvature: float) -> Any:
    """`OpenLoop`: the least gap so far is at most 4.5·C / k after k ≥ 1 steps.

    >>> float(fw.bounds.open_loop_gap(9, curvature=2.0))
    1.0
    """
    return _from(1, _checked(steps, curvature=curvature), lambda k: 4.5 * curvature / k)


def averaging(steps: ArrayLike, curvature: float) -> Any:
    """`Averaging`: fun − lower_bound ≤ C(1 + ln k) / 2k after k ≥ 1 steps.

    >>> float(fw.bounds.averaging(1, curvature=2.0))
    1.0
    """
    k = _checked(steps, curvature=curvature)
    return _from(1, k, lambda k: curvature * (1 + np.log(k)) / (2 * k))


def averaging_gap(steps: ArrayLike, curvature: float) -> Any:
    """`Averaging`: the least gap so far is at most ¾·C(2.3 + 2 ln k) / (k − 1) for k ≥ 2.

    >>> round(float(fw.bounds.averaging_gap(100, curvature=1.0)), 3)
    0.087
    """
    k = _checked(steps, curvature=curvature)
    return _from(2, k, lambda k: 0.75 * curvature * (2.3 + 2 * np.log(k)) / (k - 1))


def constant(steps: ArrayLike, curvature: float, excess: float, size: float) -> Any:
    """`Constant(t)`: fun − lower_bound ≤ e₀(1 − t)ᵏ + ½·C·t·(1 − (1 − t)ᵏ).

    >>> float(fw.bounds.constant(1, curvature=4.0, excess=1.0, size=0.5))
    1.0
    """
    _within("size", size, 0, 1)
    remaining = (1 - size) ** _checked(steps, curvature=curvature, excess=excess)
    return excess * remaining + curvature * size / 2 * (1 - remaining)


def warm_start(steps: ArrayLike, curvature: float, excess: float, estimate: float) -> Any:
    """`WarmStart(C₁)` with C₁ = `estimate`: fun − lower_bound ≤ 2·max(C₁, C) / (2C₁/e₀ + k).

    >>> float(fw.bounds.warm_start(2, curvature=1.0, excess=1.0, estimate=1.0))
    0.5
    """
    k = _checked(steps, curvature=curvature, excess=excess, estimate=estimate)
    return 2 * max(estimate, curvature) / (2 * estimate / excess + k)


def dynamic(steps: ArrayLike, curvature: float, excess: float, estimate: float) -> Any:
    """`Dynamic(C₀)` with C₀ = `estimate`: the `warm_start` bound with C₁ = C = max(C₀, 2C).

    >>> float(fw.bounds.dynamic(4, curvature=1.0, excess=1.0, estimate=1.0))
    0.5
    """
    _checked(steps, curvature=curvature, estimate=estimate)
    largest = max(estimate, 2 * curvature)
    return warm_start(steps, largest, excess, largest)


def schedule(
    sizes: ArrayLike,
    curvature: float,
    excess: float,
    oracle_delta: ArrayLike = 0.0,
    objective_delta: ArrayLike = 0.0,
) -> np.ndarray:
    """Any step sizes tₖ, with inexact oracles: f(xₖ) − lower_bound ≤ eₖ for k = 0 … len(sizes).

    Here eₖ₊₁ = (1 − tₖ)eₖ + ½·C·tₖ² + tₖ·δₖ + δ′ₖ. `oracle_delta` is δ: the delta of an
    `ApproximateOracle`, or twice that of an `InexactGradient`. `objective_delta` is δ′: that of
    an `InexactObjective`, for which C is L·diameter². Each is a number, or one for each step.

    >>> fw.bounds.schedule([1.0, 0.5], curvature=2.0, excess=9.0).tolist()
    [9.0, 1.0, 0.75]
    """
    t = np.atleast_1d(_checked(0, curvature=curvature, excess=excess) + np.asarray(sizes))
    require("sizes must lie in [0, 1]", lambda v: (v >= 0) & (v <= 1), t).enforce()
    added = curvature * t**2 / 2 + t * np.asarray(oracle_delta) + np.asarray(objective_delta)
    bounds = [excess]
    for size, term in zip(t, added, strict=True):
        bounds.append((1 - size) * bounds[-1] + term)
    return np.array(bounds)


# Pedregosa, "Notes on the Frank-Wolfe Algorithm".


def short_step(steps: ArrayLike, curvature: float) -> Any:
    """`ShortStep`, `Curvature` or a line search: f − min f ≤ 2C / (k + 1) after k ≥ 1 steps.

    >>> float(fw.bounds.short_step(3, curvature=2.0))
    1.0
    """
    return _from(1, _checked(steps, curvature=curvature), lambda k: 2 * curvature / (k + 1))


def non_convex_gap(steps: ArrayLike, curvature: float, excess: float) -> Any:
    """The same rules on any smooth f: the least gap so far is at most max(2e₀, C) / √(k + 1).

    Here `excess` must bound f(x₀) − min f, which the gap of a non-convex f does not.

    >>> float(fw.bounds.non_convex_gap(3, curvature=2.0, excess=0.5))
    1.0
    """
    k = _checked(steps, curvature=curvature, excess=excess)
    return max(2 * excess, curvature) / np.sqrt(k + 1)


# Kerdreux, d'Aspremont and Pokutta, "Restarting Frank-Wolfe".


def _rounds(steps: np.ndarray, gap: float, gamma: float, growth: float, cost: float) -> Any:
    """The gap at the last restart, if a round from a gap w takes at most cost / w^growth steps."""
    if growth == 0:
        return gap * np.exp(gamma * (1 - steps / cost))
    rate = math.expm1(gamma * growth) * gap**growth / cost
    return gap * np.exp(gamma - np.log1p(steps * rate) / growth)


def restarted(
    steps: ArrayLike,
    curvature: float,
    gap: float,
    mu: float,
    r: float,
    gamma: float = 0.5,
    support: int = 1,
    smoothness: float = 2.0,
) -> Any:
    """`Restarted(AwayStep())` on a polytope: a bound on f − min f (Theorems 5.1 and 6.2).

    It needs f − min f ≤ μ·wʳ for the strong Wolfe gap w. If dist(x, optima) ≤ c(f − min f)^θ and
    the set has pyramidal width δ, then r = 1/(1 − θ) and μ = (c/δ)ʳ. `gap` is w at the start, at
    most 2e^γ·C, and `support` the number of active vertices there. C is the away curvature, of
    order `smoothness` s in (1, 2] for a gradient that is Hölder with exponent s − 1.

    With q = s/(s − 1), a round from w takes at most 2^(1+q)·q·e^(qγ)·μ·C^(q−1)·w^(r−q) steps: the
    constant is 16 at s = 2, as in Proposition 4.1. The theorems speak of the steps at which a
    round ends; a further factor e^γ makes this bound hold at every step.

    >>> round(float(fw.bounds.restarted(1000, curvature=1.0, gap=1.0, mu=1.0, r=2)), 6)
    1.7e-05
    """
    k = _checked(steps, curvature=curvature, gap=gap, mu=mu, gamma=gamma)
    require("smoothness must lie in (1, 2]", lambda s: (s > 1) & (s <= 2), smoothness).enforce()
    q = smoothness / (smoothness - 1)
    _within("r", r, 1, q)
    if gap > 2 * math.exp(gamma) * curvature:
        raise ValueError("gap must be at most 2·e^gamma·curvature: count from after the burn_in")
    cost = 2 ** (1 + q) * q * math.exp(q * gamma) * mu * curvature ** (q - 1)
    return _rounds(np.maximum(k - support + 1, 0), gap, gamma, q - r, cost)


def burn_in(curvature: float, gap: float, gamma: float = 0.5, support: int = 1) -> float:
    """The steps after which `restarted` applies: 8e^γ for each round until w ≤ 2e^γ·C.

    >>> fw.bounds.burn_in(curvature=1.0, gap=2.0)
    0.0
    """
    _checked(support, curvature=curvature, gap=gap, gamma=gamma)
    rounds = math.ceil(math.log(gap / (2 * curvature)) / gamma - 1)
    return 8 * math.exp(gamma) * rounds + support if rounds > 0 else 0.0


def interior(
    steps: ArrayLike, curvature: float, gap: float, mu: float, r: float, gamma: float = 0.5
) -> Any:
    """`FrankWolfe()` where f − min f ≤ μ·gʳ for the Frank-Wolfe gap g (Proposition 7.2).

    That holds around an optimum in the interior. `gap` is g at the start, at most e^γ·C. A round
    from g takes at most 2e^(2γ)·C·μ·g^(r−2) steps. The result bounds f − min f at every step.

    >>> round(float(fw.bounds.interior(100, curvature=1.0, gap=1.0, mu=1.0, r=2)), 5)
    0.00017
    """
    k = _checked(steps, curvature=curvature, gap=gap, mu=mu, gamma=gamma)
    _within("r", r, 1, 2)
    if gap > math.exp(gamma) * curvature:
        raise ValueError("gap must be at most e^gamma·curvature: count from a later step")
    return _rounds(k, gap, gamma, 2 - r, 2 * math.exp(2 * gamma) * curvature * mu)


def uniformly_convex_set(
    steps: ArrayLike,
    lipschitz: float,
    excess: float,
    alpha: float,
    c: float,
    q: float = 2.0,
    theta: float = 1.0,
) -> Any:
    """`FrankWolfe()` on a curved set: a bound hₖ on f − min f (Theorems 7.3 and 8.2).

    The set holds the ball of radius ¼·α‖x − y‖^q around the midpoint of any two of its points; an
    ℓ2 ball of radius R has q = 2 and α = 1/2R. The gradient obeys ‖∇f‖ ≥ (f − min f)^(1−θ) / c,
    so θ = 1 says that it stays away from zero, and θ = ½ follows from strong convexity. Then

        hₖ₊₁ = hₖ · max(½, 1 − hₖ^(1 − 2θ/q) · (α/2c)^(2/q) / 2L).

    >>> fw.bounds.uniformly_convex_set([0, 1, 2], 1.0, excess=1.0, alpha=1.0, c=1.0).tolist()
    [1.0, 0.75, 0.5625]
    """
    k = _checked(steps, lipschitz=lipschitz, excess=excess, alpha=alpha, c=c).astype(int)
    _within("q", q, 2, math.inf)
    _within("theta", theta, 0, 1)
    rate, bounds = (alpha / (2 * c)) ** (2 / q) / (2 * lipschitz), [excess]
    for _ in range(k.max(initial=0)):
        bounds.append(bounds[-1] * max(0.5, 1 - rate * bounds[-1] ** (1 - 2 * theta / q)))
    return np.array(bounds)[k]


def best_gamma(r: float) -> float:
    """The γ with the best `restarted` rate: ln(2/r) / (2 − r), from ln 2 at r = 1 to ½ at r = 2.

    >>> fw.bounds.best_gamma(2), round(fw.bounds.best_gamma(1), 3)
    (0.5, 0.693)
    """
    _within("r", r, 1, 2)
    return 0.5 if r == 2 else -math.log1p(r / 2 - 1) / (2 - r)


def estimate_r(history: History) -> float:
    """The r in [1, 2] that a restarted run shows: a round from the gap w takes ∝ w^(r−2) steps.

    It fits the later half of the restarts. A run may do better than its worst case, so this
    describes the run and is no bound.

    >>> A = np.random.default_rng(0).normal(size=(200, 30))
    >>> f, method = fw.Quadratic(A.T @ A), fw.Restarted(fw.AwayStep())
    >>> sol = fw.minimize(f, fw.Simplex(), method=method, history=1000)
    >>> fw.bounds.estimate_r(sol.history) > 1.9
    True
    """
    if history is None or np.ndim(history.length):
        raise ValueError("history must be that of one solve, run with history=rows")
    rows = history.trimmed()
    marks = np.asarray(rows.restarted & (rows.gap > 0))
    steps, gaps = np.asarray(rows.step)[marks], np.minimum.accumulate(np.asarray(rows.gap)[marks])
    if len(steps) < 6:
        raise ValueError(f"history shows {len(steps)} restarts; the estimate needs at least 6")
    lengths, depths = np.diff(steps)[len(steps) // 2 - 1 :], np.log(gaps[len(steps) // 2 - 1 : -1])
    per_round = lengths / np.diff(np.asarray(rows.restarts)[marks])[len(steps) // 2 - 1 :]
    return float(np.clip(2 + np.polyfit(depths, np.log(per_round), 1)[0], 1, 2))
