"""Each workload's turns on the accelerator's path, in float32 with the default tolerance."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import fwjax as fw
from benchmarks import datasets, ours
from benchmarks.problems import LassoPath, Problem
from benchmarks.report import Figure, duration, line
from benchmarks.timing import Failure, Solver, isolated
from benchmarks.turns import Count, count
from benchmarks.workloads import WORKLOADS

# The model of an A100: each wait for the host is followed by some thirty kernels.
SECONDS_PER_WAIT, BYTES_PER_SECOND = 1e-4, 2e12
PATH = "lasso-path"  # 64 radii from 1 to 40 on lasso-small's data, in one `vmap`
HOST_ORACLES = ("polytope-qp-large", "gromov-300", "gromov-150")
MOST_TURNS = {
    "lasso-large": 100,
    "lasso-genes": 150,
    PATH: 300,
    "frontier-85": 60,
    "capped-85": 100,
    "birkhoff": 5000,
}


def _counted(solver: Solver, problem: Problem) -> Count:
    jax.config.update("jax_enable_x64", False)
    minimize = fw.minimize

    def nan_unless_converged(*args: Any, **options: Any) -> fw.Solution:
        sol = minimize(*args, **options)
        is_good = sol.converged | ("max_steps" in options)
        return sol._replace(x=jnp.where(is_good, sol.x, jnp.nan))

    run, rtol = solver.prepare(problem), solver.guess if solver.guess > 1e-4 else None
    with mock.patch.object(fw, "minimize", nan_unless_converged):
        answer, counted = count(lambda: run(rtol))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(answer)):
        raise Failure(f"did not converge in {counted.turns} turns")
    return counted


def _count_of(name: str) -> Count | Exception:
    try:
        if name != PATH:
            return isolated(_counted, WORKLOADS[name].ours, WORKLOADS[name].build())
        path = LassoPath(*datasets.synthetic(200, 500, 50), np.linspace(1, 40, 64))
        return isolated(_counted, ours.PATH_IN_BATCH, path)
    except (Failure, datasets.MissingData) as failure:
        return failure


def lines(workloads: list[str], missed: list[str]) -> Iterator[str]:
    """A line for each workload without a host oracle. Adds to `missed` those above their target."""
    names = [name for name in workloads if name not in HOST_ORACLES]
    names += [PATH] * ("lasso-small" in names)
    with ThreadPoolExecutor(2) as pool:  # counts do not depend on what else is running
        for name, result in zip(names, pool.map(_count_of, names), strict=True):
            if isinstance(result, Exception):
                yield line(name, result, "", "", "", "")
                continue
            if result.turns > MOST_TURNS.get(name, result.turns):
                missed.append(f"turns of {name} (at most {MOST_TURNS[name]})")
            seconds = result.waits * SECONDS_PER_WAIT + result.bytes_read / BYTES_PER_SECOND
            ((loop, turns),) = result.by_loop.most_common(1)
            read, busiest = f"{result.bytes_read / 1e6:,.0f}", f"`{loop}`, {turns:,}"
            yield line(
                name, f"{result.turns:,}", f"{result.branches:,}", read, duration(seconds), busiest
            )


def waits_per_step(method: Any, steps: int = 500) -> float:
    """Those that a run of twice so many steps adds, on a quadratic that is not solved by then."""
    A, b = datasets.correlated(200, 500, 50, 0.95)

    def solve(max_steps: int) -> jax.Array:
        return fw.minimize(
            fw.LeastSquares(A, b), fw.L1Ball(20.0), method=method, max_steps=max_steps
        ).steps

    (short, first), (long, second) = (count(solve, own) for own in (steps, 2 * steps))
    return (second.waits - first.waits) / int(long - short)


def first_order_waits() -> Iterator[Figure]:
    methods = {
        "`Restarted(AwayStep())`": fw.Restarted(fw.AwayStep()),
        "`FrankWolfe()`": fw.FrankWolfe(),
        "`Pairwise()`": fw.Pairwise(),
    }
    waits = {name: isolated(waits_per_step, method) for name, method in methods.items()}
    detail = ", ".join(f"{name} {own:.3g}" for name, own in waits.items())
    name = "Waits on an accelerator for each step of the paper's methods, on least squares"
    yield Figure(name, max(waits.values()), 1.2, detail)
