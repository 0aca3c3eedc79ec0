"""Labels, masks, missing values, frames and networks are read rightly or refused by name."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fwjax as fw

METHOD = fw.Pairwise()
NAMES, DAYS = list("ABC"), pd.date_range("2020-01-01", periods=4)
S = pd.DataFrame(np.diag([1.0, 2, 4]), NAMES, NAMES)
MU = pd.Series([0.1, 0.2, 0.3], NAMES)
A = pd.DataFrame(np.arange(12.0).reshape(4, 3), DAYS, NAMES)
B = pd.Series([1.0, 0, 0, 1], DAYS)
UNNAMED = A.reset_index(drop=True)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param):
        yield


def residual(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


def distance(z, b):
    return jnp.sum((z - b) ** 2)


def solve(fun, x0=(1.0, 0, 0), domain=None, **options):
    return fw.minimize(fun, domain or fw.Simplex(), x0, method=METHOD, **options)


@pytest.mark.parametrize(
    "wrong",
    [
        lambda: fw.Quadratic(S, -MU[::-1]),
        lambda: fw.Quadratic(S, MU[::-1].to_frame().T),
        lambda: fw.Quadratic(S, MU.set_axis(list("BCD"))),
        lambda: fw.Quadratic(S[NAMES[::-1]]),
        lambda: fw.Quadratic(S)(MU[::-1]),
        lambda: fw.LeastSquares(A, B[::-1]),
        lambda: fw.LeastSquares(UNNAMED, B.reset_index(drop=True).sort_values()),
        lambda: fw.Logistic(A, B[::-1].to_frame()),
        lambda: fw.PowerLoss(A, B[::-1], 3),
        lambda: fw.LinearModel(distance, A, B[::-1]),
        lambda: fw.MatrixCompletion(B.astype(int), B.astype(int), B[::-1], (2, 2)),
        lambda: fw.Box(MU, 1 + MU[::-1]),
        lambda: fw.Ellipsoid(S, MU[::-1]),
        lambda: fw.Polytope(A, B[::-1]),
        lambda: solve(fw.Quadratic(S), MU[::-1]),
        lambda: solve(fw.LeastSquares(A, B), None, fw.Box(0, MU[::-1])),
        lambda: solve(fw.Quadratic(S), None, fw.ConvexHull(A[NAMES[::-1]])),
        lambda: solve(jnp.sum, {"w": MU}, {"w": fw.Box(0, MU[::-1])}),
        lambda: solve(residual, args=(A, B[::-1])),
        lambda: solve(residual, args=(S, MU[::-1])),
        lambda: solve(residual, MU[::-1], args=(A, B)),
    ],
)
def test_labels_in_another_order_are_refused(wrong):
    with pytest.raises(ValueError, match=r"labels are not aligned.* is \[.*reindex"):
        wrong()


def test_the_remedy_for_labels_is_the_right_one():
    with pytest.raises(ValueError, match=r"\['C', 'B', 'A'\].*c.reindex\(index=Q.index\)"):
        fw.Quadratic(S, MU[::-1])
    assert fw.Quadratic(S, MU[::-1].reindex(index=S.index))([1, 0, 0]) == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("rows", "entries"),
    [
        (DAYS, DAYS),
        (DAYS, range(4)),
        ([7, 0, 3, 1], range(4)),
        (DAYS, DAYS.shift(1)),
        (list("abcd"), list("wxyz")),
        (list("aabb"), list("aabb")),
    ],
)
def test_labels_that_do_not_contradict_the_positions_pass(rows, entries):
    matrix, b, x = A.set_axis(rows), B.set_axis(entries), MU.to_numpy()
    value = np.sum((A.to_numpy() @ x - B.to_numpy()) ** 2)
    assert fw.LeastSquares(matrix, b)(MU) == pytest.approx(value / 2)
    assert fw.LinearModel(distance, matrix, b)(x) == pytest.approx(value)


def test_labels_are_no_part_of_a_program():
    labelled, bare = fw.Quadratic(S, MU), fw.Quadratic(S.to_numpy(), MU.to_numpy())
    assert jax.tree.structure(labelled) == jax.tree.structure(bare)
    assert repr(labelled) == repr(bare)


MASKED = np.ma.array([1.0, 2, 3], mask=[0, 1, 0])
GAPPY = pd.Series([1, pd.NA, 3], NAMES, "Float64")
GAPPY_FRAME = S.assign(C=GAPPY)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda: fw.LeastSquares(S, MASKED), r"b has masked entries, the first at \[1\]"),
        (lambda: fw.LeastSquares([MASKED], [1]), r"A has masked entries, the first at \[0, 1\]"),
        (lambda: solve(jnp.sum, GAPPY), "x0 has missing values"),
        (lambda: fw.Box(0, MASKED), "upper has masked"),
        (lambda: fw.L1Ball(np.ma.masked), "radius has masked"),
        (lambda: fw.LinearModel(distance, S, MASKED), r"args\[0\] has masked"),
        (lambda: solve(jnp.sum, {"w": MASKED}), r"x0\['w'\] has masked"),
        (lambda: solve(residual, args=(S, MASKED)), r"args\[1\] has masked"),
        (lambda: fw.LeastSquares(GAPPY_FRAME, MU), "A has missing values.*row 'B', column 'C'"),
        (lambda: fw.LeastSquares(S, GAPPY), "b has missing values.*row 'B'"),
        (lambda: fw.LeastSquares(S, GAPPY.array), r"b has missing values.*\[1\]"),
        (lambda: fw.LeastSquares(S, [1, None, pd.NA]), r"b has missing values \(2 in all\)"),
        (lambda: solve(distance, args=(GAPPY,)), r"args\[0\] has missing values.*row 'B'"),
        (lambda: solve(residual, args=(GAPPY_FRAME, MU)), r"args\[0\] has missing.*column 'C'"),
        (lambda: solve(distance, args=([1.0, 2, 3],)), r"args\[0\] is a list.*pass an array"),
        (lambda: solve(jnp.sum, {"w": np.ones(2), "v": object()}), r"x0\['v'\] must hold real"),
        (lambda: solve(jnp.sum, [1.0, "2"]), r"x0\[1\] must hold real"),
        (
            lambda: solve(fw.InexactGradient(jnp.sum, lambda x, delta: x[1:], 0)),
            "the inexact gradient must be shaped like x",
        ),
    ],
)
def test_what_cannot_be_read_is_named(wrong, message):
    with pytest.raises((ValueError, TypeError), match=message):
        wrong()


def test_a_mask_that_hides_nothing_passes():
    whole = np.ma.array([1.0, 2, 3], mask=False)
    assert fw.LeastSquares(np.eye(3), whole)(whole - 1) == 1.5
    assert fw.LinearModel(distance, np.eye(3), whole)(np.zeros(3)) == 14


MIXED = pd.DataFrame({"A": [True, False, False], "B": [0.0, 1, 0], "C": [0, 0, 1]})


def test_frames_in_args_are_read_as_arrays(precision):
    target = pd.Series([0.5, 0.3, -1], dtype="Float64")
    for frame in (MIXED, MIXED.astype("Float64")):
        assert_allclose(solve(residual, args=(frame, target)).check().x, [0.6, 0.4, 0], atol=1e-4)
    model = fw.LinearModel(lambda z, frame: jnp.sum(frame @ z), np.eye(3), MIXED)
    assert model([1, 2, 3]) == 6


def test_a_function_may_use_a_mixed_frame_as_a_frame_and_a_list_as_a_list():
    def f(x, frame, weights):
        return sum(weights) * x @ frame["B"].to_numpy()

    frame = MIXED.copy()
    for sign in (-1, -2):
        frame.loc[1, "B"] = sign
        assert solve(f, args=(frame, [1.0, 2.0])).check().fun == 3 * sign


@pytest.mark.slow
def test_an_equinox_network_keeps_its_other_leaves(precision):
    mlp = eqx.nn.MLP(2, "scalar", 2, 1, key=jax.random.key(0))
    net, ball = eqx.nn.Sequential([mlp, eqx.nn.Dropout(0.25, inference=True)]), fw.L2Ball(1.0)

    def weights(net):
        return jax.flatten_util.ravel_pytree(eqx.filter(net, eqx.is_array))[0]

    def f(net):
        assert net[0].activation is mlp.activation and net[1].p == 0.25
        return jnp.sum((weights(net) - 1) ** 2) + 0 * net[0](jnp.ones(2))

    sol = fw.minimize(f, ball, net, method=fw.FrankWolfe()).check()
    assert_allclose(weights(sol.x), np.full(9, 1 / 3), atol=2e-3)
    assert f(sol.x) == pytest.approx(4, rel=1e-4)
    shares, points = sol.decomposition(ball)
    assert_allclose(shares @ points[0].layers[0].bias, sol.x[0].layers[0].bias, atol=1e-6)
    (again,) = fw.iterate(f, ball, warm_start=sol, method=fw.FrankWolfe())
    assert f(again.check().x) == pytest.approx(4, rel=1e-4)


def test_an_inexact_gradient_may_be_filtered():
    def f(net):
        return net(jnp.ones(2))

    mlp = eqx.nn.MLP(2, "scalar", 2, 1, key=jax.random.key(0))
    objective = fw.InexactGradient(f, lambda net, delta: eqx.filter_grad(f)(net), 0)
    assert objective(mlp) == pytest.approx(f(mlp))
