"""The workloads that are timed on a GPU, in float32. Their data is drawn on the device."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

import fwjax as fw
from benchmarks import bounded
from benchmarks.device import quadratic

OURS, ON_CPU, PRODUCT = "fwjax", "fwjax on the CPU", "one product"
AWAY_STEPS = 100


class Row(NamedTuple):
    """`draw(key, *sizes)` makes the data, and `solve(data)` gives x and whether all went well.

    A rival also takes a tolerance, and `error(data, x)` decides which tolerance is enough.
    """

    description: str
    draw: Callable
    sizes: tuple[int, ...]
    small_sizes: tuple[int, ...]
    solve: Callable
    rivals: dict[str, Callable]  # with none, the ratio is to the CPU
    target: float
    error: Callable | None = None
    steps: int = 1  # by which our time is divided


class Regression(NamedTuple):
    A: Array
    b: Array
    radius: Array


def _regression(key: Array, m: int, n: int, support: int, group: int = 1) -> Regression:
    """The radius is 0.8 of that of the true x, which has `support` groups of ±1."""
    keys = random.split(key, 3)
    A, signs = random.normal(keys[0], (m, n)), random.rademacher(keys[1], (support * group,), float)
    b = A[:, : signs.size] @ signs + 0.1 * random.normal(keys[2], (m,))
    return Regression(A, b, jnp.float32(0.8 * support * group**0.5))


def _answer(sol: fw.Solution) -> tuple[Any, Array]:
    return sol.x, sol.converged


def _lasso(data: Regression) -> tuple:
    return _answer(fw.minimize(fw.LeastSquares(data.A, data.b), fw.L1Ball(data.radius)))


def _away_steps(data: Regression) -> tuple:
    fun, method = fw.LeastSquares(data.A, data.b), fw.Restarted(fw.AwayStep())
    sol = fw.minimize(fun, fw.L1Ball(data.radius), method=method, rtol=0, max_steps=AWAY_STEPS)
    return sol.x, sol.steps == AWAY_STEPS


def _product(data: Regression, _: Array) -> tuple:
    return data.b @ data.A, True


def _group_lasso(data: Regression) -> tuple:
    x0 = jnp.zeros((data.A.shape[1] // 10, 10))
    return _answer(fw.minimize(fw.LeastSquares(data.A, data.b), fw.GroupBall(data.radius), x0))


def _pixels(key: Array, count: int) -> tuple[Array, Array]:
    """The mixtures of the row `unmixing` over and over, each time with noise of its own."""
    spectra = bounded.unmixing(pixels=1).A
    mixtures = np.random.default_rng(0).dirichlet(np.full(12, 0.3), min(count, 20_000))
    clean = jnp.resize(mixtures.astype(np.float32), (count, 12)) @ spectra.T
    return jnp.asarray(spectra), clean + 0.01 * random.normal(key, clean.shape)


def _unmixing(data: tuple[Array, Array]) -> tuple:
    spectra, pixels = data
    solve = jax.vmap(lambda pixel: fw.minimize(fw.LeastSquares(spectra, pixel), fw.Simplex()))
    return _answer(solve(pixels))


def _ratings(key: Array, m: int, n: int, count: int) -> tuple:
    """As in `completion-large`: rank 10 and noise, with unevenly popular rows and columns."""

    def side(key: Array, length: int) -> tuple[Array, Array]:
        keys = random.split(key, 3)
        weights = random.lognormal(keys[0], 0.5, (length,))
        seen = random.choice(keys[1], length, (count,), p=weights / weights.sum())
        return random.normal(keys[2], (length, 10)) / 10**0.25, seen

    keys = random.split(key, 3)
    (left, rows), (right, cols) = side(keys[0], m), side(keys[1], n)
    rows = rows.sort()
    values = jnp.sum(left[rows] * right[cols], axis=1) + 0.5 * random.normal(keys[2], (count,))
    core = jnp.linalg.qr(left, mode="r") @ jnp.linalg.qr(right, mode="r").T
    x0 = fw.LowRank(jnp.zeros((m, 12)), jnp.zeros((n, 12)))
    fun = fw.MatrixCompletion(rows, cols, values, (m, n))
    return fun, fw.NuclearBall(jnp.linalg.norm(core, "nuc") / 2), x0


def _completion(data: tuple) -> tuple:
    return _answer(fw.minimize(*data, rtol=1e-2))


def _programs(description: str, sizes: tuple, target: float, *peers: str, **kind: bool) -> Row:
    """`sizes` are those of the batch, of x and of the rows."""
    over_batch = partial(quadratic.over_batch, backward=kind["own_matrices"])
    return Row(
        description,
        partial(quadratic.draw, **kind),
        sizes,
        (16, 20, min(sizes[2], 4)),
        over_batch(quadratic.ours),
        {name: over_batch(quadratic.PEERS[name]) for name in peers},
        target,
        quadratic.error,
    )


_LASSO = _regression, (20_000, 100_000, 500), (300, 1000, 20)
ROWS = {
    "lasso": Row("20,000 by 100,000 with 500 non-zeros", *_LASSO, _lasso, {PRODUCT: _product}, 12),
    "away-step": Row(
        f"one of {AWAY_STEPS} steps of `Restarted(AwayStep())` on that Lasso",
        *_LASSO,
        _away_steps,
        {PRODUCT: _product},
        1.2,
        steps=AWAY_STEPS,
    ),
    "shared-qps": _programs(
        "65,536 simplex QPs of size 100 that share Q",
        (65_536, 100, 0),
        5,
        "qpax",
        "JAXopt",
        own_matrices=False,
    ),
    "qp-layer": _programs(
        "4,096 simplex QPs of size 100, each with its own Q, forward and backward",
        (4096, 100, 0),
        5,
        "qpax",
        "JAXopt",
        own_matrices=True,
    ),
    "rows-layer": _programs(
        "16,384 simplex QPs of size 60 that share Q and 20 further rows",
        (16_384, 60, 20),
        3,
        "qpax",
        own_matrices=False,
    ),
    "unmixing": Row("a million pixels of 12 sources", _pixels, (10**6,), (64,), _unmixing, {}, 10),
    "completion-large": Row(
        "138,000 by 27,000 from 20 million entries, to 1e-2",
        _ratings,
        (138_000, 27_000, 20_000_000),
        (300, 200, 20_000),
        _completion,
        {},
        10,
    ),
    "group-lasso": Row(
        "5,000 by 50,000 in groups of 10, of which 100 are not zero",
        _regression,
        (5000, 50_000, 100, 10),
        (100, 400, 3, 10),
        _group_lasso,
        {},
        10,
    ),
}
