"""Convergence plots. They need matplotlib, from the `plot` extra."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fwjax.api.solution import Solution

_X_LABELS = {"step": "steps", "oracle_calls": "oracle calls"}


def plot(
    solutions: Solution | Mapping[str, Solution],
    *,
    optimum: float | None = None,
    against: str = "step",
    log_x: bool = False,
    restarts: bool = True,
    axes: Any = None,
) -> Any:
    """Draw f − min f and the Frank-Wolfe gap of runs that kept a history; return the two axes.

    Args:
        solutions: one solution, or a dictionary from labels to solutions of one problem.
        optimum: min f. By default the best lower bound among the runs stands in for it.
        against: "step" or "oracle_calls".
        log_x: whether that axis is logarithmic, which shows a rate 1/kᵖ as a straight line.
        restarts: whether to mark the restarts.
        axes: a pair of matplotlib axes to draw on, instead of a new figure.

    >>> sol = fw.minimize(fw.Quadratic(jnp.eye(9)), fw.Simplex(), method=fw.AwayStep(), history=50)
    >>> [axis.get_xlabel() for axis in fw.plot(sol)]
    ['steps', 'steps']
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("fw.plot needs matplotlib: install fwjax with its plot extra") from error
    runs = {"": solutions} if isinstance(solutions, Solution) else solutions
    if not isinstance(runs, Mapping) or not runs:
        raise TypeError("solutions must be a Solution, or a dictionary from labels to them")
    if against not in _X_LABELS:
        raise ValueError(f"against must be 'step' or 'oracle_calls', not {against!r}")
    histories = {}
    for label, run in runs.items():
        if run.history is None or np.ndim(run.status):
            raise ValueError("solutions must each come from one solve, run with history=rows")
        histories[label] = run.history.trimmed()
    minimum = max(float(run.lower_bound) for run in runs.values()) if optimum is None else optimum

    if axes is None:
        axes = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")[1]
    for label, history in histories.items():
        x = np.asarray(getattr(history, against))
        curves = np.asarray(history.fun, float) - minimum, np.asarray(history.gap)
        for axis, curve in zip(axes, curves, strict=True):
            shown = (curve > 0) & ((x > 0) | (not log_x))
            (line,) = axis.plot(x[shown], curve[shown], label=label, linewidth=1.1)
            marks = shown & np.asarray(history.restarted) & restarts
            axis.plot(x[marks], curve[marks], "s", color=line.get_color(), markersize=3)
    titles = "f − lower bound" if optimum is None else "f − min f", "Frank-Wolfe gap"
    for axis, title in zip(axes, titles, strict=True):
        axis.set(xlabel=_X_LABELS[against], title=title, xscale="log" if log_x else "linear")
        axis.set_yscale("log")
        axis.grid(alpha=0.3)
    if any(histories):
        axes[0].legend(fontsize="small")
    return axes
