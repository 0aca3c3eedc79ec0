"""Matrix completion to a tight tolerance, and at the size of MovieLens 20M."""

import resource
import time
from collections.abc import Iterator

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

import fwjax as fw
from benchmarks import datasets
from benchmarks.report import Figure, duration
from benchmarks.timing import Failure, isolated

BLOCK = 10**6  # entries that are generated or judged at once


def _entries(left: np.ndarray, right: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    blocks = (slice(start, start + BLOCK) for start in range(0, len(rows), BLOCK))
    return np.concatenate([np.einsum("ij,ij->i", left[rows[b]], right[cols[b]]) for b in blocks])


def _gap(ratings: datasets.Ratings, radius: float, fit: np.ndarray) -> float:
    rows, cols, values, shape = ratings
    gradient = sparse.csr_matrix((fit - values, (rows, cols)), shape)
    top = svds(gradient, k=1, ncv=40, tol=1e-4, return_singular_vectors=False, random_state=0)[0]
    return (fit - values) @ fit + radius * top


def _solve(ratings: datasets.Ratings, radius: float, width: int, rtol: float) -> tuple:
    """The seconds with compilation apart, the rank, the relative gap, and the process's peak GB."""
    x0 = fw.LowRank(*(np.zeros((side, width)) for side in ratings.shape))
    f, ball = fw.MatrixCompletion(*ratings), fw.NuclearBall(radius)
    solve = (
        jax.jit(lambda *problem: fw.minimize(*problem, rtol=rtol).x).lower(f, ball, x0).compile()
    )
    start = time.perf_counter()
    x = jax.device_get(solve(f, ball, x0))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    values = np.linalg.svd(np.linalg.qr(x.left)[1] @ np.linalg.qr(x.right)[1].T, compute_uv=False)
    fit = _entries(x.left, x.right, ratings.rows, ratings.cols)
    gap = _gap(ratings, radius, fit) / _gap(ratings, radius, 0 * fit)
    if not (values.sum() <= radius * (1 + 1e-12) and gap <= rtol):
        raise Failure(f"failed (gap {gap:.1e})")
    return seconds, np.count_nonzero(values > 1e-10 * values[0]), gap, peak


def _movielens() -> tuple:
    return _solve(datasets.movielens(), 300, 32, 1e-4)


def tight() -> Iterator[Figure]:
    seconds, rank, gap, _ = isolated(_movielens)
    name = "Seconds for the completion of MovieLens to 1e-4, from a `LowRank` of width 32"
    yield Figure(name, seconds, None, f"rank {rank}; gap {gap:.0e}")


def _generated(shape: tuple[int, int] = (138_000, 27_000), count: int = 20_000_000) -> tuple:
    """Rank 10 and noise. Rows and columns are seen with weights that vary as e^N(0, 1/4)."""
    rng = np.random.default_rng(0)
    left, right = (rng.standard_normal((side, 10)) / 10**0.25 for side in shape)
    weights = (rng.lognormal(0, 0.5, side) for side in shape)
    rows, cols = (rng.choice(len(w), count, p=w / w.sum()).astype(np.int32) for w in weights)
    rows.sort()
    values = _entries(left, right, rows, cols) + 0.5 * rng.standard_normal(count)
    norm = np.linalg.norm(np.linalg.qr(left)[1] @ np.linalg.qr(right)[1].T, "nuc")
    return _solve(datasets.Ratings(rows, cols, values, shape), norm / 2, 12, 1e-2)


def large() -> Iterator[Figure]:
    seconds, rank, gap, peak = isolated(_generated)
    name = "Peak GB of a process that completes 138,000 by 27,000 from 20 million entries to 1e-2"
    detail = f"data included; {duration(seconds)} from a `LowRank` of width 12; rank {rank}"
    yield Figure(name, peak, 4, f"{detail}; gap {gap:.0e}")
