"""The program for a GPU or TPU: its kernels, its turns, and what an export of it holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import fwjax as fw
from benchmarks.turns import count
from fwjax._support.bracketing import ranked, weighted_quantile
from fwjax._support.decompositions import svd
from fwjax.objectives.matrix_input import as_matrix


@pytest.mark.usefixtures("both_paths")
def test_order_statistics_with_ties():
    rng = np.random.default_rng(0)
    values, weights = rng.integers(-9, 9, 100).astype(float), rng.integers(0, 4, 100).astype(float)
    counted, totals = rng.random(100) < 0.7, np.array([0.5, 20, 77, 1000])
    assert_array_equal(jax.vmap(ranked, (None, 0))(values, np.arange(100)), np.sort(values)[::-1])
    quantiles, below = jax.vmap(lambda t: weighted_quantile(values, weights, counted, t))(totals)
    for total, quantile, weight in zip(totals, quantiles, below, strict=True):
        enough = [v for v in values[counted] if weights[counted & (values <= v)].sum() >= total]
        assert quantile == min(enough, default=values[counted].max())
        assert weight == weights[counted & (values < quantile)].sum()


def test_the_counter_follows_loops_branches_and_batches():
    def halvings(start):
        return lax.while_loop(lambda value: value > 1, lambda value: value / 2, start)

    def function(starts):
        ends = jax.vmap(halvings)(starts)  # four turns for the slowest, and the last test
        total = lax.scan(lambda total, end: (total + end, None), 0.0, ends)[0]
        return lax.cond(total > 0, lambda: total, lambda: halvings(1e9))

    result, counted = count(function, jnp.array([2.0, 16.0, 3.0]))
    assert result == 2.75 and counted.turns == 5 + 3


@pytest.mark.parametrize(
    "make", [fw.L1Ball, lambda r: fw.CappedSimplex(r, 0.5)], ids=["l1", "caps"]
)
@pytest.mark.slow
def test_a_batch_takes_few_turns_and_agrees_with_the_cpu(make):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((80, 150)), 3 * rng.standard_normal(80)

    def solve(radius):
        return fw.minimize(fw.LeastSquares(A, b), make(radius))

    with jax.enable_x64(False):
        radii = jnp.linspace(1, 12, 16)
        sol, counted = count(jax.vmap(solve), radii)
        expected = [solve(radius).check() for radius in radii]
    assert sol.converged.all() and counted.turns <= 100
    assert_allclose(sol.fun, [own.fun for own in expected], rtol=1e-4)
    assert np.mean((sol.x == 0) == [own.x == 0 for own in expected]) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(("size", "rows"), [(8, 0), (30, 4)], ids=["pivoting", "splitting"])
def test_a_large_batch_is_right_even_where_its_first_solver_fails(size, rows):
    """The curvatures of the last instances span eight decades, and one instance is linear."""
    rng = np.random.default_rng(0)
    axes, G = np.linalg.qr(rng.normal(size=(64, size, size)))[0], rng.random((rows, size))
    curvatures = 10 ** (-np.linspace(0, 8, 64)[:, None] * rng.random((64, size)))
    Qs, cs = axes * curvatures[:, None] @ axes.mT, 0.01 * rng.normal(size=(64, size))
    Qs[0], limits = 0, (G, G.mean(1) + 0.01, np.ones((1, size)), [1])
    domain = fw.Polytope(*limits) if rows else fw.Simplex()
    with fw.accelerator_path():
        sol = jax.vmap(lambda Q, c: fw.minimize(fw.Quadratic(Q, c), domain))(Qs, cs).check()
    for Q, c, x in zip(Qs, cs, np.asarray(sol.x), strict=True):
        slopes = Q @ x + c
        assert domain.contains(x)
        assert slopes @ x - optimize.linprog(1e6 * slopes, *limits).fun / 1e6 < 1e-8


def test_an_export_holds_the_program_of_its_platform():
    def batch(matrices):
        return jax.vmap(lambda Q: fw.minimize(fw.Quadratic(Q), fw.Simplex()).x)(matrices)

    variances = np.random.default_rng(0).uniform(1, 2, (3, 40))
    matrices = variances[:, None] * np.eye(40)
    traced = jax.jit(batch).trace(matrices)
    for_cpu, for_gpu = (traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda"))
    # A CPU factorises for one instance after another, and a GPU for all three at once.
    assert not any("3x40x40" in line for line in for_cpu.splitlines() if "potrf" in line)
    factorised = [line for line in for_gpu.splitlines() if "potrf" in line or ".cholesky" in line]
    assert factorised and not any("tensor<40x40x" in line for line in factorised)
    assert "xla_cpu" not in for_gpu and "optimization_barrier" not in for_gpu
    both = jax.export.export(jax.jit(batch), platforms=["cpu", "cuda"])(matrices)
    assert_allclose(both.call(matrices), 1 / variances / np.sum(1 / variances, 1)[:, None], 1e-6)


@pytest.mark.parametrize("shape", [(128, 128), (1000, 10), (10, 1000)])
def test_a_gpu_takes_no_large_or_thin_decomposition_by_jacobis_method(shape):
    matrix = np.random.default_rng(0).standard_normal(shape)
    assert jax.export.export(jax.jit(svd), platforms=["cpu", "cuda", "tpu"])(matrix).serialize()
    text = jax.jit(svd).trace(matrix).lower(lowering_platforms=("cuda",)).as_text()
    assert "gesvd_ffi" in text and "gesvdj" not in text and "1000x1000" not in text
    with fw.accelerator_path():
        left, values, right = jax.jit(svd)(matrix)
    assert_allclose(values, np.linalg.svdvals(matrix))
    assert_allclose(left * values @ right, matrix, atol=1e-12)


@pytest.mark.parametrize("form", ["scipy", "traced", "packed"])
def test_padding_sends_no_crowd_of_additions_to_one_total(form):
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((200, 100)) * (rng.random((200, 100)) < 0.2)
    if form == "traced":
        padded = BCOO.fromdense(dense, nse=np.count_nonzero(dense) + 300)
        matrix = jax.jit(lambda value: as_matrix("A", value))(padded)
    else:
        matrix = as_matrix("A", sparse.csc_array(dense))
    assert_array_equal(matrix.lengths(np.arange(100)), np.count_nonzero(dense, axis=0))
    entries = matrix.entries
    if form == "packed":
        entries, dense = matrix.packed_columns(np.arange(50), np.ones(50), 2300), dense[:, :50]
    assert_array_equal(entries.dense(), dense)
    is_padding = entries.values == 0
    for index, size in zip((entries.rows, entries.cols), dense.shape, strict=True):
        assert 1 <= np.bincount(index[is_padding]).max() <= is_padding.sum() // size + 1
